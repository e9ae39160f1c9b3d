"""The default never stops where a one-level scheme runs, nor is much worse without a word."""

import warnings
from functools import cache

import numpy as np
import pytest
from equations import *
from firedrake import *
from hard_problems import *

from firedrake_pavf import *

GAVE_UP = r"gave up at t = [\d.]+, because .* Write Furihata\(\)"


def outcome(make_case, scheme, dt, end, **options):
    case = make_case()
    stepper = case.stepper(scheme, dt, **options)
    with warnings.catch_warnings(record=True, action="always", category=PAVFWarning) as caught:
        history = stepper.run(end)
    messages = [str(w.message) for w in caught if w.category is PAVFWarning]
    return values(case.u.subfunctions[0]), history, [m for m in messages if "too large:" not in m]


RUNS = {
    "cantilever": (cantilever, 0.5, [0.02, 0.005]),
    "lightly loaded cantilever": (lambda: cantilever(0.1), 0.5, [0.02, 0.005]),
    "spinning bar": (spinning_bar, 3, [0.1, 0.02]),
    "string": (nonlinear_string, 1, [0.2, 0.05, 0.01]),
    "Burgers": (burgers, 2, [0.2, 0.05, 0.01]),
    "Camassa-Holm": (camassa_holm, 2, [0.2, 0.05]),
    "Zabusky-Kruskal": (zabusky_kruskal, 2, [0.05, 0.02, 0.01]),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.sweep(but=["[cantilever", "string", "Burgers", "Camassa"])
@pytest.mark.grid(most=2)
def test_the_rule(name):
    make_case, end, steps = RUNS[name]
    reference = outcome(make_case, Furihata(), steps[-1] / 4, end)[0]
    for dt in steps:
        found, history, messages = outcome(make_case, PAVF(), dt, end)
        one_level = outcome(make_case, Furihata(), dt, end)[0]
        assert np.linalg.norm(found - reference) < 5 * np.linalg.norm(one_level - reference), dt
        # The cantilever starts with no energy, and exchanges about a joule.
        assert np.ptp(history.invariant) < 1e-11 * max(abs(history.invariant[0]), 1)
        assert len(messages) <= 1
        assert all("PAVF gave up" in message for message in messages)


@cache
def furihatas_cantilever():
    case = cantilever()
    case.stepper(Furihata(), 0.01).run(0.255)
    return case


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fast_path": False},
        {"auxiliary": True},
        {"solver_parameters": presets.ITERATIVE},
        {"solver_parameters": {"snes_type": "ksponly"}},
        {"solver_parameters": {"ksp_rtol": 1e-8}, "restore_invariant": True},
    ],
    ids=str,
)
@pytest.mark.sweep(but=["{}]", "solver_para"])
@pytest.mark.grid(most=2)
def test_an_early_failure_leaves_furihatas_solution(options):
    expected = furihatas_cantilever()
    case = cantilever(mesh=expected.u.function_space().mesh().unique())
    stepper = case.stepper(PAVF(), 0.01, **options)
    with pytest.warns(PAVFWarning, match=GAVE_UP) as caught:
        history = stepper.run(0.255)
    assert len(caught) == 1
    assert np.ptp(history.invariant) < 1e-12
    assert distance(case.u, expected.u) < 1e-9
    assert len(stepper.levels()) == 2
    assert stepper.snes.getType() == "newtonls"


@pytest.mark.filterwarnings("ignore:PAVF gave up")
@pytest.mark.parametrize("saved_at", [0.05, 0.2])
@pytest.mark.grid(most=1)
def test_a_checkpoint_resumes_in_the_same_mode(tmp_path, saved_at):
    case, path = cantilever(), tmp_path / "state.h5"
    stepper = case.stepper(PAVF(), 0.01)
    stepper.run(saved_at, checkpoint=path)
    expected = stepper.run(0.3)
    resumed_case = cantilever(mesh=load_mesh(path))
    resumed = resumed_case.stepper(PAVF(), 1.0)
    resumed.load(path)
    history = resumed.run(0.3)
    assert history.invariant == pytest.approx(expected.invariant, abs=1e-12)
    assert history.energy == pytest.approx(expected.energy, abs=1e-9)
    assert distance(resumed_case.u, case.u) < 1e-10


def test_the_fallback_outlasts_a_change():
    case = cantilever()
    stepper = case.stepper(PAVF(), 0.01)
    with pytest.warns(PAVFWarning, match=GAVE_UP):
        stepper.run(0.2)
    stepper.dt.assign(0.02)
    assert np.ptp(stepper.run(0.5).energy) < 1e-12


def test_without_the_fallback_the_remedy_is_named():
    quiet = warnings.catch_warnings(action="ignore", category=PAVFWarning)
    with quiet, pytest.raises(ConvergenceError, match=r"use Furihata\(\)"):
        cantilever().stepper(PAVF(fallback=False), 0.005).run(1)
    _, _, messages = outcome(zabusky_kruskal, PAVF(fallback=False), 0.02, 2)
    assert "restart more often" in messages[0]
    assert "Use Furihata()" in messages[0]


LOADS = {
    "switched on": (lambda t: conditional(t > 0.25, 1, 0), 0.75**2 / 2),
    "ramp": (lambda t: t**3, 1 / 20),
    "pulse": (lambda t: exp(-100 * (t - 0.5) ** 2), 0.05 * sqrt(pi)),
}


@pytest.mark.parametrize("name", LOADS)
@pytest.mark.parametrize("scheme", [PAVF(), PAVF(fallback=False), PAVF(restart=False)], ids=str)
@pytest.mark.grid
def test_a_solution_that_starts_from_zero_is_no_parasite(scheme, name):
    load, mean = LOADS[name]
    case = loaded_string(load)
    stepper = case.stepper(scheme, 0.005)
    stepper.run(1)
    assert assemble(case.u[0] * dx) == pytest.approx(mean, rel=1e-4)
    assert stepper.restarts == 0


def test_furihata_conserves_the_mass_of_a_schroedinger_equation():
    drifts = []
    for scheme in Furihata(), AVF():
        case = nls_soliton()
        case.u.assign(1.5 * case.u)
        history = case.stepper(scheme, 0.02).run(2, functionals={"mass": case.u**2 * dx})
        drifts.append(history.drift("mass").max())
    assert drifts[0] < 1e-13 < 1e-6 < drifts[1]


@coarse_steps
def test_furihata_turns_a_steel_bar_where_avf_locks():
    angles, drifts = [], []
    for scheme in Furihata(), AVF():
        case = spinning_bar()
        (u, p), x = split(case.u), SpatialCoordinate(case.u.function_space().mesh().unique())
        spin = {"spin": inner(perp(x + u), p) * dx}
        drifts.append(case.stepper(scheme, 0.1).run(3, functionals=spin).drift("spin").max())
        angles.append(np.arctan2(*(assemble(inner(y, x + u) * dx) for y in (perp(x), x))))
    # The midpoint rule turns by 2 arctan(dt/2) in each step.
    assert angles[0] == pytest.approx(60 * np.arctan(0.05), abs=1e-4)
    assert drifts[0] < 1e-9
    assert abs(angles[1]) < 0.3
