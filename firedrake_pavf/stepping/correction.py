"""Putting a new level back onto the invariants, after a solve that need not keep them."""

import sys

import numpy as np

from .clocked_system import ClockedSystem
from .invariant import Invariant
from .state import Levels
from .step_solver import StepSolver

_EPSILON = sys.float_info.epsilon
_NOISE = 1e-13  # relative errors below this say nothing about the slope
_SECOND_ORDER = 1e-18  # the product of two successive errors, below which a third is round-off


class Correction:
    """Shifts the newest level along δH/δu until the invariant has its old value.

    The slope along that direction changes little from step to step, so as a rule two evaluations of
    the invariant are enough.
    """

    def __init__(self, system: ClockedSystem, invariant: Invariant, solver: StepSolver) -> None:
        self._system, self._invariant, self._solver = system, invariant, solver
        self._slope = 0.0

    def __call__(self, levels: Levels, new: np.ndarray, target: float) -> np.ndarray | None:
        """`new`, which follows `levels`, with integrals such as ∫u right too; None if too far."""
        increment = self._system.linear_invariants.removed_from(new - levels[0])
        older, new = levels[1:], levels[0] + increment
        error = self._invariant([*older, new]) - target
        if abs(error) <= 4 * _EPSILON * abs(target):
            return new
        ascent, reach = self._solver.ascent(increment), self._system.norms(increment)
        furthest = self._invariant.furthest(ascent, reach)
        amount = -error / self._slope if self._slope else 1e-4 * furthest
        if abs(amount) <= furthest > 0:
            trial = new + amount * ascent
            left = self._invariant([*older, trial]) - target
            if self._slope and abs(error) <= _NOISE * abs(target):
                # After many such steps the slope can be far out of date.
                return trial if abs(left) < abs(error) else new
            self._slope = (left - error) / amount
            if abs(left) <= abs(error) / 4:
                trial -= left / self._slope * ascent
                if abs(error * left) <= _SECOND_ORDER * target**2:
                    return trial
                new, error = trial, self._invariant([*older, trial]) - target
                if abs(error) <= _NOISE / 8 * abs(target):
                    return new - error / self._slope * ascent
        window = self._invariant.restored([*older, new], len(older), ascent, target, reach)
        return window[-1] if window else None
