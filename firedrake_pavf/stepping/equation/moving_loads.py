"""Keeping a step from passing over a load that moves across the mesh, such as a laser spot."""

from collections.abc import Sequence

import numpy as np
from ufl.classes import Expr

from ...backend.vectors import summed
from ...symbolic.collocation import gauss
from ...symbolic.interval_extension import IntervalExtension
from .places import leaf_values, mesh_points
from .semi_discrete import SemiDiscreteSystem

_SEEN = 4  # the factor by which bounds may exceed the samples, as they do for a smooth load
_HIDDEN = 1e-2  # of the largest load in the run, which is always let through
_HALVINGS = 53  # exhaust the digits of a time
_FINITE = 1e200  # values are clipped here, so that their sums do not overflow


class MovingLoad:
    """One signal that varies in space, summed over all points of the mesh."""

    def __init__(
        self, system: SemiDiscreteSystem, signal: Expr, points: np.ndarray, start: float, end: float
    ) -> None:
        self._system = system
        self._extension = IntervalExtension([signal])
        self._leaves = leaf_values(system, self._extension.leaves, points)
        self._count = len(points)
        self._first = self._bounds([start], [start])[0]
        self._largest = self._peak(start, end)

    def _bounds(self, first: Sequence[float], second: Sequence[float]) -> np.ndarray:
        """The lower and upper bounds between these times, by point and interval."""
        times = np.minimum(first, second), np.maximum(first, second)
        found = np.empty((2, self._count, len(first)))
        ((found[0], found[1]),) = self._extension({**self._leaves, self._system.time.clock: times})
        return np.nan_to_num(found).clip(-_FINITE, _FINITE)

    def _peak(self, start: float, end: float) -> float:
        """A large total that the change since the start really reaches, found by bisection."""
        largest = 0.0
        for _ in range(_HALVINGS):
            middle = (start + end) / 2
            bounds = self._bounds([start, middle, middle], [middle, end, middle])
            early, late, reached = summed(
                self._system.comm, abs(bounds - self._first).max(0).sum(0)
            )
            largest = max(largest, reached)
            if max(early, late) <= _SEEN * largest:
                break
            start, end = (start, middle) if early >= late else (middle, end)
        return largest

    def is_seen(self, time: float, length: float) -> bool:
        """Whether samples inside a step show about as much as the bounds over it allow."""
        nodes = time + length * gauss(3)[0]
        low, high = self._bounds([time, *nodes], [time + length, *nodes])
        samples = low[:, 1:]
        possible = (high - low)[:, 0].sum()
        seen = np.ptp(samples, axis=1).sum()
        present = abs(samples - self._first).min(axis=1).sum()
        possible, seen, present = summed(self._system.comm, [possible, seen, present])
        return bool(possible <= _SEEN * seen + present + _HIDDEN * self._largest)


def moving_loads(
    system: SemiDiscreteSystem, signals: Sequence[Expr], start: float, end: float
) -> list[MovingLoad]:
    """One for each signal that varies in space, in a run between these times."""
    points = mesh_points(system) if signals else np.empty(0)
    return [MovingLoad(system, signal, points, start, end) for signal in signals]
