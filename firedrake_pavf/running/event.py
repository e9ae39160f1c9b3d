"""Ending a run where a function changes sign."""

import math
from collections.abc import Callable
from contextlib import closing

import numpy as np
from scipy.optimize import brentq

from .side_steps import Move
from .steps import Steps
from .trajectory import Trajectory

_PRECISION = 1e-11  # of a step: below the error of any run, and a few iterations from any other


class Event:
    """The change of sign of `function`, which reads u and t."""

    def __init__(self, trajectory: Trajectory, function: Callable[[], float]) -> None:
        self._trajectory, self._function = trajectory, function
        self._value()  # Any error in it comes before a file is replaced.

    def _value(self) -> float:
        found = self._function()
        value = 2 * float(found) - 1 if isinstance(found, bool | np.bool_) else float(found)
        comm = self._trajectory.comm
        value = comm.bcast(value) if comm.size > 1 else value
        if math.isnan(value):
            raise ValueError(f"until is NaN at t = {float(self._trajectory.t):.12g}. Check it.")
        return value

    def ending(self, steps: Steps, has_callback: bool) -> Steps:
        """`steps`, cut short at the event. A zero at the start is none."""
        before = self._value()
        with closing(steps):
            for finished in steps:
                after = self._value()
                if _has_crossed(before, after):
                    self._locate(before, after)
                    yield True
                    return
                yield finished
                before = self._value() if has_callback else after
                if _has_crossed(after, before):
                    return

    def _locate(self, before: float, after: float) -> None:
        """End the last step just past the zero, so that a further run does not find it again."""
        trajectory = self._trajectory
        assert trajectory.move
        start, length = trajectory.move.step.time, trajectory.move.step.length
        beyond: list[tuple[float, Move]] = []

        def value(share: float) -> float:
            time = start + share * length
            if share == 1 or time == start:
                return after if share == 1 else before
            move = trajectory.side_step(time)
            with trajectory.showing(move.after):
                found = self._value()
            if _has_crossed(before, found) and not (beyond and beyond[0][0] < share):
                beyond[:] = [(share, move)]
            return found

        brentq(value, 0, 1, xtol=_PRECISION, disp=False)
        if beyond:
            trajectory.cut_short(beyond[0][1])


def _has_crossed(before: float, after: float) -> bool:
    return before > 0 >= after or before < 0 <= after
