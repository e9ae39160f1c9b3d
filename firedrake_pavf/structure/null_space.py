"""Fields that the equations fix only up to a constant, and that are given zero mean."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from firedrake import DirichletBC, Function, SpatialCoordinate, inner
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from ufl import Form
from ufl.classes import Expr

from .. import roundoff
from ..backend.assembly import Parameters
from ..backend.constants import Constant
from ..backend.vectors import as_function, read, summed
from ..symbolic.entries import field_numbers
from ..symbolic.forms import scaled
from .fields import Fields
from .probes import Probe, constant_fields


class NullSpace(NamedTuple):
    """Constant fields that the equations do not see, with a row for each in the arrays.

    The methods take the vectors of one stage or of several.

    A solver leaves out one node of each field. The others stand for the `centred` field, and their
    equations are `balanced`, which implies the one that is left out.
    """

    comm: MPI.Comm
    ones: np.ndarray  # the constant field
    weights: np.ndarray  # which give the mean
    pins: np.ndarray  # zero but at that node, where it reads off a constant

    def __bool__(self) -> bool:
        return bool(len(self.ones))

    def centred(self, values: np.ndarray) -> np.ndarray:
        """`values` less their mean."""
        return self._without(values, self.weights, self.ones)

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """`load` less a uniform load of the same total."""
        return self._without(load, self.ones, self.weights)

    def pinned(self, values: np.ndarray) -> np.ndarray:
        """`values` less their value at the node that is left out."""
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
        """The null space for vectors of another `size`, to which `move` takes these vectors."""
        arrays = (np.reshape(list(map(move, rows)), (len(rows), size)) for rows in self[1:])
        return NullSpace(self.comm, *arrays)

    def only(self, dofs: np.ndarray) -> "NullSpace":
        """The part of the null space that lies on these degrees of freedom."""
        chosen = summed(self.comm, abs(self.ones) @ dofs) > 0
        return NullSpace(self.comm, *(rows[chosen] for rows in self[1:]))


def floating_entries(probe: Probe, fields: Fields) -> list[int]:
    """The entries of `fields` whose constant a form takes to round-off, beside a rough field."""
    constants = constant_fields(probe.u)
    found = []
    for entry in sorted(fields.entries):
        rough = probe.responses(constants[entry] * probe.noise())
        margins = roundoff.SOLVE * rough - probe.responses(constants[entry])
        if (margins >= 0).any() and not (margins < 0).any():
            found.append(entry)
    return found


def null_space_of(
    entries: Sequence[int], u: Function, product: Form, parameters: Parameters
) -> NullSpace:
    """The constants in these entries of `u`, with means that are taken in the `product`."""
    space = u.function_space()
    size = read(u).size
    ones, weights, pins = np.zeros((3, len(entries), size))
    probe = partial(Probe, u=u, free=np.ones(size, dtype=bool), parameters=parameters)
    for row, entry in enumerate(entries):
        ones[row] = constant_fields(u)[entry]
        weights[row] = probe(product)(ones[row])
        weights[row] /= summed(u.comm, weights[row] @ ones[row])
        # A node near the centre leaves the least round-off. It must have a fair share of the mean.
        shares = weights[row] * ones[row]
        (nodes,) = np.nonzero(shares > max(u.comm.allgather(shares.max(initial=0))) / 2)
        mesh = space[field_numbers(space)[entry]].mesh().unique()
        own = Form([x for x in product.integrals() if x.ufl_domain() is mesh])
        moments = probe(scaled(_squared_radius(mesh), own))(ones[row])
        radii = moments[nodes] / weights[row, nodes]
        if np.argmin(u.comm.allgather(radii.min(initial=np.inf))) == u.comm.rank:
            node = nodes[radii.argmin()]
            pins[row, node] = 1 / ones[row, node]
    return NullSpace(u.comm, ones, weights, pins)


def _squared_radius(mesh: MeshGeometry) -> Expr:
    """The squared distance from the mean of the vertices."""
    points = read(mesh.coordinates).reshape(-1, mesh.geometric_dimension)
    centre = summed(mesh.comm, points.sum(axis=0)) / summed(mesh.comm, len(points))
    offset = SpatialCoordinate(mesh) - Constant(centre)
    return inner(offset, offset)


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
