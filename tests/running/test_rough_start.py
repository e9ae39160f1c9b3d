"""A first step that would ring is damped, and no other."""

import pytest
from open_equations import *
from point_masses import point_mass

from firedrake_pavf import *

FLUX = 1.0144  # 1 + 2 Σ exp(−n²π²/2), at the wall at t = 0.5


def flux(case):
    return -assemble(case.u.dx(0) * ds(1))


@pytest.mark.parametrize("inexact", [False, True])
@pytest.mark.parametrize("scheme", [*CONSERVING, AVF(order=8)], ids=scheme_name)
@pytest.mark.parametrize(("seconds", "kelvin"), [(1, 1), (1e7, 300), (1e-9, 1e-6)])
@pytest.mark.grid
def test_the_flux_from_a_hot_wall(seconds, kelvin, scheme, inexact):
    case = hot_wall(seconds=seconds, kelvin=kelvin)
    stepper = case.stepper(scheme, 0.02 * seconds, restore_invariant=inexact)
    history = stepper.run(0.5 * seconds)
    assert flux(case) / kelvin == pytest.approx(FLUX, abs=5e-3)
    assert history.drift().max() < 1e-12
    damped = history["numerical_dissipation"]
    assert damped[0] == 0 < damped[1] == damped[-1]


def test_the_balance_is_exact_if_the_operator_depends_on_u():
    case = hot_wall()
    u, V = case.u, case.u.function_space()
    mu, v = TrialFunction(V), TestFunction(V)
    r = (1 + u**2) * mu.dx(0) * v.dx(0) * dx
    case.system = HamiltonianSystem(u**2 / 2 * dx, u, dissipation=r, bcs=case.system.bcs)
    history = case.stepper(AVF(order=4), 0.02).run(0.04)
    assert history["numerical_dissipation"][1] > 0
    assert history.drift().max() < 1e-12


@pytest.mark.filterwarnings("ignore:The Dirichlet data have been changed")
@pytest.mark.parametrize("scheme", [PAVF(), AVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.parametrize("how", ["assigned", "stop", "saved"])
def test_a_wall_that_is_heated_later(how, scheme, tmp_path):
    hot = Constant(0)
    case = hot_wall(lambda t: hot if how == "assigned" else conditional(t > 0.11, 1.0, 0.0))
    stepper = case.stepper(scheme, 0.02)
    if how != "stop":
        stepper.run(0.11, stops=[0.11] * (how == "saved"), checkpoint=tmp_path / "state.h5")
    if how == "saved":
        stepper = case.stepper(scheme, 1.0)
        stepper.load(tmp_path / "state.h5")
    hot.assign(1)
    stepper.run(0.61, stops=[0.11] * (how == "stop"))
    assert flux(case) == pytest.approx(FLUX, abs=5e-3)


@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=scheme_name)
def test_a_tiny_first_step_does_not_hide_the_roughness(scheme):
    case = hot_wall()
    stepper = case.stepper(scheme, 0.02)
    stepper.run(1e-7)
    stepper.run(0.5)
    assert flux(case) == pytest.approx(FLUX, abs=5e-3)


@pytest.mark.parametrize(("scheme", "order"), [(PAVF(), 2), (AVF(), 2), (AVF(order=4), 4)])
def test_the_order_is_kept(scheme, order):
    def case():
        return hot_wall(mesh=UnitIntervalMesh(400))

    errors = self_convergence(case, scheme, 0.2, (10, 20, 40), AVF(order=7))
    assert (orders(errors) > order - 0.3).all(), errors


@pytest.mark.parametrize("scheme", [PAVF(), AVF(), AVF(order=4)], ids=scheme_name)
def test_saved_times_and_the_error_of_a_damped_step(scheme):
    case = hot_wall(mesh=UnitIntervalMesh(200))
    stepper = case.stepper(scheme, 0.02)
    before = stepper.error_estimate()
    history = stepper.run(0.02, save_at=[0.01], functionals={"flux": lambda: flux(case)})
    assert history["flux"] == pytest.approx(1 / sqrt(pi * 0.01), rel=0.15)
    (x,) = SpatialCoordinate(case.u.function_space().mesh())
    error = errornorm(1 - erf(x / sqrt(0.08)), case.u) / norm(case.u)
    assert stepper.error_estimate() == pytest.approx(before) == pytest.approx(error, rel=0.5)


@coarse_steps
@pytest.mark.parametrize("scheme", [PAVF(), AVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.parametrize("name", ["smooth", "forced", "wave", "conservative"])
def test_other_runs_are_not_damped(name, scheme):
    case = hot_wall(lambda t: t**4) if name == "forced" else heat()
    if name == "conservative":
        case = point_mass(stiffness=1e8).place(1, 0)
    if name == "wave":  # Its fast modes are rough, but they oscillate for long.
        z = Function(W := case.u.function_space() * case.u.function_space())
        (q, p), (_, mu), (_, v) = split(z), TrialFunctions(W), TestFunctions(W)
        z.sub(1).interpolate(conditional(SpatialCoordinate(W.mesh())[0] < 1, 1, 0))
        r = 1e-6 * mu.dx(0) * v.dx(0) * dx
        H = (p**2 + q.dx(0) ** 2) / 2 * dx
        case = Case(HamiltonianSystem(H, z, canonical(W), dissipation=r))
    if name == "forced":  # It is far too stiff for the step, but has long been following its data.
        case = hot_wall(lambda t: 1 + sin(t) / 2, seconds=1e-6)
        case.u.interpolate(1 - SpatialCoordinate(case.u.function_space().mesh())[0])
    assert "numerical_dissipation" not in case.stepper(scheme, 0.02).run(0.1).names
