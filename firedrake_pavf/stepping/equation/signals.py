"""Bounds and values of scalar formulas in t, at some places of the mesh."""

import sys

import numpy as np
import ufl
from firedrake import Constant, Function, SpatialCoordinate
from mpi4py import MPI
from numpy.typing import ArrayLike
from ufl.classes import Expr, Indexed, ScalarValue, Zero

from ...backend.vectors import read
from ...symbolic.forms import depends_on, integrands
from ...symbolic.interval_extension import IntervalExtension
from .semi_discrete import SemiDiscreteSystem

SAMPLES = 16  # of a signal: in an interval of time, and in space if it varies there
FINITE = 1e200  # bounds are clipped here, so that their sums do not overflow
HALVINGS = sys.float_info.mant_dig  # exhaust the digits of a time


def is_number(terminal: Expr) -> bool:
    """Whether a terminal has the same value everywhere."""
    if isinstance(terminal, Function):
        return bool(terminal.ufl_element().family() == "Real")
    return isinstance(terminal, Constant)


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
        others = (leaf for leaf in extension.leaves if leaf != self._clock)
        values = {leaf: _samples(system, leaf, seed, points) for seed, leaf in enumerate(others)}
        self._leaves = {leaf: (value, value) for leaf, value in values.items()}
        self._places = (
            max(map(np.size, values.values()), default=1) if points is None else len(points)
        )

    def bounds(self, first: ArrayLike, second: ArrayLike) -> np.ndarray:
        """The lower and upper bounds between these times, by signal, place and interval."""
        times = np.minimum(first, second), np.maximum(first, second)
        pairs = self._extension({**self._leaves, self._clock: times})
        found = np.empty((2, len(pairs), self._places, times[0].shape[-1]))
        for i, pair in enumerate(pairs):
            found[0, i], found[1, i] = pair
        found[np.isnan(found)] = 0
        return found.clip(-FINITE, FINITE)

    def values(self, times: ArrayLike) -> np.ndarray:
        """By signal, place and time."""
        return self.bounds(times, times)[0]


def timed_expressions(system: SemiDiscreteSystem) -> list[Expr]:
    """The integrands and Dirichlet data that depend on the time, in terms of the system's clock."""
    forms = system.forms
    clock = system.time.clock
    whole = (forms.H, forms.operator, forms.mass, forms.source)
    written = [x for form in whole for x in integrands(form)]
    written += [ufl.replace(g, {system.time.t: clock}) for g in system.boundary.expressions]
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
        whole = system.space.mesh().unique().coordinates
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
