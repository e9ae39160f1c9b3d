"""When the guard measures and what it reports, on a rotation with a planted mode of period 2."""

import numpy as np
import pytest

from firedrake_pavf.stepping.multistep.guard import STENCIL, Measures, inspect
from firedrake_pavf.stepping.state.memory import GuardState
from firedrake_pavf.stepping.state.scale import Scale

ANGLE = 0.02


def guarded(amplitude, steps, unit=1.0):
    """The step at which a mode of size `amplitude(n)` is reported, if any, and those measured."""
    measured = []

    def level(n):
        mode = (-1) ** n * amplitude(n)
        return unit * np.array([np.cos(ANGLE * n) + mode, np.sin(ANGLE * n)])

    def defects():
        measured.append(n)
        return [unit * np.array([amplitude(n) + amplitude(n - 1), 0])]

    def norms(values):
        return np.array([np.hypot(*values)])

    state = GuardState()
    measures = Measures(norms, defects, lambda: np.zeros(1), Scale(), forced=False, damped=False)
    for n in range(2, steps):
        recent = [level(j) for j in range(max(n + 1 - STENCIL, 0), n + 1)]
        state, parasite = inspect(state, recent, 2, measures, patience=1)
        if parasite:
            return n, measured
    return None, measured


@pytest.mark.parametrize("size", [0, 1e-7, 1e-4])
def test_a_mode_that_does_not_grow_is_left_alone_and_seldom_measured(size):
    reported, measured = guarded(lambda n: size, 2000)
    assert reported is None
    assert len(measured) < 25


@pytest.mark.parametrize("rate", [0.003, 0.03, 0.3])
@pytest.mark.parametrize("unit", [1, 1e-100])
def test_a_growing_mode_is_reported_while_it_is_below_the_second_difference(rate, unit):
    reported, _ = guarded(lambda n: 1e-9 * np.exp(rate * n), 10_000, unit)
    assert ANGLE**2 / 200 < 1e-9 * np.exp(rate * reported) < ANGLE**2


def test_a_visible_mode_is_reported_at_once():
    assert guarded(lambda n: 0.05, 10)[0] == 2
