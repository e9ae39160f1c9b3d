"""restore_invariant=True with no tolerance: cheaper solves, the same error, an exact invariant."""

import numpy as np
import pytest
from equations import *
from firedrake import *
from hard_problems import cantilever

from benchmarks.parasitic_problems import nls_on
from firedrake_pavf import *
from firedrake_pavf.solvers.preconditioning import inner
from firedrake_pavf.stepping.invariants.projection import Projection


def soliton():
    return gkdv(cells=100, degree=2)


def noisy(roughness):
    return lambda: Case(nls_on(unstructured_square(), roughness=roughness))


RUNS = {
    "a long run": (
        soliton,
        150,
        {PAVF(): 0.1, AVF(): 0.1, AVF(order=4): 0.25, Furihata(order=8): 0.6},
    ),
    "rough data": (noisy(0.003), 10, {PAVF(): 0.01, AVF(order=4): 0.04, AVF(order=6): 0.1}),
    "very rough data": (noisy(0.05), 10, {AVF(): 0.01, Furihata(order=4): 0.02}),
    "a wave on a mixed space": (
        klein_gordon_soliton,
        2,
        {PAVF(levels=3): 0.01, AVF(order=4): 0.05},
    ),
    "stiff elasticity": (cantilever, 1, {Furihata(): 0.005, Furihata(order=4): 0.02}),
    "an operator with u": (camassa_holm, 2, {PAVF(): 0.01, AVF(order=4): 0.05}),
}


def solved(make_case, scheme, dt, end, **options):
    case = make_case()
    stepper = case.stepper(scheme, dt, **options)
    history = stepper.run(end, record_every=20)
    return values(case.u.subfunctions[0]), history, stepper.solver_stats().linear_iterations


def test_exact_new_factors_are_no_reason_to_trust_them_in_the_next_step():
    history = solved(noisy(0.003), PAVF(), 0.01, 2, restore_invariant=True)[1]
    assert history.drift().max() < 1e-14


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.sweep(but=["a wave on", "stiff", "operator"])
@pytest.mark.grid(most=2)
def test_the_error_is_that_of_exact_solves(name, monkeypatch):
    monkeypatch.setattr(
        inner.Assembled, "is_cheap", False
    )  # PAVF would not iterate on an interval.
    make_case, end, steps = RUNS[name]
    reference = solved(make_case, AVF(order=6), list(steps.values())[-1] / 4, end)[0]
    for scheme, dt in steps.items():
        exact, _, iterations = solved(make_case, scheme, dt, end)
        found, history, fewer = solved(make_case, scheme, dt, end, restore_invariant=True)
        error = np.linalg.norm(exact - reference)
        assert np.linalg.norm(found - reference) == pytest.approx(error, rel=0.1), scheme
        assert np.ptp(history.invariant) < 1e-13 * max(abs(history.invariant[0]), 1), scheme
        assert fewer < 0.8 * iterations, scheme


def test_the_errors_of_a_stiff_displacement_do_not_shake_the_momentum():
    momenta = []
    for scheme, dt, matched in [
        (Furihata(order=6), 0.00125, False),
        *((Furihata(), 0.005, x) for x in (False, True)),
    ]:
        case = cantilever()
        case.stepper(scheme, dt, restore_invariant=matched).run(0.2)
        momenta.append(values(case.u.subfunctions[1]))
    exact, found = (np.linalg.norm(momentum - momenta[0]) for momentum in momenta[1:])
    assert found == pytest.approx(exact, rel=0.1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [PAVF(), AVF(), AVF(order=4)], ids=["PAVF", "AVF", "order 4"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver_parameters": presets.ITERATIVE},
        {"solver_parameters": presets.FRESH_LU},
        {"solver_parameters": {"ksp_type": "gmres", "pc_type": "bjacobi"}},
        {"solver_parameters": {"pc_type": "fieldsplit"}},
        {"fast_path": False},
    ],
    ids=str,
)
@pytest.mark.sweep(only=["fast_path"])
@pytest.mark.grid(most=3)
def test_with_other_solvers(options, scheme):
    errors = []
    for restore in False, True:
        case = gross_pitaevskii()
        stepper = case.stepper(scheme, 0.02, restore_invariant=restore, **options)
        assert stepper.run(0.61).drift().max() < (1e-13 if restore else 1e-12)
        errors.append(case.error(0.61))
    assert errors[1] == pytest.approx(errors[0], rel=1e-2)


@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=["PAVF", "order 4"])
def test_a_steady_state_and_then_a_change(scheme):
    case, moving = soliton(), soliton()
    case.u.assign(0.7)
    stepper = case.stepper(scheme, 0.05, restore_invariant=True)
    stepper.run(2)
    assert values(case.u) == pytest.approx(0.7, abs=1e-12)
    case.u.dat.data[:] = moving.u.dat.data_ro
    assert stepper.run(4).drift().max() < 1e-13
    moving.stepper(scheme, 0.05).run(2)
    assert case.error(2) == pytest.approx(moving.error(2), rel=0.05)


def test_a_solve_that_has_left_only_round_off_is_not_shifted(monkeypatch):
    shifts, ascent = [], Projection.ascent
    monkeypatch.setattr(Projection, "ascent", lambda *given: shifts.append(1) or ascent(*given))
    history = solved(noisy(0), AVF(order=4), 1e-3, 0.1, restore_invariant=True)[1]
    assert history.drift().max() < 1e-14
    assert 0 < len(shifts) < 20  # of 40 solves that are not known to be exact
