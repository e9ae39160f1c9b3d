import numpy as np
import pytest
from equations import *
from firedrake import *

from benchmarks.parasitic_problems import LOST_RUNS, LostRun, nls_on
from firedrake_pavf import AVF, PAVF, HamiltonianSystem, PAVFWarning, TimeStepper

# Each a little after the bare scheme is lost.
ENDS = dict(zip(LOST_RUNS, [10, 17, 17, 12, 230, 10], strict=True))


def start(run, restart=True, dt=None):
    system = run.build()
    scheme = PAVF(theta=run.theta, restart=restart)
    return system, TimeStepper(system, scheme, Constant(0), dt or run.dt)


def assert_lost_without_the_guard(run, end):
    with pytest.warns(PAVFWarning) as caught:
        history = start(run, restart=False)[1].run(end, record_every=5)
    assert "A parasitic mode of the multistep scheme is growing" in str(caught[0].message)
    assert history.drift("energy").max() > 0.01
    assert history.drift().max() < 1e-10


def assert_held_with_the_guard(run, end):
    system, stepper = start(run)
    history = stepper.run(
        end, functionals={"integral": system.u[0] * dx if system.u.ufl_shape else system.u * dx}
    )
    assert history.drift("energy").max() < 1e-3
    assert history.drift().max() < 1e-11
    assert 0 < stepper.restarts < 0.02 * stepper.solver_stats().steps
    return history


@pytest.mark.parametrize("name", LOST_RUNS)
@pytest.mark.sweep(but=["cubic", "Klein", "NLS soliton"])
@pytest.mark.grid(most=2)
def test_runs_that_the_bare_scheme_loses(name):
    assert_lost_without_the_guard(LOST_RUNS[name], ENDS[name])
    history = assert_held_with_the_guard(LOST_RUNS[name], ENDS[name])
    if "KdV" in name:
        assert history.drift("integral").max() < 1e-12


@pytest.mark.parametrize("roughness", [0, 0.003])
@pytest.mark.sweep
def test_on_an_unstructured_mesh(roughness):
    run = LostRun(lambda: nls_on(unstructured_square(), 4, roughness), 1, 0.01)
    assert_lost_without_the_guard(run, 10)
    assert_held_with_the_guard(run, 10)


@pytest.mark.sweep
def test_restarts_keep_second_order():
    run = LOST_RUNS["cubic NLS, θ = 1"]
    reference = run.build()
    TimeStepper(reference, AVF(), Constant(0), 0.001).run(12, record_every=10**6)
    errors = []
    for dt in (0.02, 0.01, 0.005):
        system, stepper = start(run, dt=dt)
        stepper.run(12, record_every=10**6)
        assert stepper.restarts > 1
        errors.append(distance(system.u, reference.u))
    assert orders(errors) == pytest.approx(2, abs=0.2)


def test_restarts_keep_boundary_values():
    old = nls_on(unstructured_square())
    edge = old.u.copy(deepcopy=True)
    bc = DirichletBC(old.u.function_space(), edge, 2)
    stepper = Case(HamiltonianSystem(old.H, old.u, old.operator, bcs=bc)).stepper(
        PAVF(theta=1), 0.01
    )
    assert stepper.run(15).drift().max() < 1e-12
    assert stepper.restarts > 0
    assert np.array_equal(old.u.dat.data_ro[bc.nodes], edge.dat.data_ro[bc.nodes])


@pytest.mark.parametrize("levels", [2, 3, 4, 5])
def test_a_planted_mode_is_removed_for_any_number_of_levels(levels):
    """The guard lets a mode be that was there from the start, so this one is planted later."""
    case, expected = henon_heiles(), henon_heiles()
    stepper = case.stepper(PAVF(levels=levels), 0.002)
    take_steps(stepper, 2 * levels)
    state = stepper._run.state
    spoilt = [x + 1e-3 * np.cos(2 * pi * j / levels) for j, x in enumerate(state.levels)]
    stepper._run.commit(state._replace(levels=spoilt, start=None))
    stepper.run(0.2)
    expected.stepper(AVF(), 0.002).run(0.2)
    assert stepper.restarts == 1
    assert distance(case.u, expected.u) < 1e-4


@pytest.mark.parametrize("theta", [0.5, 1])
def test_a_stable_run_is_left_alone(theta):
    guarded, bare = gkdv(), gkdv()
    stepper = guarded.stepper(PAVF(theta=theta), 0.05)
    stepper.run(30, record_every=100)
    bare.stepper(PAVF(theta=theta, restart=False), 0.05).run(30, record_every=100)
    assert stepper.restarts == 0
    assert distance(guarded.u, bare.u) == 0


def test_stiff_physical_modes_are_not_taken_for_parasitic_ones():
    system = nls_on(unstructured_square(), roughness=0.05)
    linear = HamiltonianSystem(
        inner(grad(system.u), grad(system.u)) * dx, system.u, system.operator
    )
    stepper = Case(linear).stepper(PAVF(), 0.1)
    assert stepper.run(30).drift("energy").max() < 1e-10
    assert stepper.restarts == 0
