"""Where until= ends a run, against the exact motion of a point mass."""

import numpy as np
import pytest
from constrained_equations import GRAVITY, pendulum
from equations import *
from firedrake import *
from open_equations import scheme_name
from point_masses import point_mass

from firedrake_pavf import AVF, PAVF, Event, Furihata, Leapfrog

pytestmark = coarse_steps


def height(case, level=0.0):
    return (case.u[0] - Constant(level)) * dx


def ball(q, p):
    return point_mass(stiffness=0, gravity=10).place(q, p)


@pytest.mark.parametrize("scheme", [AVF(), PAVF(), Leapfrog()], ids=scheme_name)
def test_each_bounce_is_found_however_short(scheme):
    case = ball(5, 0)
    stepper = case.stepper(scheme, 0.3)
    flights = []
    for _ in range(8):
        start = float(case.t)
        stepper.run(9, until=height(case))
        flights.append(float(case.t) - start)
        assert stepper.event == 0
        case.place(case.q, -0.3 * case.p)
    assert flights == pytest.approx([1, *(2 * 0.3 ** np.arange(1, 8))], rel=1e-4)


@pytest.mark.parametrize("as_truth", [False, True])
def test_an_event_does_not_fire_again_when_the_mass_stops_on_it(as_truth):
    case = point_mass(gravity=-1).place(3, -1)
    stepper = case.stepper(AVF(order=4), 0.1)
    condition = (lambda: case.q > 0) if as_truth else height(case)
    stepper.run(9, until=condition)
    case.place(case.q, 1.0 if as_truth else 0.0)
    assert stepper.run(float(case.t) + 1, until=condition).time[-1] > 2.5
    assert stepper.event is None


@pytest.mark.parametrize("first_try", [1e-3, 0.7, 50, 500])
def test_steps_without_error_hide_no_turn(first_try):
    case = ball(0, 10)
    case.stepper(AVF(), first_try).run(500, 1e-6, until=height(case, 4.95))
    assert float(case.t) == pytest.approx(0.9, abs=1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [AVF(), AVF(order=8), Furihata(order=4)], ids=scheme_name)
@pytest.mark.grid
def test_chosen_steps_hide_no_crest(scheme):
    case = point_mass().place(0, 1)
    case.stepper(scheme, 0.01).run(30, 1e-3, until=height(case, 0.999))
    assert float(case.t) == pytest.approx(np.arcsin(0.999), abs=0.03)


def test_lists_and_directions():
    case = point_mass().place(0, 1)
    stepper = case.stepper(AVF(order=8), 0.9)
    until = [Event(height(case, 0.5), -1), Event(lambda: case.q < -0.5, 1), height(case, 0.51)]
    found = []
    while stepper.run(6, until=until) and stepper.event is not None:
        found.append((stepper.event, float(case.t)))
    first = np.arcsin(0.51)
    expected = [(2, first), (2, pi - first), (0, 5 * pi / 6), (1, 7 * pi / 6)]
    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-6)
    assert float(case.t) == 6


def test_a_run_backwards():
    case = point_mass().place(0, 1)
    case.stepper(AVF(order=8), -0.4).run(-9, until=Event(height(case), 1))
    assert float(case.t) == pytest.approx(-pi)


def test_a_condition_that_stays_at_zero():
    case = point_mass().place(1, 0)
    stepper = case.stepper(AVF(order=8), 0.4)
    for expected in (pi / 3, 7 * pi / 3):
        stepper.run(9, until=lambda: np.array([max(case.q - 0.5, 0)]))
        assert float(case.t) == pytest.approx(expected)


@pytest.mark.parametrize(("q", "p", "last", "end"), [(-1e-17, 1, 7, pi), (1 + 2e-16, 0, 1, 1)])
def test_round_off_at_the_start_is_a_zero(q, p, last, end):
    case = point_mass(stiffness=p, gravity=1 - p).place(q, p)
    case.stepper(AVF(order=8), 0.01 + p / 3).run(last, until=height(case, 1 - p))
    assert float(case.t) == pytest.approx(end)


def test_a_multiplier():
    """Released from the horizontal, a pendulum has the tension 3g times its depth."""
    case = pendulum()
    case.stepper(AVF(order=4), 0.02).run(1, until=(case.u[4] - Constant(1.5 * GRAVITY)) * dx)
    assert assemble(case.u[1] * dx) == pytest.approx(-0.5, abs=1e-5)


def test_the_energy_budget():
    case = point_mass(damping=1).place(1, 0)
    stepper = case.stepper(AVF(), 0.1)
    history = stepper.run(9, until=lambda: stepper.dissipated() - 0.25)
    assert history.energy[-1] == pytest.approx(0.25)
    assert history.drift().max() < 1e-13


def test_a_memory_is_refused():
    case, seen = point_mass().place(1, 0), [0.0]

    def has_settled():
        seen.append(case.q)
        return abs(seen[-1] - seen[-2]) < 1e-3

    with pytest.raises(ValueError, match="until has given two values.*callback"):
        case.stepper(AVF(), 0.1).run(1, until=has_settled)


@pytest.mark.parallel(2)
def test_a_value_of_one_rank_is_refused():
    case = point_mass().place(1, 0)
    until = [height(case), lambda: COMM_WORLD.rank == 1 and case.q < 0.9]
    with pytest.raises(ValueError, match=r"until\[1\] differs between ranks"):
        case.stepper(AVF(), 0.1).run(1, until=until)


@pytest.mark.parametrize("result", [None, "0", [1.0, 2.0]])
def test_a_result_that_is_no_number(result):
    with pytest.raises(TypeError, match="until must return one number"):
        point_mass().stepper(AVF(), 0.1).run(1, until=lambda: result)


def test_a_direction_that_does_not_exist():
    with pytest.raises(ValueError, match="1, -1 or 0"):
        Event(lambda: 1.0, "up")
