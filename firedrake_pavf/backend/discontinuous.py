"""Carrying any element into a discontinuous Lagrange space.

Quadrature and trace elements have no values at the nodes of that space, only moments.
"""

import numpy as np
from finat.element_factory import create_element
from finat.physically_mapped import NeedsCoordinateMappingElement
from finat.ufl import FiniteElement, TensorElement, VectorElement
from firedrake import (
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    dS,
    ds,
    ds_b,
    dS_h,
    ds_t,
    dS_v,
    ds_v,
    dx,
    inner,
    interpolate,
    sign,
)
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from ufl import AbstractFiniteElement, Form, Interpolate
from ufl.classes import Expr

from .internals import element_parts

QUADRATURE = ("Quadrature", "Boundary Quadrature")
_ON_FACETS = ("HDiv Trace", "Boundary Quadrature")


def discontinuous_element(mesh: MeshGeometry, degree: int) -> FiniteElement:
    cell = mesh.ufl_cell()
    return FiniteElement("DG" if cell.is_simplex else "DQ", cell, degree, variant="spectral")


def discontinuous_space(mesh: MeshGeometry, degree: int, shape: tuple[int, ...]) -> WithGeometry:
    element = discontinuous_element(mesh, degree)
    if len(shape) == 1:
        element = VectorElement(element, dim=shape[0])
    elif shape:
        element = TensorElement(element, shape=shape)
    return FunctionSpace(mesh, element)


def leaves(element: AbstractFiniteElement) -> list[AbstractFiniteElement]:
    """The simple elements that `element` is built from."""
    if type(element) is FiniteElement:
        return [element]
    return [leaf for part in element_parts(element) for leaf in leaves(part)]


def lives_on_facets(element: AbstractFiniteElement) -> bool:
    return any(leaf.family() in _ON_FACETS for leaf in leaves(element))


def has_only_moments(element: AbstractFiniteElement) -> bool:
    return lives_on_facets(element) or any(e.family() in QUADRATURE for e in leaves(element))


def depends_on_geometry(element: AbstractFiniteElement) -> bool:
    """Whether the basis differs from cell to cell by more than a pullback, as Hermite's does."""
    parts = map(create_element, leaves(element))
    return any(isinstance(part, NeedsCoordinateMappingElement) for part in parts)


def nodal_values(field: Expr, element: AbstractFiniteElement, space: WithGeometry) -> Interpolate:
    """The symbolic interpolant in `space` of `field`, which is made of `element`."""
    if depends_on_geometry(element):
        # Firedrake overlooks this in a vector, product or sum of such elements, and passes its
        # kernel no coordinates. A factor of exactly 1 asks for them.
        field = sign(1 + abs(SpatialCoordinate(space.mesh())[0])) * field
    return interpolate(field, space)


def moments(field: Expr, element: AbstractFiniteElement, space: WithGeometry) -> Form:
    """The integrals of `field` against the basis of `space`, over the places that `element` has."""
    rule = next((leaf for leaf in leaves(element) if leaf.family() in QUADRATURE), None)
    degrees = (int(np.max(e.degree())) for e in (element, space.ufl_element()))
    options = {"degree": 2 * max(degrees)}
    if rule is not None:
        options = {"degree": rule.degree(), "scheme": rule.quadrature_scheme()}
    product = inner(field, TestFunction(space))
    if not lives_on_facets(element):
        return product * dx(**options)
    outer = [ds_v, ds_b, ds_t] if space.extruded else [ds]
    between = [dS_v, dS_h] if space.extruded else [dS]
    terms = [product * measure(**options) for measure in outer]
    return sum(terms + [(product("+") + product("-")) * m(**options) for m in between])
