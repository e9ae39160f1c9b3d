"""max_dt, absolute_tolerance, stops, save_at and until."""

import re

import numpy as np
import pytest
from equations import *
from firedrake import *
from open_equations import oscillating_string
from scipy.linalg import expm
from scipy.optimize import brentq

from benchmarks.small_problems import Problem, cosine
from firedrake_pavf import *

# The scheme, its dt and its tolerance; and the error of such a run to t = 3.
WAYS = [
    pytest.param(PAVF(), 0.011, None, {}, 5e-4, id="PAVF"),
    pytest.param(PAVF(levels=3), 0.011, None, {}, 1e-3, id="three levels"),
    pytest.param(AVF(order=4), 0.11, None, {}, 3e-6, id="fixed"),
    pytest.param(AVF(order=6), 1.0, 1e-8, {}, 1e-7, id="chosen"),
    pytest.param(AVF(order=4), 1.0, 1e-6, {"restore_invariant": True}, 1e-5, id="matched"),
]
each_way = pytest.mark.parametrize(("scheme", "dt", "tolerance", "options", "error"), WAYS)


def string():
    return oscillating_string(0.3, 1, 0)


def amplitude(case):
    """A 0-form for the coefficient of cos x in u."""
    (x,) = SpatialCoordinate(case.u.function_space().mesh().unique())
    return 2 / pi * case.u[0] * cos(x) * dx


def exact_amplitude(t):
    free = np.exp(-0.15 * t) * np.cos(np.sqrt(1 - 0.15**2) * t)
    return free + (0.6 * np.sin(2 * t) - 3 * np.cos(2 * t)) / 9.36


@each_way
@pytest.mark.sweep(but=["[PAVF", "matched"])
@pytest.mark.grid(most=1)
def test_save_at_is_as_accurate_as_the_run_and_changes_no_step(
    tmp_path, scheme, dt, tolerance, options, error
):
    times, case, plain = [0.004, 0.5, 0.51, 0.52, 1.1, 2.95], string(), string()
    stepper, ends = case.stepper(scheme, dt, **options), []
    history = stepper.run(
        3,
        tolerance,
        save_at=times[::-1],
        functionals={"a": amplitude(case), "H": stepper.energy},
        callback=lambda s: ends.append(float(s.t)),
        output=tmp_path / "z.pvd",
    )
    assert history.time.tolist() == times
    assert history["a"] == pytest.approx(exact_amplitude(history.time), abs=error)
    assert history["H"] == pytest.approx(history.energy, rel=1e-14)
    assert history.drift().max() < 1e-12
    frames = re.findall(r'timestep="(.*?)"', (tmp_path / "z.pvd").read_text())
    assert list(map(float, frames)) == times
    assert plain.stepper(scheme, dt, **options).run(3, tolerance).time[1:].tolist() == ends
    assert distance(case.u, plain.u) < 1e-13


@each_way
@pytest.mark.sweep(but=["[PAVF", "chosen"])
@pytest.mark.grid(most=1)
def test_until_ends_at_each_zero_in_turn(tmp_path, scheme, dt, tolerance, options, error):
    case = string()
    stepper = case.stepper(scheme, dt, **options)
    for bracket in (1, 3), (4, 6):
        history = stepper.run(100, tolerance, until=amplitude(case), checkpoint=tmp_path / "z.h5")
        assert float(stepper.t) == history.time[-1]
        assert history.time[-1] == pytest.approx(brentq(exact_amplitude, *bracket), abs=10 * error)
        assert abs(assemble(amplitude(case))) < 1e-9
        assert history.drift().max() < 1e-12
    stepper.load(tmp_path / "z.h5")
    assert float(stepper.t) == history.time[-1]


@pytest.mark.parallel([1, 2])
def test_until_may_be_a_callable_or_a_condition_or_never_happen():
    case = string()
    stepper = case.stepper(AVF(order=4), 0.1)
    assert stepper.run(1, until=lambda: float(case.t) - 0.437).time[-1] == pytest.approx(0.437)
    history = stepper.run(1, until=lambda: float(case.t) > 0.6, save_at=[0.5, 0.59, 0.61])
    assert (history.time.tolist(), float(case.t)) == ([0.5, 0.59], pytest.approx(0.6))
    assert stepper.run(1, until=lambda: 1.0).time[-1] == 1
    assert assemble(amplitude(case)) == pytest.approx(exact_amplitude(1), abs=1e-6)


@pytest.mark.parametrize(("scheme", "order"), [(PAVF(), 2), (AVF(), 2), (AVF(order=4), 4)], ids=str)
@pytest.mark.grid(most=1)
def test_a_load_that_jumps_at_a_stop_keeps_the_order(scheme, order):
    problem, errors = Problem("wave", 1, switch=(3, 1 / pi), features=(1 / pi,)), []
    for dt in (0.04, 0.02, 0.01):
        system, t = problem.build()
        history = TimeStepper(system, scheme, t, dt).run(1, stops=[-1, 1 / pi, 1, 2])
        assert 1 / pi in history.time
        assert history.drift().max() < 1e-12
        errors.append(problem.error(system.u, problem.reference()))
    assert orders(errors) == pytest.approx(order, abs=0.25)


def rod_whose_wall_is_heated_at(time):
    mesh, t = IntervalMesh(4, 4), Constant(0)
    V = FunctionSpace(mesh, "CG", 1)
    u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    bc, stiffness = (
        DirichletBC(V, conditional(t < Constant(time), 0, 1), 1),
        mu.dx(0) * v.dx(0) * dx,
    )
    M, K = (assemble(form).petscmat[:, :] for form in (mu * v * dx, stiffness))
    free = np.setdiff1d(np.arange(5), bc.nodes)
    inner_M, inner_K = M[np.ix_(free, free)], K[np.ix_(free, free)]
    kick = np.linalg.solve(inner_M, -M[free, bc.nodes[0]])
    exact = np.ones(5)
    exact[free] += expm(-(1 - time) * np.linalg.solve(inner_M, inner_K)) @ (kick - 1)
    return Case(HamiltonianSystem(u**2 / 2 * dx, u, dissipation=stiffness, bcs=bc), exact, t)


@pytest.mark.parametrize(("scheme", "order"), [(PAVF(), 2), (AVF(), 2), (AVF(order=4), 4)], ids=str)
@pytest.mark.parametrize("time", [0.2, 1 / pi])
@pytest.mark.grid(most=1)
def test_dirichlet_data_that_jump_at_a_stop_keep_the_order(scheme, order, time):
    errors = []
    for dt in (0.02, 0.01):
        case = rod_whose_wall_is_heated_at(time)
        assert case.stepper(scheme, dt).run(1, stops=[time]).drift().max() < 1e-12
        errors.append(abs(values(case.u) - case.exact).max())
    assert orders(errors) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("stops", [(), [0.3]], ids=str)
@pytest.mark.grid(most=1)
def test_a_tolerance_finds_a_jump_in_dirichlet_data(stops):
    case = rod_whose_wall_is_heated_at(0.3)
    history = case.stepper(AVF(order=4), 1.0).run(1, 1e-6, stops=stops)
    assert values(case.u) == pytest.approx(case.exact, abs=1e-6)
    assert len(history) < 150


@pytest.mark.parametrize("sign", [1, -1])
def test_chosen_steps_end_on_stops_and_obey_max_dt(sign):
    stepper, stops = henon_heiles().stepper(AVF(order=4), sign * 5.0), [sign * 1.2, sign * 0.7]
    history = stepper.run(sign * 3, 1e-3, stops=stops, max_dt=0.25)
    assert set(stops) < set(history.time)
    assert abs(history["dt"]).max() == 0.25
    assert stepper.rejected_steps == 0
    assert abs(stepper.run(sign * 9, 1e-3)["dt"]).max() > 1.5 * 0.25


def test_rejected_steps_are_counted_and_saved(tmp_path):
    stepper, resumed = (henon_heiles().stepper(AVF(order=4), 3.0) for _ in range(2))
    stepper.run(3, 1e-8, checkpoint=tmp_path / "z.h5")
    resumed.load(tmp_path / "z.h5")
    assert 0 < resumed.rejected_steps == stepper.rejected_steps < 10


@pytest.mark.parametrize("unit", [1, 1e-12])
@pytest.mark.grid(most=1)
def test_errors_below_the_absolute_tolerance_do_not_count(unit):
    problem, counts = Problem("flow", 3, cosine(unit)), []
    for absolute in (None, 1e-4 * unit):
        system, t = problem.build()
        history = TimeStepper(system, AVF(), t, 0.1).run(3, 1e-3, absolute_tolerance=absolute)
        counts.append(len(history))
    assert counts[1] < counts[0] / 2
    assert abs(values(system.u)).max() < 1e-4 * unit


def test_each_field_may_have_its_own_absolute_tolerance():
    counts = []
    for absolute in (0, (1e-2, 0), (1e-2, 1e-32)):
        stepper = oscillating_string(0.3, 1, 1, unit=1e-30).stepper(AVF(), 0.1)
        counts.append(len(stepper.run(2, 1e-4, absolute_tolerance=absolute)))
    assert counts[2] < counts[1] / 3 < counts[0]


REFUSALS = {
    "max_dt is for steps that are chosen": {"max_dt": 0.1},
    "absolute_tolerance is for steps": {"absolute_tolerance": 0.1},
    "max_dt must be positive": {"tolerance": 1e-3, "max_dt": 0},
    "one for each of the 2 field": {"tolerance": 1e-3, "absolute_tolerance": [1, 2, 3]},
    "none may be negative": {"tolerance": 1e-3, "absolute_tolerance": -1},
    "stops must be finite": {"stops": [np.nan]},
    "stops must be a list of numbers": {"stops": ["noon"]},
    "time 2, which is outside the run": {"save_at": [0.5, 2]},
    "takes the place of record_every": {"save_at": [0.5], "record_every": 2},
    "until must be a UFL form": {"until": 0.5},
    "until is NaN": {"until": lambda: np.nan},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    stepper = henon_heiles().stepper(AVF(), 0.1)
    with pytest.raises((TypeError, ValueError), match=message):
        stepper.run(1, **REFUSALS[message])
    assert stepper.solver_stats().steps == 0
