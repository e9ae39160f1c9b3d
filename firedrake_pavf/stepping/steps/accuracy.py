"""How large an error a solve may leave, judged from the error of the time step."""

import sys
from collections.abc import Callable

import numpy as np

from ...symbolic.collocation import error_constant, stage_scale

_SHARE = 0.3  # of the step's own error


class AllowedError:
    """Estimates the local error of a scheme with s stages as cₛ |dt²ˢ⁺¹ u⁽²ˢ⁺¹⁾|, field by field.

    The stages give the first s derivatives, and differences of the last stage from step to step
    the others. Those that are not yet known are extrapolated, which errs on the small side.
    """

    def __init__(self, stages: int, norms: Callable[[np.ndarray], np.ndarray]) -> None:
        self._stages, self._norms, self._constant = stages, norms, error_constant(stages)
        self._scales = list(map(stage_scale, range(stages)))
        self.reset()

    def reset(self) -> None:
        """Ask for round-off until there is a step to judge by."""
        self.norms: np.ndarray | None = None
        self._differences: list[np.ndarray] = []
        self._steps = 0

    def record(self, state: np.ndarray, stages: np.ndarray, follows: bool) -> None:
        """Take in a step from `state`, whose rows of `stages` are per step of dt."""
        s, sizes = self._stages, self._norms(state)
        table = [stages[-1] / self._scales[-1]]
        for old in self._differences[: s + 1] if follows else ():
            table.append(table[-1] - old)
        self._differences, self._steps = table, self._steps + 1
        if self.norms is not None and self._steps > s + 2 > len(table):
            return  # After a restart, the estimate from before it is the better one.
        highest = self._norms(table[-1])
        if len(table) > 1:
            lower = self._norms(table[-2])
        else:
            lower = self._norms(stages[-2]) / self._scales[-2] if s > 1 else sizes
        ratio = highest / np.maximum(lower, highest / 2 + sys.float_info.min)
        # A field that passes through zero looks faster than it is.
        error = self._constant * highest * ratio.min() ** (s + 2 - len(table))
        # The phase error of a mode cannot exceed its amplitude, but errors of solves go on adding
        # up. So they get less once the modes that the estimate sees have lost their phase.
        slip = self._constant * (2 * np.arcsin(ratio / 2)) ** (2 * s + 1)
        round_off = sys.float_info.epsilon * sizes + sys.float_info.min
        self.norms = np.maximum(_SHARE * error / np.maximum(self._steps * slip, 1), round_off)
