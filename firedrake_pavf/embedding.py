"""Storing any finite element function exactly, as nodal values.

`CheckpointFile` stores Lagrange functions as they are. It passes other elements through a
discontinuous space, which loses digits on curved cells and to solver tolerances.
"""

from typing import Any

import numpy as np
from firedrake import Function, Projector

from .internals import discontinuous_embedding
from .vectors import norms, read, write

_NODAL_FAMILIES = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
_ROUGH_SOLVE = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8}


def storage_space(space: Any) -> Any:
    """The space in which a function from `space` is stored."""
    nodal = space.ufl_element().family() in _NODAL_FAMILIES
    return space if nodal else discontinuous_embedding(space)


def embed(field: Function) -> Function:
    """`field` in its storage space."""
    space = storage_space(field.function_space())
    return field if space == field.function_space() else Function(space).interpolate(field)


def recover(stored: np.ndarray, space: Any) -> np.ndarray:
    """Invert `embed`, by projecting what is still missing until only round-off is."""
    if storage_space(space) == space:
        return stored
    field, correction, missing = Function(space), Function(space), Function(storage_space(space))
    projector = Projector(missing, correction, solver_parameters=_ROUGH_SOLVE)
    previous = np.inf
    while True:
        remainder = stored - read(embed(field))
        (size,) = norms(space.comm, remainder, [slice(None)])
        if not 0 < size < 0.9 * previous:
            return read(field)
        write(missing, remainder / size)
        projector.project()
        write(field, read(field) + size * read(correction))
        previous = size
