"""Values for the leaves of a load's formula: its numbers, coordinates and coefficient fields."""

from collections.abc import Iterable

import numpy as np
from firedrake import Constant, Function, SpatialCoordinate, VectorFunctionSpace
from mpi4py import MPI
from ufl.classes import Expr, Indexed, ScalarValue, Zero

from ...backend.vectors import read
from ...symbolic.interval_extension import Bounds
from .semi_discrete import SemiDiscreteSystem

_PLACES = 16  # at which to follow a signal that also varies in space


def is_number(terminal: Expr) -> bool:
    """Whether a terminal has the same value everywhere."""
    if isinstance(terminal, Function):
        return bool(terminal.ufl_element().family() == "Real")
    return isinstance(terminal, Constant)


def mesh_points(system: SemiDiscreteSystem) -> np.ndarray:
    """This rank's vertices and midpoints, a row for each. No finer load could be integrated."""
    mesh = system.space.mesh().unique()
    points = Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(SpatialCoordinate(mesh))
    return read(points).reshape(-1, mesh.geometric_dimension)


def leaf_values(
    system: SemiDiscreteSystem, leaves: Iterable[Expr], points: np.ndarray | None = None
) -> dict[Expr, Bounds]:
    """For each leaf but the clock, a number or a column with a row for each place.

    The places are any `points`, or else a few that are the same on all ranks. A field's values
    span its range, but need not be those at the place.
    """
    others = (leaf for leaf in leaves if leaf != system.time.clock)
    values = {leaf: _samples(system, leaf, seed, points) for seed, leaf in enumerate(others)}
    return {leaf: (value, value) for leaf, value in values.items()}


def _samples(
    system: SemiDiscreteSystem, leaf: Expr, seed: int, points: np.ndarray | None
) -> np.ndarray:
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
    count = _PLACES if points is None else len(points)
    return np.random.default_rng(seed).permutation(np.linspace(low, high, count))[:, None]
