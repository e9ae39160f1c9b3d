"""What a checkpoint needs to know about a finite element."""

from finat.ufl import (
    FiniteElement,
    RestrictedElement,
    TensorElement,
    VectorElement,
    WithMapping,
)
from ufl import AbstractFiniteElement

from ..backend.discontinuous import QUADRATURE
from ..backend.internals import element_parts

_CONTINUOUS = ("Lagrange", "Q")
_DISCONTINUOUS = ("Discontinuous Lagrange", "DQ")
LAGRANGE = _CONTINUOUS + _DISCONTINUOUS
# The default variant is "spectral" in these families, and "integral" in the others that have one.
_SPECTRAL = (
    *LAGRANGE,
    *("Discontinuous Lagrange L2", "DQ L2", "RTCF", "RTCE", "NCF", "NCE"),
    *("HDiv Trace", "Bubble", "FacetBubble"),
)
_POINT_SETS = {"spectral", "equispaced", "equispaced_interior", "chebyshev", "gll", "gl"}


def describe(element: AbstractFiniteElement) -> str:
    """The facts that fix an element's basis. This text is part of the file format."""
    if type(element) is FiniteElement:
        facts = [str(element.degree()), *sorted(_variant(element))]
        scheme = element.quadrature_scheme()
        if element.family() in QUADRATURE and scheme not in (None, "default"):
            facts.append(scheme if isinstance(scheme, str) else "custom")
        return f"{element.family()}({', '.join(facts)})"
    facts = [describe(part) for part in element_parts(element)]
    if isinstance(element, TensorElement) and element.symmetry():
        facts.append("symmetric")
    elif isinstance(element, RestrictedElement):
        facts.append(element.restriction_domain())
    elif isinstance(element, WithMapping):
        facts.append(element.mapping())
    return f"{type(element).__name__.removesuffix('Element')}({', '.join(facts)})"


def _variant(element: AbstractFiniteElement) -> set[str]:
    """The options by which a basis differs from the default one, each in one spelling."""
    family = element.family()
    synonyms = {"iso(2)": "iso", "integral(0)": "integral"}
    if family in LAGRANGE:
        synonyms["gll" if family in _CONTINUOUS else "gl"] = "spectral"
    words = (element.variant() or "").lower().replace(" ", "").split(",")
    options = {synonyms.get(word, word) for word in words}
    options -= {"", "spectral" if family in _SPECTRAL else "integral"}
    # At low degrees all sets of points coincide.
    is_low = family in LAGRANGE and element.degree() <= (2 if family in _CONTINUOUS else 0)
    return set() if is_low and options <= _POINT_SETS else options


def is_nodal(element: AbstractFiniteElement) -> bool:
    """Whether this is a plain Lagrange element, which Firedrake can move between ranks."""
    if isinstance(element, VectorElement | TensorElement):
        return is_nodal(element.sub_elements[0])
    if type(element) is not FiniteElement:
        return False
    return element.family() in LAGRANGE and _variant(element) <= {"equispaced"}
