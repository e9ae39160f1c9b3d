"""The values on pyadjoint's tape, as arrays."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from firedrake import Cofunction, Constant, Function
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from firedrake.mesh import MeshGeometry
from pyadjoint import AdjFloat, OverloadedType
from pyadjoint.block_variable import BlockVariable

from ..backend.internals import whole_of
from ..backend.vectors import as_function, meshes, on_any_rank, read, write


def holder(item: OverloadedType) -> Function | Constant:
    """The Function or Constant that has the values of something on the tape."""
    return item.coordinates if isinstance(item, MeshGeometry) else item


def on_tape(item: OverloadedType) -> OverloadedType:
    """The reverse."""
    mesh = meshes(item.function_space())[0] if isinstance(item, Function) else None
    return mesh if mesh is not None and mesh.coordinates is item else item


def saved(variable: BlockVariable) -> np.ndarray:
    item = variable.output
    if isinstance(item, MeshGeometry):  # Its `saved_output` would move the mesh.
        return read(item.coordinates if variable.checkpoint is None else variable.checkpoint)
    return numbers(variable.saved_output)


@contextmanager
def holding_values(values: Mapping[Constant | Function, np.ndarray]) -> Iterator[None]:
    """Give Functions and Constants other values for a while."""
    usual = {}
    try:
        for item, value in values.items():
            present = read(item)
            differs = not np.array_equal(value, present)
            if on_any_rank(item.comm, differs) if isinstance(item, Function) else differs:
                usual[item] = present
                write(item, value)
        yield
    finally:
        for item, value in usual.items():
            write(item, value)


def numbers(value: Function | Cofunction | Constant | float) -> np.ndarray:
    return read(value) if hasattr(value, "dat") else np.array([float(value)])


def newest_variable(item: OverloadedType) -> BlockVariable:
    """A part of a mixed Function gets a new one at each use, but changes only with the whole."""
    if (whole := whole_of(item)) is not None:
        return newest_variable(whole)
    return item.block_variable


def like(item: OverloadedType, values: np.ndarray) -> Function | AdjFloat:
    """A new object of the kind of `item`."""
    if isinstance(item, AdjFloat):
        return AdjFloat(values.item())
    if isinstance(holder(item), Function):
        return as_function(holder(item).function_space(), values)
    return type(item)(values.reshape(item.ufl_shape))


def set_checkpoint(variable: BlockVariable, values: np.ndarray) -> None:
    new = like(variable.output, values)
    variable.checkpoint = (
        maybe_disk_checkpoint(new) if isinstance(variable.output, Function) else new
    )


def add_gradient(variable: BlockVariable, name: str, values: np.ndarray) -> None:
    """To its `adj_value` or `hessian_value`. This is several times as fast as Firedrake's `+=`."""
    if (total := getattr(variable, name)) is None:
        setattr(variable, name, total := Cofunction(variable.output.function_space().dual()))
        write(total, values)
    else:
        write(total, read(total) + values)


class Retained:
    """What blocks have read in the last of the tape's timesteps that was replayed.

    A checkpointing schedule drops what a timestep began with just before it takes its adjoint, and
    pyadjoint would then hand out the latest values in their place.
    """

    def __init__(self) -> None:
        self._timestep = -1
        self._checkpoints = dict[BlockVariable, object]()

    def keep(self, variables: Iterable[BlockVariable], timestep: int) -> None:
        if timestep != self._timestep:
            self._timestep = timestep
            self._checkpoints = {}
        self._checkpoints |= {variable: variable.checkpoint for variable in variables}

    def restore(self, variables: Iterable[BlockVariable]) -> None:
        for variable in variables:
            if variable.checkpoint is None:
                variable.checkpoint = self._checkpoints.get(variable)
