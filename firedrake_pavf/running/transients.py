"""Stepping over a transient that dies away before the user looks."""

import math

import numpy as np

from ..magnitudes import SMALL
from ..stepping.error.estimator import ErrorEstimator
from ..stepping.steps.step import TakenStep
from ..symbolic.collocation import Tableau


class Transients:
    """Finds what outlasts a transient, of the error and the change in a step of a damped scheme.

    The modes that such a step gets wrong turn by more than the tolerance's `angle` in it. If they
    are decays, they are gone after some multiple of 1 / `angle` steps, and so is their error.

    Attributes
    ----------
    is_passing
        Whether the last step that was accepted went over a transient.
    """

    def __init__(self, estimator: ErrorEstimator, tableau: Tableau, angle: float) -> None:
        self._estimator = estimator
        self._rho_inf = tableau.rho_inf
        self._most_steps = 2 * (tableau.order + 1) / angle
        self.is_passing = False

    def lasting(
        self, step: TakenStep, reach: float, allowed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The norms of the error and the change that are left at `reach` after the step's start.

        None unless the step, which has just been measured, is in a transient. Forced motion keeps
        up the last stage from one half of a step to the next, while a transient loses it.
        """
        estimator = self._estimator
        norm = estimator.norm
        steps = math.floor(min(reach / step.length - 1, self._most_steps))
        first, second = (norm(half.increments[-1]) for half in estimator.halves)
        is_fading = second < (1 if self.is_passing else (1 + self._rho_inf) / 2) * first
        if steps < 1 or not is_fading.any():
            return None
        # What lasts can be far smaller than the errors that the first measurement was allowed.
        error = estimator.error(step, SMALL * allowed, SMALL * allowed)
        change = step.after - step.before
        errors, changes = (
            np.where(is_fading, norm(estimator.left_of(x, step, steps)), norm(x))
            for x in (error, change)
        )
        return errors + self._rho_inf**steps * norm(error), changes
