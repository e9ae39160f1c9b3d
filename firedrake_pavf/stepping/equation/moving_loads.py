"""Keeping a step from passing over a load that moves across the mesh, such as a laser spot."""

import numpy as np
from firedrake import Function, SpatialCoordinate, VectorFunctionSpace
from ufl.classes import Expr

from ...backend.vectors import main_mesh, read, summed
from ...magnitudes import VISIBLE
from ...symbolic.collocation import gauss
from ...symbolic.interval_extension import IntervalExtension
from .semi_discrete import SemiDiscreteSystem
from .signals import HALVINGS, Signals

_SEEN = 4  # the factor by which bounds may exceed the samples, as they do for a smooth load


class MovingLoad:
    """One signal that varies in space, summed over the vertices and midpoints of the mesh.

    No finer load could be integrated.
    """

    def __init__(self, system: SemiDiscreteSystem, signal: Expr, start: float, end: float) -> None:
        """The run goes from `start` to `end`."""
        mesh = main_mesh(system.space)
        nodes = Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(SpatialCoordinate(mesh))
        points = read(nodes).reshape(-1, mesh.geometric_dimension)
        self._comm = system.comm
        self._signal = Signals(system, IntervalExtension([signal]), points)
        (self._first,) = self._signal.values([start])
        self._largest = self._peak(start, end)

    def _peak(self, start: float, end: float) -> float:
        """A large total that the change since the start really reaches, found by bisection."""
        largest = 0.0
        for _ in range(HALVINGS):
            middle = (start + end) / 2
            bounds = self._signal.bounds([start, middle, middle], [middle, end, middle])
            early, late, reached = summed(self._comm, abs(bounds - self._first).max(0).sum((0, 1)))
            largest = max(largest, reached)
            if max(early, late) <= _SEEN * largest:
                break
            start, end = (start, middle) if early >= late else (middle, end)
        return largest

    def is_seen(self, time: float, length: float) -> bool:
        """Whether samples inside a step show about as much as the bounds over it allow."""
        nodes = time + length * gauss(3)[0]
        (low,), (high,) = self._signal.bounds([time, *nodes], [time + length, *nodes])
        samples = low[:, 1:]
        possible = (high - low)[:, 0].sum()
        seen = np.ptp(samples, axis=1).sum()
        present = abs(samples - self._first).min(axis=1).sum()
        excess = summed(self._comm, possible - _SEEN * seen - present)
        return bool(excess <= VISIBLE * self._largest)
