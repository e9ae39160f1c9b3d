"""Any field as Functions that Firedrake can write for ParaView."""

import numpy as np
from firedrake import Constant, Function, assemble
from firedrake.mesh import MeshGeometry
from ufl import AbstractFiniteElement

from ..backend.discontinuous import (
    depends_on_geometry,
    discontinuous_space,
    has_only_moments,
    moments,
    nodal_values,
)
from ..backend.vectors import as_function, is_real, read


def viewable_parts(field: Function) -> list[tuple[str, Function]]:
    """The field with its name or, if VTK has no type of its shape, each of its entries."""
    shape = field.ufl_shape
    element = field.ufl_element()
    name = field.name()
    if is_real(field):
        constant = Function(discontinuous_space(field.function_space().mesh().unique(), 0, shape))
        return [(name, constant.assign(field))]
    is_whole = len(shape) <= 2 and max(shape, default=1) <= 3
    if is_whole and not (has_only_moments(element) or depends_on_geometry(element)):
        return [(name, field)]
    parts = {name: field} if is_whole else {f"{name}{list(i)}": field[i] for i in np.ndindex(shape)}
    mesh = field.function_space().mesh().unique()
    return [(label, _discontinuous(part, element, mesh)) for label, part in parts.items()]


def _discontinuous(part: Function, element: AbstractFiniteElement, mesh: MeshGeometry) -> Function:
    """The interpolant of `part` or, if it has no values at points, its mean in each cell."""
    takes_means = has_only_moments(element)
    degree = 0 if takes_means else int(np.max(element.embedded_superdegree))
    space = discontinuous_space(mesh, degree, part.ufl_shape)
    if not takes_means:
        return assemble(nodal_values(part, element, space))
    ones = Constant(np.ones(part.ufl_shape))
    totals, sizes = (read(assemble(moments(f, element, space))) for f in (part, ones))
    return as_function(space, totals / sizes)
