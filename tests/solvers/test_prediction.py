"""The first guess of a solve."""

import numpy as np
import pytest
from firedrake import COMM_WORLD

from firedrake_pavf.solvers.driving.prediction import Predictor

MODES = np.random.default_rng(COMM_WORLD.rank).standard_normal((4, 500))


def misses(solutions):
    predictor, found = Predictor(MODES.shape[1], COMM_WORLD), []
    for solution in solutions:
        guess = predictor.guess()
        found.append(np.inf if guess is None else abs(guess - solution).max())
        predictor.record(solution)
    return np.array(found)


def waves(step, slow=0.3):
    return np.array([np.cos(slow * step), np.sin(slow * step), (-1) ** step, 0.97**step]) @ MODES


@pytest.mark.parallel([1, 2])
def test_a_recurrence_is_followed_between_fits_and_found_again_after_a_change():
    found = misses(waves(step, 0.3 if step < 43 else 0.7) for step in range(90))
    assert found[8:43].max() < 1e-10 < found[43]
    assert found[64:].max() < 1e-10


@pytest.mark.parallel([1, 2])
def test_an_old_fit_makes_no_wild_guess_from_a_jump():
    shapes = np.random.default_rng(1).standard_normal((12, MODES.shape[1]))
    # To extrapolate a polynomial of this degree takes weights of several hundred.
    smooth = [np.polynomial.chebyshev.chebval(step / 20 - 1, shapes) for step in range(40)]
    solutions = [x + 5 * MODES[0] * (step > 24) for step, x in enumerate(smooth)]
    assert misses(solutions)[1:].max() < 11 * abs(np.array(solutions)).max()
