"""The space in which a step is solved: one copy of V for δ, and perhaps a second for μ."""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    MixedFunctionSpace,
    VectorFunctionSpace,
    as_tensor,
)
from ufl.classes import Expr

from ..vectors import components, field_slices


class Layout:
    """`copies` copies of V as one space.

    If `interleave` is set and all components share a scalar element, they form one vector
    space. Its matrices can be stored by blocks, which halves the time of a triangular solve.
    """

    def __init__(self, V: Any, copies: int, free: np.ndarray, interleave: bool) -> None:
        self._V, self.copies = V, copies
        parts, size = components(V), free.size
        mesh = V.mesh().unique()
        # places[c][i] is where degree of freedom i of copy c lies in the solver's vector.
        self.places: list[Any] = [slice(c * size, (c + 1) * size) for c in range(copies)]
        uniform = all(p.element == parts[0].element and len(p.values) == 1 for p in parts)
        if copies == 1 and len(V) == 1:
            self.space = V
        elif interleave and uniform and parts[0].element.reference_value_shape == ():
            width = copies * len(parts)
            self.space = VectorFunctionSpace(mesh, parts[0].element, dim=width)
            first = np.empty(size, dtype=np.intp)
            for index, part in enumerate(parts):
                first[part.dofs] = np.arange(index, copies * size, width)
            self.places = [first + c * len(parts) for c in range(copies)]
        else:
            # Unnamed, so that fieldsplit numbers the fields.
            fields = [FunctionSpace(mesh, field.ufl_element()) for field in V]
            self.space = MixedFunctionSpace(fields * copies)
        self.size = copies * size
        self.constrained = np.flatnonzero(self.gather([~free] * copies))

    @cached_property
    def fields(self) -> list[np.ndarray]:
        """The indices of each field of each copy."""
        indices = np.arange(self.size)
        return [indices[place][field] for place in self.places for field in field_slices(self._V)]

    def gather(self, arrays: list[np.ndarray]) -> np.ndarray:
        """One array for each copy, as a vector of the whole space."""
        result = np.empty(self.size)
        for place, array in zip(self.places, arrays, strict=True):
            result[place] = array
        return result

    def split(self, z: Expr) -> list[Expr]:
        """A function or argument of the whole space, as one expression for each copy."""
        if self.space is self._V:
            return [z]
        flat = np.fromiter((z[i] for i in range(z.ufl_shape[0])), dtype=object)
        shaped = flat.reshape(self.copies, *self._V.value_shape).tolist()
        return [as_tensor(copy) if isinstance(copy, list) else copy for copy in shaped]

    def homogeneous(self, bcs: tuple[DirichletBC, ...]) -> list[DirichletBC]:
        """Zero conditions on the same nodes of each copy. Not for an interleaved space."""
        result = []
        for copy in range(self.copies):
            for bc in bcs:
                given = bc.function_space()
                field = given if given.component is None else given.parent
                space = self.space
                if len(space) > 1:
                    space = space.sub(copy * len(self._V) + (field.index or 0))
                if given.component is not None:
                    space = space.sub(given.component)
                result.append(DirichletBC(space, 0, bc.sub_domain))
        return result

    def function(self) -> Function:
        """A new Function in the whole space."""
        return Function(self.space)
