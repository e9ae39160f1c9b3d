"""Fields that the equations fix only up to a constant, and that are given zero mean."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import Constant, DirichletBC, Function, SpatialCoordinate, inner
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl import Form

from ..backend.assembly import Parameters
from ..backend.vectors import as_function, is_real, read, summed
from ..symbolic.entries import shaped
from .fields import Fields
from .probes import Probe, Response, constant_fields, random_generator

_ROUND_OFF = 1e-11  # of the action on a rough field: that on a constant, where cells are small
_OFF_CENTRE = np.array([0.4871, 0.5213, 0.4659])  # of a box, where no two nodes are equally near


class NullSpace(NamedTuple):
    """Each has a row in the arrays, which act on the vectors of one stage or of several.

    A solver leaves out one node of each. The others stand for the `centred` field, and their
    equations are `balanced`, which implies the one that is left out.
    """

    comm: MPI.Comm
    ones: np.ndarray  # the constant field
    weights: np.ndarray  # which give the mean
    pins: np.ndarray  # zero but at that node, where it reads off a constant

    def __bool__(self) -> bool:
        return bool(len(self.ones))

    def centred(self, values: np.ndarray) -> np.ndarray:
        """With zero mean."""
        return self._without(values, self.weights, self.ones)

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """Less a uniform load of the same total."""
        return self._without(load, self.ones, self.weights)

    def pinned(self, values: np.ndarray) -> np.ndarray:
        """With zero at the node that is left out."""
        return self._without(values, self.pins, self.ones)

    def _without(self, values: np.ndarray, measure: np.ndarray, part: np.ndarray) -> np.ndarray:
        if not self:
            return values
        size = self.ones.shape[1]
        rows = values.reshape(-1, size) if size else np.empty((0, 0))
        amounts = rows @ measure.T
        if self.comm.size > 1:  # A rank with no nodes cannot tell how many stages there are.
            amounts = sum(x for x in self.comm.allgather(amounts) if len(x))
        return values - (amounts @ part).reshape(values.shape)

    def moved(self, move: Callable[[np.ndarray], np.ndarray], size: int) -> "NullSpace":
        """For vectors of another size, to which `move` takes ours."""
        arrays = (np.reshape(list(map(move, rows)), (len(rows), size)) for rows in self[1:])
        return NullSpace(self.comm, *arrays)

    def only(self, dofs: np.ndarray) -> "NullSpace":
        """The part of the null space that lies on these degrees of freedom."""
        chosen = summed(self.comm, abs(self.ones) @ dofs) > 0
        return NullSpace(self.comm, *(rows[chosen] for rows in self[1:]))


def floating_entries(response: Response, fields: Fields) -> list[int]:
    """The entries of `fields` whose constant a form takes to round-off."""
    constants = constant_fields(response.u)
    found = []
    rough = random_generator(fields.space).standard_normal(fields.dofs.size)
    for entry in sorted(fields.entries):
        margins = _ROUND_OFF * response(constants[entry] * rough) - response(constants[entry])
        if (margins >= 0).any() and not (margins < 0).any():
            found.append(entry)
    return found


def null_space_of(
    entries: Sequence[int], u: Function, product: Form, parameters: Parameters
) -> NullSpace:
    """Means are taken in the `product`."""
    ones, weights, pins = np.zeros((3, len(entries), read(u).size))
    for row, entry in enumerate(entries):
        ones[row] = constant_fields(u)[entry]
        weights[row] = Probe(product, u, np.ones(ones.shape[1], dtype=bool), parameters)(ones[row])
        weights[row] /= summed(u.comm, weights[row] @ ones[row])
        node = _central(u.function_space(), entry, ones[row])
        pins[row, node] = 1 / ones[row, node]
    return NullSpace(u.comm, ones, weights, pins)


def _central(space: WithGeometry, entry: int, ones: np.ndarray) -> list[int]:
    """One degree of freedom of a constant, if it is on this rank. The ranks do not decide which."""
    comm = space.comm
    mesh = space.mesh().unique()
    points = read(mesh.coordinates).reshape(-1, mesh.geometric_dimension)
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
    distances = Function(space)
    for field, values in zip(distances.subfunctions, Fields((), space).ranges, strict=True):
        if entry in values and not is_real(field.function_space()):
            centre = Function(field.function_space())
            with suppress(NotImplementedError):  # Without interpolation, any node will do.
                _interpolate_distance(centre, entry - values.start, low, high)
            field.assign(centre)
    largest = max(comm.allgather(abs(ones).max(initial=0)))
    (candidates,) = np.nonzero(abs(ones) > largest / 2)
    far = abs(read(distances)[candidates] / ones[candidates])
    nearest = np.argmin(comm.allgather(far.min(initial=np.inf)))
    return [candidates[far.argmin()]] if nearest == comm.rank else []


def _interpolate_distance(field: Function, entry: int, low: np.ndarray, high: np.ndarray) -> None:
    offset = SpatialCoordinate(field.function_space().mesh()) - Constant(
        low + (high - low) * _OFF_CENTRE[: len(low)]
    )
    size = field.function_space().value_size
    field.interpolate(
        shaped([inner(offset, offset) if i == entry else 0 for i in range(size)], field.ufl_shape)
    )


def pin_conditions(null_space: NullSpace, space: WithGeometry) -> list[DirichletBC]:
    """Zero conditions on the nodes that are left out."""
    conditions = []
    for pin in null_space.pins:
        for index, marks in enumerate(as_function(space, pin).subfunctions):
            by_node = marks.dat.data_ro_with_halos.reshape(-1, marks.function_space().block_size)
            for component in np.flatnonzero(summed(space.comm, abs(by_node).sum(axis=0))):
                part = space.sub(index) if len(space) > 1 else space
                part = part.sub(int(component)) if by_node.shape[1] > 1 else part
                conditions.append(_at(np.flatnonzero(by_node[:, component]))(part, 0, ()))
    return conditions


def _at(chosen: np.ndarray) -> type[DirichletBC]:
    class Pinned(DirichletBC):
        @cached_property
        def nodes(self) -> np.ndarray:
            return chosen.astype(np.intc)

    return Pinned
