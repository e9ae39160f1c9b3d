"""A tolerance holds whatever the first step, the origin, the span and the loads."""

from functools import cache

import numpy as np
import pytest
from equations import *
from firedrake import *

from benchmarks.small_problems import PROBLEMS, Problem, cosine
from benchmarks.tolerances import outcome
from firedrake_pavf import *

reference = cache(Problem.reference)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    ("order", "share", "tolerance", "matched"), [(2, 1, 1e-3, True), (4, 1e-6, 1e-4, False)]
)
@pytest.mark.grid
@pytest.mark.sweep(only=["heavily damped"])
def test_against_scipy(name, order, share, tolerance, matched):
    problem = PROBLEMS[name]
    u, steps, _ = outcome(problem, order, share, tolerance, restore_invariant=matched)
    # The longest of them turns by 16 radians, and its p is three times as large as its q.
    assert problem.error(u, reference(problem)) < 48 * tolerance
    assert steps < 600


@pytest.mark.parametrize("name", ["buckling from 1e-8", "late wavelet", "heat from a step"])
@pytest.mark.parametrize("shift", [{"origin": 1e9}, {"origin": -5}, {"constant": 1e3}], ids=str)
@pytest.mark.grid(most=2)
def test_origins_do_not_matter(name, shift):
    problem = PROBLEMS[name]
    if name.startswith("buckling"):
        problem = Problem("wave", 7, cosine(1e-5, 0), a=-4, b=4)  # within the digits of 1e3
    steps = outcome(problem, 4, 1, 1e-4)[1]
    shifted = problem.shifted(**shift)
    u, shifted_steps, _ = outcome(shifted, 4, 1, 1e-4)
    assert shifted.error(u, reference(problem)) < 20e-4
    assert shifted_steps == pytest.approx(steps, rel=0.25)


@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("share", [1e-14, 1])
@pytest.mark.grid(most=2)
def test_a_far_end(share, matched):
    problem = Problem("diffusion", 1e13, lambda x: 1.0 * (x < 0.5), kappa=0, a=1)
    u, steps, _ = outcome(problem, 2, share, 1e-3, restore_invariant=matched)
    assert values(u) == pytest.approx(7.5 / 16, rel=1e-3)
    assert steps < 600


def test_a_short_pulse_in_a_long_run_is_not_stepped_over():
    problem = Problem("wave", 1e6, kappa=0, mean=1, wavelet=(1, 123456.7, 1))
    system, t = problem.build()
    history = TimeStepper(system, AVF(order=4), t, 1e6).run(123459, 1e-5, record_every=1)
    # The wavelet is the second derivative of −exp(−s)/2π², whose first gives the largest speed.
    assert history.energy.max() == pytest.approx(0.75 * np.exp(-1) / (2 * pi**2), rel=0.02)
    assert len(history) < 300


@pytest.mark.parametrize("dt", [1, 0.2])
@pytest.mark.grid(most=1)
def test_a_periodic_load_is_not_aliased(dt):
    system, t = Problem("flow", 1, mean=1, tone=(1, 40)).build()
    TimeStepper(system, AVF(), t, dt).run(1, 1e-2)
    assert assemble(system.u * dx) == pytest.approx(0.5, rel=1e-2)


def test_the_tail_of_a_wavelet_neither_underflows_nor_crawls():
    problem = Problem("wave", 3.2, kappa=0, wavelet=(1, 10, 1))
    u, steps, _ = outcome(problem, 4, 1e-3, 1e-4)
    exact = -np.exp(-((pi * 6.8) ** 2)) / (2 * pi**2)
    assert problem.state(u)[0, 0] / exact == pytest.approx(1, rel=2e-3)
    assert steps < 100


@pytest.mark.parametrize(
    ("name", "order", "share", "matched"),
    [("heat decaying by 1e-5", 8, 1e-2, True), ("short pulse after a decay", 6, 1, False)],
)
def test_long_steps_of_a_high_order_follow_a_decay(name, order, share, matched):
    u = outcome(PROBLEMS[name], order, share, 1e-4, restore_invariant=matched)[0]
    assert PROBLEMS[name].error(u, reference(PROBLEMS[name])) < 48e-4


def test_a_decay_to_nothing_takes_few_steps():
    u, steps, _ = outcome(Problem("flow", 100, cosine(1)), 2, 1e-3, 1e-3)
    assert abs(values(u)).max() < 1e-9
    assert steps < 400


def test_a_small_motion_before_a_large_load_is_followed():
    problem = Problem("wave", 12, cosine(1e-9), wavelet=(1, 10, 1))
    system, t = problem.build()
    stepper = TimeStepper(system, AVF(order=4), t, 12.0)
    history = stepper.run(
        12, 1e-5, save_at=[5], functionals={"q": lambda: problem.state(system.u)[0, 0]}
    )
    assert history["q"] / 1e-9 == pytest.approx(np.cos(5 * 32 * np.sin(pi / 32)), abs=2e-4)


def test_a_seed_on_an_uneven_steady_state_grows():
    V = VectorFunctionSpace(IntervalMesh(2, 2), "DG", 0, dim=2)
    (x,) = SpatialCoordinate(V.mesh())
    steady = Function(V).interpolate(as_vector([x, 0]))
    z = Function(V).interpolate(steady + as_vector([1e-8, 1e-8]))
    system = HamiltonianSystem((z[1] ** 2 - (z[0] - steady[0]) ** 2) / 2 * dx, z, canonical(V))
    TimeStepper(system, AVF(order=4), Constant(0), 15.0).run(15, 1e-4)
    assert values(z) - values(steady) == pytest.approx(1e-8 * np.exp(15), rel=2e-3)


def test_a_body_that_is_steady_but_for_its_interpolation_does_not_crawl():
    case = kink_at_rest()
    start = case.u.copy(deepcopy=True)
    assert len(case.stepper(AVF(order=4), 0.1).run(50, 1e-4)) < 100
    assert distance(case.u, start) < 1e-3


def test_a_correction_does_not_trust_an_old_slope(monkeypatch):
    """Errors stay at round-off for many steps, while the slope changes by orders of magnitude."""
    monkeypatch.setattr("firedrake_pavf.running.error_weights._FILTERED", 1)  # Such steps show it.
    system, t = PROBLEMS["heavily damped string"].build()
    stepper = TimeStepper(system, AVF(order=4), t, 1e-4, restore_invariant=True)
    assert stepper.run(100, 1e-6).drift().max() < 1e-12


def test_a_failure_is_not_called_a_blow_up():
    options = {"solver_parameters": {"snes_max_it": 0}}
    with pytest.raises(ConvergenceError, match="shrunk to nothing") as caught:
        henon_heiles().stepper(AVF(), 0.1, **options).run(1, 1e-4)
    assert "blow up" not in str(caught.value)
    # uₜ = −1/u reaches zero at t = 1/2, and then cannot go on.
    V = FunctionSpace(UnitIntervalMesh(1), "DG", 0)
    u = Function(V).assign(1)
    stepper = Case(HamiltonianSystem(ln(u) * dx, u, dissipation=mass_form(V))).stepper(AVF(), 0.1)
    with pytest.raises(ConvergenceError, match=r"shrunk to nothing at t = 0\.(50|49)") as caught:
        stepper.run(1, 1e-2)
    assert "blow up" not in str(caught.value)
