"""Functions as flat NumPy arrays of the degrees of freedom that this rank owns.

The order is that of the Function's PETSc vector: field after field. In a mixed space, the first
rank owns a field in the Real space.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any

import numpy as np
from finat.ufl import MixedElement, TensorElement, VectorElement
from firedrake import Constant, Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.linalg.blas import ddot, dnrm2
from ufl import AbstractFiniteElement

from .. import roundoff
from .internals import ancestors, dats, halo_expiry, owned_size


def read(function: Function) -> np.ndarray:
    """A copy of the values of a Function, Cofunction or Constant."""
    data = function.dat.data_ro
    if not isinstance(data, tuple):
        return data.flatten()
    if function.comm.rank:
        data = tuple(
            x for x, f in zip(data, function.function_space(), strict=True) if not is_real(f)
        )
    return np.concatenate(data, axis=None) if data else np.empty(0)


def write(function: Function, values: np.ndarray) -> None:
    """Overwrite the values of a Function."""
    data = function.dat.data_wo
    if not isinstance(data, tuple):
        data[...] = values.reshape(data.shape)
        return
    comm = function.comm
    for array, field in zip(data, function.function_space(), strict=True):
        is_shared = comm.size > 1 and is_real(field)
        own = values[: 0 if is_shared and comm.rank else array.size]
        values = values[len(own) :]
        array[...] = (comm.bcast(own) if is_shared else own).reshape(array.shape)


class Writer:
    """`write` for a Function of our own that is written many times a step."""

    def __init__(self, function: Function) -> None:
        self._function = function  # It owns the arrays.
        self._expire_halos = halo_expiry(function) if function.comm.size > 1 else None
        arrays = [dat.data_wo.reshape(-1) for dat in dats(function)]
        self._fields = list(zip(arrays, field_slices(function.function_space()), strict=True))
        self._is_shared = function.comm.size > 1 and has_real(function.function_space())

    def __call__(self, values: np.ndarray) -> None:
        if self._is_shared:
            write(self._function, values)
            return
        for array, field in self._fields:
            array[:] = values[field]
        if self._expire_halos:
            self._expire_halos()


def writer_of(item: Function | Constant) -> Callable[[np.ndarray], None]:
    """A call that overwrites the values of a Function or a Constant."""
    return Writer(item) if isinstance(item, Function) else partial(write, item)


def scalar(constant: Function | Constant) -> float:
    """The value of a Constant or Real function. `float` would take ten times as long."""
    return float(constant.dat.data_ro.item())


def as_function(space: WithGeometry, values: np.ndarray, name: str | None = None) -> Function:
    """A new Function with these values."""
    function = Function(space, name=name)
    write(function, values)
    return function


def open_vector(like: PETSc.Vec) -> tuple[PETSc.Vec, np.ndarray]:
    """A new Vec with its array, for products and solves. Its norm would not notice a write."""
    array = np.zeros(like.getLocalSize())
    return PETSc.Vec().createWithArray(array, like.getSizes(), like.block_size, like.comm), array


def summed(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """The sum of an array over all ranks."""
    result = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds somewhere, so that all ranks can take the same branch."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), op=MPI.LOR)


def shares_values(first: Function, second: Function) -> bool:
    """Whether one Function is the other, or a part of it."""
    pairs = product(dats(first), dats(second))
    shared = any(np.may_share_memory(a.data_ro, b.data_ro) for a, b in pairs)
    return on_any_rank(second.comm, shared)


def added(comm: MPI.Comm, value: float) -> float:
    """The sum of a number over all ranks."""
    return float(value if comm.size == 1 else summed(comm, value))


def norms(comm: MPI.Comm, values: np.ndarray, parts: Sequence[slice | np.ndarray]) -> np.ndarray:
    """The Euclidean norm of each part (a slice or an index array) of a distributed vector."""
    return np.array(lengths(comm, values, parts))


def lengths(comm: MPI.Comm, values: np.ndarray, parts: Sequence[slice | np.ndarray]) -> list[float]:
    """The Euclidean norm of each part, as floats. NumPy is ten times slower on so few numbers."""
    squares = [square(values, part) for part in parts]
    squares = squares if comm.size == 1 else summed(comm, squares).tolist()
    if not squares or (min(squares) > roundoff.TINY and sum(squares) < math.inf):
        return list(map(math.sqrt, squares))
    # This is slower, but squares nothing.
    own = [dnrm2(x) if x.size else 0.0 for x in (values[part] for part in parts)]
    return np.hypot.reduce(comm.allgather(own)).tolist() if comm.size > 1 else own


def square(values: np.ndarray, part: slice | np.ndarray = slice(None)) -> float:
    """The sum of squares on this rank. Unlike NumPy's product, it overflows without a warning."""
    if not isinstance(part, slice):
        values = values[part]
        part = slice(None)
    first, stop, step = part.indices(len(values))
    count = len(range(first, stop, step))
    return ddot(values, values, count, first, step, first, step) if count else 0.0


def worst_ratio(sizes: Iterable[float], bounds: Iterable[float]) -> float:
    """The largest of the quotients, which are not negative. One that is undefined is infinite."""
    worst = 0.0
    for size, bound in zip(sizes, bounds, strict=True):
        ratio = size / bound if bound else size and math.inf
        worst = max(worst, ratio) if ratio == ratio else math.inf
    return worst


def columns(rows: np.ndarray, where: slice | np.ndarray) -> np.ndarray:
    """`rows[:, where]`, which for many indices would take eight times as long."""
    return rows[:, where] if isinstance(where, slice) else rows.take(where, axis=1)


def compact(indices: np.ndarray) -> slice | np.ndarray:
    """A slice if one will do, which spares a copy at every use."""
    if indices.size < 2:
        return slice(int(indices.sum()), int(indices.sum()) + indices.size)
    steps = np.unique(np.diff(indices))
    even = len(steps) == 1 and steps[0] > 0
    return slice(int(indices[0]), int(indices[-1]) + 1, int(steps[0])) if even else indices


def is_mixed(space: WithGeometry) -> bool:
    """Whether `space` is a MixedFunctionSpace, even of one field."""
    return type(space.ufl_element()) is MixedElement


def is_real(field: WithGeometry) -> bool:
    return bool(field.ufl_element().family() == "Real")


def has_real(space: WithGeometry) -> bool:
    return any(map(is_real, space))


def meshes(space: WithGeometry) -> list[MeshGeometry]:
    """The distinct meshes of the fields."""
    return list(dict.fromkeys(field.mesh().unique() for field in space))


def main_mesh(space: WithGeometry) -> MeshGeometry:
    """The mesh of all fields, or else the one that their submeshes were cut from."""
    first, *others = meshes(space)
    return ancestors(first)[-1] if others else first


def field_slices(space: WithGeometry) -> list[slice]:
    """Where each field of a mixed space lies in the array."""
    sizes = (int(space.comm.rank == 0) if is_real(field) else owned_size(field) for field in space)
    ends = accumulate(sizes, initial=0)
    return [slice(start, stop) for start, stop in pairwise(ends)]


@dataclass(frozen=True)
class Component:
    """One copy of an element: a whole field, or one entry of a vector or tensor field."""

    element: AbstractFiniteElement
    dofs: Any  # a slice in a function space; in a solver's layout it may be an array of indices
    values: range  # its place in the flattened value of the function
    mesh: MeshGeometry

    def is_like(self, other: "Component") -> bool:
        """Whether the two have the same basis functions."""
        return self.element == other.element and self.mesh is other.mesh


def components(space: WithGeometry) -> list[Component]:
    """Split a space into its components."""
    found = []
    first_value = 0
    for field, dofs in zip(space, field_slices(space), strict=True):
        element = field.ufl_element()
        copies = 1
        is_symmetric = isinstance(element, TensorElement) and element.symmetry()
        if isinstance(element, VectorElement | TensorElement) and not is_symmetric:
            element = element.sub_elements[0]
            copies = field.block_size
        size = field.value_size // copies
        for copy in range(copies):
            values = range(first_value, first_value + size)
            own = slice(dofs.start + copy, dofs.stop, copies)
            found.append(Component(element, own, values, field.mesh().unique()))
            first_value += size
    return found
