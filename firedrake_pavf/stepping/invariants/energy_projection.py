"""Putting a new level back onto the invariants, after a solve that need not keep them."""

import numpy as np

from ..manifold.manifold import Manifold
from ..state.run_state import Levels
from ..state.trace import Combined
from ..steps.step import Step
from .invariant import Invariant

_DIFFERENCE = Combined([1, -1])
_ROUND_OFF = 8e-15  # of the invariant: less than exact solves leave, and not worth a shift


class EnergyProjection:
    """Shifts the newest level along δH/δu until the invariant has its old value.

    The slope along that direction changes little from step to step, so as a rule two evaluations of
    the invariant are enough, and one if the solve was all but exact.
    """

    def __init__(self, manifold: Manifold, invariant: Invariant, solver: Step) -> None:
        self._manifold = manifold
        system = manifold.system
        self._system = system
        self._invariant = invariant
        self._solver = solver
        self._slope = 0.0

    def __call__(self, levels: Levels, new: np.ndarray, target: float) -> np.ndarray | None:
        """`new`, which follows `levels`, with integrals such as ∫u right too; None if too far."""
        increment = self._system.properties.linear_invariants.removed_from(new - levels[0])
        window = [*levels[1:], self._manifold.trace.corrected(levels[0] + increment, new)]
        error = self._invariant(window) - target
        if abs(error) <= _ROUND_OFF * abs(target):
            return window[-1]
        self._manifold.trace.note(increment, _DIFFERENCE, new, levels[0])
        ascent = self._solver.ascent(increment)
        reach = self._system.norms(increment)
        restored, self._slope = self._invariant.secant(
            window, len(window) - 1, ascent, target, reach, self._slope, error
        )
        return restored[-1] if restored else None
