"""TimeStepper(conserve=...)."""

from functools import cache

import pytest
from equations import *
from firedrake import *

from firedrake_pavf import *


def breather(mesh=None):
    case = nls_soliton(mesh=mesh)
    case.u.assign(1.3 * case.u)
    return case


def run(case, scheme, dt, end, held, **options):
    mass = inner(case.u, case.u) * dx
    stepper = case.stepper(scheme, dt, conserve=[mass] if held else [], **options)
    return stepper.run(end, functionals={"mass": mass}), stepper


@cache
def true_breather():
    case = breather()
    case.stepper(AVF(order=8), 0.02).run(2.01)
    return case.u


@cache
def error_without_holding(scheme):
    free = breather(true_breather().function_space().mesh())
    assert run(free, scheme, 0.02, 2.01, held=False)[0].drift("mass").max() > 1e-10
    return distance(free.u, true_breather())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("restore", [False, True])
@pytest.mark.parametrize(
    "scheme", [PAVF(), PAVF(levels=3), AVF(), AVF(order=4)], ids=["PAVF", "3", "AVF", "order 4"]
)
@pytest.mark.grid(most=3)
def test_the_mass_is_held_and_the_solution_is_not_bent(scheme, restore):
    held = breather(true_breather().function_space().mesh())
    history, _ = run(held, scheme, 0.02, 2.01, held=True, restore_invariant=restore)
    assert max(history.drift().max(), history.drift("mass").max()) < 1e-12
    assert distance(held.u, true_breather()) < 1.5 * error_without_holding(scheme)


@pytest.mark.parametrize("make_case", [nls_soliton, gkdv])
@pytest.mark.parametrize("scheme", [PAVF(), AVF(), AVF(order=4)], ids=["PAVF", "AVF", "order 4"])
@pytest.mark.grid(most=2)
def test_at_a_soliton_the_gradients_are_parallel(scheme, make_case):
    errors = []
    for dt in (0.04, 0.02):
        case = make_case()
        history, _ = run(case, scheme, dt, 4, held=True)
        assert max(history.drift().max(), history.drift("mass").max()) < 1e-12
        errors.append(case.error(4))
    # At order 4, only the error of the mesh is left.
    assert errors[1] < 2e-5 or orders(errors) == pytest.approx(2, abs=0.15)
    assert errors[1] < 1e-3


def test_a_uniform_ground_state():
    case = nls_soliton()
    case.u.assign(Constant([0.05, 0]))
    for scheme in PAVF(), AVF():
        history, _ = run(case, scheme, 0.05, 1, held=True)
        assert max(history.drift().max(), history.drift("mass").max()) < 1e-12
    assert case.u.dat.data_ro[0] == pytest.approx([0.05 * cos(0.01), 0.05 * sin(0.01)], rel=1e-6)


def test_through_restarts_and_a_checkpoint(tmp_path):
    case, resumed_case = breather(), breather()
    first, stepper = run(case, PAVF(), 0.01, 3, held=True)
    stepper.save(tmp_path / "state.h5")
    assert stepper.restarts
    _, resumed = run(resumed_case, PAVF(), 0.01, 0, held=True)
    resumed.load(tmp_path / "state.h5")
    history = resumed.run(4, functionals={"mass": resumed_case.u**2 * dx})
    for name in ("invariant", "mass"):
        assert [*first[name], *history[name]] == pytest.approx([first[name][0]] * 402, rel=1e-12)


def test_several_with_one_that_is_linear():
    case = gkdv()
    case.u.assign(1.2 * case.u)
    forms = {"∫u": case.u * dx, "∫u²": case.u**2 * dx}
    history = case.stepper(PAVF(), 0.02, conserve=list(forms.values())).run(1, functionals=forms)
    assert max(history.drift(name).max() for name in ("invariant", *forms)) < 1e-12


def test_the_mass_under_a_potential_that_moves():
    case, t = breather(), Constant(0)
    H = (
        case.system.H
        + sin(3 * t) * cos(SpatialCoordinate(case.u.function_space().mesh())[0]) * case.u**2 * dx
    )
    driven = Case(HamiltonianSystem(H, case.u, case.system.operator), t=t)
    assert run(driven, AVF(), 0.02, 1, held=True)[0].drift("mass").max() < 1e-12


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=["PAVF", "AVF"])
@pytest.mark.parametrize("density", [lambda u: inner(u, u) ** 2, lambda u: u[0] ** 2])
def test_a_functional_that_changes_is_refused(scheme, density):
    mesh = IntervalMesh(100, -15, 15)
    case, free = breather(mesh), breather(mesh)
    stepper = case.stepper(scheme, 0.01, conserve=[density(case.u) * dx])
    with pytest.raises(ValueError, match=r"does not conserve conserve\[0\].*functionals="):
        stepper.run(1)
    free.stepper(scheme, 0.01).run(float(stepper.t))
    assert distance(case.u, free.u) < 1e-3


def test_bad_functionals():
    case, t = breather(), Constant(0)
    for form, error, message in (
        (case.u**2, TypeError, "measure"),
        (1 * dx(case.u.function_space().mesh()), ValueError, "does not depend on u"),
        (t * case.u**2 * dx, ValueError, "depend on t"),
    ):
        with pytest.raises(error, match=message):
            TimeStepper(case.system, PAVF(), t, 0.01, conserve=[form])


@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=["PAVF", "AVF"])
@pytest.mark.parametrize("height", [1, 1.3])
@pytest.mark.grid(most=2)
def test_a_resumed_run_equals_the_unbroken_one(scheme, height, tmp_path):
    case = nls_soliton()
    case.u.assign(height * case.u)
    _, stepper = run(case, scheme, 0.02, 0.4, held=True)
    stepper.save(tmp_path / "state.h5")
    stepper.run(0.8)
    unbroken = case.u.copy(deepcopy=True)
    resumed = case.stepper(scheme, 0.02, conserve=[inner(case.u, case.u) * dx])
    resumed.load(tmp_path / "state.h5")
    resumed.run(0.8)
    # At a soliton the level sets touch, so that a change in the last bit grows to 2e-10.
    assert distance(case.u, unbroken) < (1e-8 if height == 1 else 1e-12)
