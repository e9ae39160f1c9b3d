"""The choice of dt and the rule for times, on numbers alone."""

import math

import numpy as np
import pytest

from firedrake_pavf.running.step_size import StepSize
from firedrake_pavf.running.steps import plan
from firedrake_pavf.stepping.state.horizon import is_beyond, same_time, time_roundoff


def tries(order, dt, end, natural, solvable=math.inf):
    """The lengths taken and refused, where a step of `natural(t)` has just the allowed error."""
    size, t, taken, refused = StepSize(order), 0.0, [], []
    while t < end:
        ratio = (dt / natural(t)) ** (order + 1) if dt <= solvable else None
        if ratio is not None and ratio <= 1:
            taken.append(dt)
            t, dt = t + dt, size.accepted(dt, dt, ratio)
        else:
            refused.append(dt)
            dt = size.rejected(dt, ratio)
    return np.array(taken), refused


@pytest.mark.parametrize("order", [2, 4, 8])
@pytest.mark.parametrize("first", [1e-9, 1e6])
def test_a_steady_problem_settles_on_one_step(order, first):
    taken, refused = tries(order, first, 100, lambda t: 1)
    assert len(set(taken[-50:])) == 1
    assert 0.6 < taken[-1] < 1
    assert len(taken) + len(refused) < 190


@pytest.mark.parametrize("order", [2, 4, 8])
def test_a_rising_error_is_foreseen(order):
    taken, refused = tries(order, 0.01, 0.999, lambda t: (1 - t) / 30)
    assert len(refused) < len(taken) / 10


def test_failed_solves_are_not_tried_at_every_step():
    taken, refused = tries(2, 1, 100, lambda t: 1e3, solvable=0.5)
    assert len(refused) < len(taken) / 10
    assert taken.mean() > 0.25


def test_a_step_that_a_stop_has_cut_does_not_shorten_the_next():
    assert StepSize(2).accepted(1.0, 1e-9, 1e-3) == 1


@pytest.mark.parametrize("origin", [0, -5, 1e9])
@pytest.mark.parametrize("dt", [0.1, -0.1])
def test_round_off_makes_no_step(origin, dt):
    assert plan(origin, origin + 3 * dt, dt) == (3, 0)
    assert plan(origin, origin, dt) == (0, 0)
    assert plan(origin, origin + 3.5 * dt, dt) == (3, pytest.approx(dt / 2, rel=1e-5))


@pytest.mark.parametrize("time", [1e-9, 0.3, -7e8])
def test_the_sides_of_a_jump_are_not_the_same_time(time):
    assert same_time(math.nextafter(time, math.inf), time)
    assert is_beyond(time + time_roundoff(time), time, 1, level=0)
    assert is_beyond(time - time_roundoff(time), time, -1, level=0)
