"""Conservation, convergence and the contract of `advance`."""

import numpy as np
import pytest
from equations import *
from firedrake import *

from firedrake_pavf import AVF, PAVF, HamiltonianSystem, TimeStepper


def disturbed_condensate():
    case = gross_pitaevskii()
    x, y = SpatialCoordinate(case.u.function_space().mesh())
    case.u.interpolate(as_vector([1.5 * sin(x / 2) * sin(y / 2), sin(x) * sin(y / 2)]))
    return case


@pytest.mark.parametrize("auxiliary", [False, True])
@pytest.mark.grid(most=1)
def test_invariant_over_a_thousand_steps_on_an_unstructured_mesh(auxiliary):
    stepper = disturbed_condensate().stepper(PAVF(), 0.01, auxiliary=auxiliary)
    history = stepper.run(10)
    assert stepper.auxiliary == auxiliary
    assert len(history) == 1001
    assert history.drift().max() < 1e-12
    assert 1e-8 < history.drift("energy").max() < 1e-3


@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=["PAVF", "AVF"])
@pytest.mark.parametrize("make_case", [disturbed_condensate, gkdv, klein_gordon_soliton])
@pytest.mark.grid
@pytest.mark.sweep(only=["klein"])
def test_fast_and_plain_paths_agree(make_case, scheme):
    fast, plain = make_case(), make_case()
    take_steps(fast.stepper(scheme, 0.02), 30)
    take_steps(plain.stepper(scheme, 0.02, fast_path=False), 30)
    assert distance(fast.u, plain.u) < 1e-11


@pytest.mark.parametrize("scheme", [PAVF(), PAVF(theta=1), AVF()], ids=["PAVF", "theta=1", "AVF"])
@pytest.mark.parametrize(
    "make_case",
    [gkdv, nls_soliton, klein_gordon_soliton, lambda: gross_pitaevskii(degree=5)],
    ids=["KdV", "NLS", "Klein-Gordon", "Gross-Pitaevskii"],
)
@pytest.mark.grid(most=2)
def test_second_order(make_case, scheme):
    errors = errors_against_exact(make_case, scheme, 1, [10, 20, 40])
    assert orders(errors) == pytest.approx(2, abs=0.2)


def test_second_order_with_three_levels():
    errors = errors_against_exact(lambda: gkdv(5, cells=200, degree=4), PAVF(), 0.6, [30, 60, 120])
    assert orders(errors) == pytest.approx(2, abs=0.2)


def test_energy_is_the_users_form():
    case = gross_pitaevskii(degree=5)
    energy = case.stepper(PAVF(), 0.1).energy()
    assert energy == pytest.approx(assemble(case.system.H), rel=1e-14)
    assert energy == pytest.approx(55 * pi**2 / 64, rel=1e-6)


def test_cubic_nls_conserves_mass_with_theta_one():
    case = nls_soliton()
    case.u.assign(1.2 * case.u)
    stepper = case.stepper(PAVF(theta=1, restart=False), 0.01)
    mass = stepper.run(1, functionals={"mass": inner(case.u, case.u) * dx})["mass"]
    # Each step carries the mass of a level to the next but one.
    assert abs(mass[2:] / mass[:-2] - 1).max() < 1e-13
    assert abs(mass[::2] / mass[0] - 1).max() < 1e-12


@pytest.mark.parametrize("levels", [2, 3, 4])
def test_each_advance_is_one_step_and_leaves_t(levels):
    case = gkdv()
    start, stepper = case.u.copy(deepcopy=True), case.stepper(PAVF(levels=levels), 0.01)
    invariant = stepper.invariant()
    assert distance(case.u, start) == 0
    for n in range(1, 8):
        stepper.advance()
        assert case.error(0.01 * n) < 1e-3 < 0.2 * case.error(0.01 * (n + 1))
        assert stepper.invariant() == pytest.approx(invariant, rel=1e-13)
    assert float(stepper.t) == 0


def test_a_step_is_one_linear_solve():
    stepper = gkdv().stepper(PAVF(), 0.01)
    take_steps(stepper, 1)
    before = stepper.solver_stats()
    take_steps(stepper, 20)
    steps, nonlinear, linear = np.subtract(stepper.solver_stats(), before)
    assert steps == nonlinear == 20 <= linear


def test_time_in_the_real_space():
    case, expected = gkdv(), gkdv()
    R = FunctionSpace(case.u.function_space().mesh(), "R", 0)
    t, dt = Function(R), Function(R).assign(0.01)
    TimeStepper(case.system, PAVF(), t, dt).run(0.1)
    take_steps(expected.stepper(PAVF(), 0.01), 10)
    assert float(t) == 0.1
    assert distance(case.u, expected.u) < 1e-13


@pytest.mark.parametrize("fixed_fields", [1, 2])
@pytest.mark.parametrize("fast_path", [True, False])
@pytest.mark.grid(most=1)
@pytest.mark.sweep(only=["False"])
def test_kink_between_nonzero_dirichlet_values(fixed_fields, fast_path):
    """uₜₜ = uₓₓ + u − u³ has the kink tanh((x − ct)/√(2 − 2c²))."""

    def make_case():
        mesh = IntervalMesh(80, -14, 14)
        V = FunctionSpace(mesh, "CG", 4)
        (x,), W = SpatialCoordinate(mesh), V * V

        def exact(t):
            s = (x - t / 2) / sqrt(1.5)
            return as_vector([tanh(s), -1 / (2 * sqrt(1.5) * cosh(s) ** 2)])

        z = set_fields(Function(W), *exact(Constant(0)))
        u, p = split(z)
        H = ((p**2 + u.dx(0) ** 2) / 2 + (1 - u**2) ** 2 / 4) * dx
        bcs = [DirichletBC(W.sub(0), x / 14, "on_boundary"), DirichletBC(W.sub(1), 0, (1, 2))]
        return Case(HamiltonianSystem(H, z, canonical(W), bcs=bcs[:fixed_fields]), exact)

    errors = errors_against_exact(make_case, PAVF(), 2, [10, 20, 40], fast_path=fast_path)
    assert orders(errors) == pytest.approx(2, abs=0.2)
    stepper = make_case().stepper(PAVF(), 0.1, fast_path=fast_path)
    assert stepper.run(2).drift().max() < 1e-12


def pendulums(density, speed=1.9):
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    z = Function(V).interpolate(Constant([0.1, speed]))
    return Case(HamiltonianSystem((z[1] ** 2 / 2 + density(z[0])) * dx, z, canonical(V)))


@pytest.mark.parametrize("dt", [0.05, 1.0])
def test_avf_picks_enough_points(dt):
    history = pendulums(lambda q: 1 - cos(q)).stepper(AVF(), dt).run(200 * dt)
    assert history.drift("energy").max() < 1e-13


def test_avf_points_can_be_overridden():
    with pytest.warns(UserWarning, match="raise the number of points"):
        history = pendulums(lambda q: 1 - cos(q)).stepper(AVF(points=2), 0.5).run(10)
    assert history.drift("energy").max() > 1e-6


def test_avf_says_when_no_rule_is_enough():
    with pytest.warns(UserWarning) as caught:
        pendulums(lambda q: abs(q) ** 2.5).stepper(AVF(), 0.3).run(6)
    assert "Use Furihata" in str(caught[0].message)


def test_quadrature_degree_from_form_compiler_parameters():
    case = gross_pitaevskii()
    parameters = {"quadrature_degree": 4}
    history = case.stepper(PAVF(), 0.05, form_compiler_parameters=parameters).run(1)
    expected = assemble(case.system.H, form_compiler_parameters=parameters)
    assert history.energy[-1] == pytest.approx(expected, rel=1e-14)
    assert history.energy[-1] != pytest.approx(assemble(case.system.H), rel=1e-8)
    assert history.drift().max() < 1e-13
