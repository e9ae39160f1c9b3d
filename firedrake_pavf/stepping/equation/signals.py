"""Bounds and values of scalar formulas in t, at some places of the mesh."""

import math
import sys

import numpy as np
import ufl
from firedrake import Function, SpatialCoordinate
from mpi4py import MPI
from numpy.typing import ArrayLike
from ufl.classes import Expr, Indexed, ScalarValue, Zero

from ...backend.vectors import main_mesh, read, summed
from ...symbolic.forms import depends_on, followers, integrands
from ...symbolic.interval_extension import Bounds, IntervalExtension
from ..state.horizon import Horizon
from .numbers import is_number
from .semi_discrete import SemiDiscreteSystem

SAMPLES = 16  # of a signal: in an interval of time, and in space if it varies there
FINITE = 1e200  # bounds are clipped here, so that their sums do not overflow
HALVINGS = sys.float_info.mant_dig  # exhaust the digits of a time


class Signals:
    """The formulas of an `extension`, with the coefficients as they were when this was made.

    The places are any `points`, or else a few that are the same on all ranks. A field's values
    span its range, but need not be those at the place.
    """

    def __init__(
        self,
        system: SemiDiscreteSystem,
        extension: IntervalExtension,
        points: np.ndarray | None = None,
    ) -> None:
        self._extension = extension
        self._clock = system.time.clock
        self._time = system.time
        timed = [leaf for leaf in extension.leaves if followers(leaf)]
        self._tabulated = {leaf: _Tabulated(leaf) for leaf in timed}
        others = (leaf for leaf in extension.leaves if leaf != self._clock and leaf not in timed)
        values = {leaf: _samples(system, leaf, seed, points) for seed, leaf in enumerate(others)}
        self._leaves = {leaf: (value, value) for leaf, value in values.items()}
        sizes = [*map(np.size, values.values()), *(x.places for x in self._tabulated.values())]
        self._places = max(sizes, default=1) if points is None else len(points)

    def bounds(self, first: ArrayLike, second: ArrayLike) -> np.ndarray:
        """The lower and upper bounds between these times, by signal, place and interval."""
        times = np.minimum(first, second), np.maximum(first, second)
        sampled = {
            leaf: table.bounds(*times, self._time.horizon, self._places)
            for leaf, table in self._tabulated.items()
        }
        pairs = self._extension({**self._leaves, **sampled, self._clock: times})
        found = np.empty((2, len(pairs), self._places, times[0].shape[-1]))
        for i, pair in enumerate(pairs):
            found[0, i], found[1, i] = pair
        found[np.isnan(found)] = 0
        return found.clip(-FINITE, FINITE)

    def values(self, times: ArrayLike) -> np.ndarray:
        """By signal, place and time."""
        return self.bounds(times, times)[0]


class _Tabulated:
    """A leaf that is prescribed, and so is known only where it is sampled.

    A field has four values, which do not depend on the ranks: its mean, root mean square, least
    and largest. No sample is taken outside the run.
    """

    def __init__(self, leaf: Expr) -> None:
        (self._follower,) = followers(leaf)
        self._is_number = is_number(self._follower)
        is_entry = isinstance(leaf, Indexed) and leaf.ufl_operands[0] is self._follower
        self._entry = tuple(map(int, leaf.ufl_operands[1])) if is_entry else ()
        self.places = 1 if self._is_number else SAMPLES
        self._horizon = Horizon()
        self._times = np.empty(0)
        self._values = self._at(self._times)

    def bounds(self, first: np.ndarray, last: np.ndarray, horizon: Horizon, places: int) -> Bounds:
        """The range of the samples at both ends of each interval, and of the run's between."""
        if horizon is not self._horizon:
            self._horizon = horizon
            count = 0 if math.isnan(horizon.end) else SAMPLES**2 + 1
            self._times = np.linspace(min(horizon), max(horizon), count)
            self._values = self._at(self._times)
        times, where = np.unique([first, last], return_inverse=True)
        times = times.clip(*self._times[[0, -1]]) if self._times.size else times
        ends = self._at(times)[where.reshape(2, -1)]
        low = ends.min(axis=0)
        high = ends.max(axis=0)
        inside = np.searchsorted(self._times, first, "right"), np.searchsorted(self._times, last)
        for i, (start, stop) in enumerate(zip(*inside, strict=True)):
            if start < stop:
                low[i] = np.minimum(low[i], self._values[start:stop].min(axis=0))
                high[i] = np.maximum(high[i], self._values[start:stop].max(axis=0))
        rows = np.arange(places) % low.shape[1]
        return low.T[rows], high.T[rows]

    def _at(self, times: np.ndarray) -> np.ndarray:
        return np.array([self._summary(self._follower.at(time)) for time in times.tolist()])

    def _summary(self, values: np.ndarray) -> list[float]:
        field: Function = self._follower
        if self._is_number:
            return [values.reshape(field.ufl_shape)[self._entry]]
        count, whole, squares = summed(field.comm, [values.size, values.sum(), values @ values])
        least = field.comm.allreduce(values.min(initial=np.inf), MPI.MIN)
        largest = field.comm.allreduce(values.max(initial=-np.inf), MPI.MAX)
        return [whole / count, math.sqrt(squares / count), least, largest]


def timed_expressions(system: SemiDiscreteSystem) -> list[Expr]:
    """The integrands and Dirichlet data that depend on the time, in terms of the system's clock."""
    forms = system.forms
    clock = system.time.clock
    whole = (forms.H, forms.operator, forms.mass, forms.source, forms.definitions)
    written = [x for form in whole for x in integrands(form)]
    written += [ufl.replace(g, {system.time.t: clock}) for g in system.data]
    return [x for x in written if depends_on(x, clock)]


def _samples(
    system: SemiDiscreteSystem, leaf: Expr, seed: int, points: np.ndarray | None
) -> np.ndarray:
    """A number, or a column with a row for each place."""
    if isinstance(leaf, ScalarValue | Zero):
        return np.array(float(leaf))
    whole, indices = leaf.ufl_operands if isinstance(leaf, Indexed) else (leaf, ())
    at = tuple(map(int, indices))
    if is_number(whole):
        return np.array(read(whole).reshape(whole.ufl_shape)[at])
    if isinstance(whole, SpatialCoordinate):
        if points is not None:
            return points[:, at]
        whole = main_mesh(system.space).coordinates
    # For all that has no values to read, such as u or a normal.
    low = 0.5
    high = 1.5
    if isinstance(whole, Function) and whole is not system.u:
        data = read(whole)
        if len(at) == 1 and whole.function_space().block_size == whole.ufl_shape[0]:
            data = data[at[0] :: whole.ufl_shape[0]]
        low = whole.comm.allreduce(data.min(initial=np.inf), MPI.MIN)
        high = whole.comm.allreduce(data.max(initial=-np.inf), MPI.MAX)
    count = SAMPLES if points is None else len(points)
    return np.random.default_rng(seed).permutation(np.linspace(low, high, count))[:, None]
