"""Guessing the error of a step from the last few, at the cost of some norms.

At order p that error is c |dtᵖ⁺¹ u⁽ᵖ⁺¹⁾|. The last of s stages gives derivative s, its differences
from step to step give more, and those that are still lacking are extrapolated.
"""

import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...symbolic.collocation import Tableau, stage_scale

STEPS = 3  # that `indicated_error` needs: the fewest that give the error at order 2
_SHARE = 0.25  # of the step's own error; 0.3 adds a tenth to the global error of very rough data
_TINY = sys.float_info.min
Norms = Callable[[np.ndarray], np.ndarray]


class Differences(NamedTuple):
    """The rows are dtʲ u⁽ʲ⁾ from j = s on, and dt is the first of the latest steps' `lengths`."""

    rows: Sequence[np.ndarray] = ()
    lengths: Sequence[float] = ()

    def after(self, stages: np.ndarray, dt: float, depth: int = STEPS) -> "Differences":
        """With one more step, and at most `depth` rows."""
        s = len(stages)
        lengths = (dt, *self.lengths[: depth - 1])
        rows = [stages[-1] / stage_scale(s - 1)]
        for j, old in enumerate(self.rows[: depth - 1]):
            gap = (sum(lengths[: j + 1]) + sum(lengths[1 : j + 2])) / (2 * dt * (j + 1))
            stretch = (dt / lengths[1]) ** (s + j)
            rows.append(rows[-1] - old if gap == stretch == 1 else (rows[-1] - stretch * old) / gap)
        return Differences(rows, lengths)

    def indicated_error(self, tableau: Tableau, norms: Norms) -> np.ndarray:
        """For each field. It follows the true error, but can miss it by a large factor."""
        needed = tableau.order + 1 - tableau.count
        known = min(needed, STEPS - 1)
        error = tableau.error_constant * (highest := norms(self.rows[known]))
        if known == needed:
            return error
        lowest = np.maximum(norms(self.rows[0]), highest / 4 + _TINY)
        return error * math.sqrt((highest / lowest).max()) ** (needed - known)


class AllowedError:
    """The `norms` that a solve may leave, which err on the small side. None asks for round-off."""

    def __init__(
        self, norms: Callable[[np.ndarray], list[float]], tableau: Tableau, levels: int
    ) -> None:
        self._tableau = tableau
        self._norms = norms
        # What a solve leaves also feeds the parasitic modes of a scheme with several `levels`.
        self._share = _SHARE / levels**2
        self.reset()

    def reset(self) -> None:
        self.norms: list[float] | None = None
        self._differences = Differences()
        self._steps = 0

    def after(self, follows: bool) -> list[float] | None:
        """The `norms` for a step that `follows` the last, or does not.

        A first step says nothing of the second if damping has come between, or acted in it: its
        stages are then full of modes that have gone.
        """
        return None if self._steps == 1 and (self._tableau.damping or not follows) else self.norms

    def record(self, state: np.ndarray, stages: np.ndarray, follows: bool) -> None:
        """Take in a step from `state`, whose rows of `stages` are per step of dt."""
        s = len(stages)
        order = self._tableau.order
        constant = self._tableau.error_constant
        depth = order + 2 - s
        sizes = self._norms(state)
        self._differences = (self._differences if follows else Differences()).after(
            stages, 1, depth
        )
        rows = self._differences.rows
        self._steps = self._steps + 1
        if self.norms is not None and self._steps > depth > len(rows):
            return  # After a restart, the estimate from before it is the better one.
        highest = self._norms(rows[-1])
        if self._tableau.damping:
            # Each difference at most doubles a mode that lasts. Any more is of one that has gone.
            latest = self._norms(rows[0])
            highest = [
                min(x, 2 ** (len(rows) - 1) * y) for x, y in zip(highest, latest, strict=True)
            ]
        if len(rows) > 1:
            lower = self._norms(rows[-2])
        else:
            lower = self._norms(stages[-2] / stage_scale(s - 2)) if s > 1 else sizes
        ratios = [x / max(y, x / 2 + _TINY) for x, y in zip(highest, lower, strict=True)]
        # A field that passes through zero looks faster than it is.
        share = self._share * constant * min(ratios) ** (depth - len(rows))
        self.norms = []
        for derivative, ratio, size in zip(highest, ratios, sizes, strict=True):
            # The phase error of a mode cannot exceed its amplitude, but errors of solves add up.
            # So they get less once the modes that the estimate sees have lost their phase.
            slip = constant * (2 * math.asin(ratio / 2)) ** (order + 1)
            round_off = sys.float_info.epsilon * size + _TINY
            self.norms.append(max(share * derivative / max(self._steps * slip, 1), round_off))
