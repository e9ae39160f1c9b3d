"""Making forms over labelled parts of the mesh safe to add.

Firedrake assembles an unlabelled integral once for each label in the same form, and once on the
remainder. In a sum of forms it would therefore count twice where two labels overlap. And it leaves
out the labels of integrals that have other `intersect_measures`.
"""

from collections.abc import Sequence

import numpy as np
from firedrake import FunctionSpace, Measure, TestFunction, assemble
from firedrake.mesh import MeshGeometry
from ufl import Form, Integral
from ufl.classes import Expr

from ..backend.internals import labelled_entities, lies_on
from ..backend.vectors import as_function, on_any_rank, read
from ..symbolic.forms import labels

_OVER_CELLS = ("cell", "exterior_facet_top", "exterior_facet_bottom", "interior_facet_horiz")
Kind = tuple[MeshGeometry, str]  # the mesh and the type of an integral


class Subdomains:
    """Keeps the labels that Firedrake gets right, and turns the others into indicator functions."""

    def __init__(self) -> None:
        self._seen: list[Integral] = []
        self._kept: dict[Kind, list[int]] = {}
        self._indicators: dict[tuple[Kind, int], Expr] = {}

    def separated(self, forms: Sequence[Form]) -> list[Form]:
        """Equal forms, which can be added to each other and to those of earlier calls."""
        self._seen += [integral for form in forms for integral in form.integrals()]
        for kind in dict.fromkeys(_kind(i) for i in self._seen if not labels(i)):
            integrals = [i for i in self._seen if _kind(i) == kind]
            others = [i.extra_domain_integral_type_map() for i in integrals]
            is_mixed = any(other != others[0] for other in others)
            if is_mixed and self._kept.get(kind):
                raise ValueError(
                    "The system has labelled integrals, and this form has other intersect_measures "
                    "than those. Firedrake drops terms from such a sum. Use the same measures."
                )
            for label in sorted({label for i in integrals for label in labels(i)}):
                self._admit(kind, label, is_mixed)
        forms = [Form([new for i in f.integrals() for new in self._rewritten(i)]) for f in forms]
        for integral in (integral for form in forms for integral in form.integrals()):
            _check_intersection(integral)
        return forms

    def _admit(self, kind: Kind, label: int, is_mixed: bool) -> None:
        kept = self._kept.setdefault(kind, [])
        if label in kept or (kind, label) in self._indicators:
            return
        mesh, name = kind
        ours = labelled_entities(*kind, label)
        shared = (np.intersect1d(ours, labelled_entities(*kind, other)).size for other in kept)
        overlapped = [
            x for x, size in zip(kept, shared, strict=True) if on_any_rank(mesh.comm, size)
        ]
        if not (is_mixed or overlapped):
            kept.append(label)
            return
        if (mesh.extruded or mesh.ufl_cell().cellname == "hexahedron") and name not in _OVER_CELLS:
            cause = "Only some facet integrals have intersect_measures"
            if overlapped:
                cause = f"The facet labels {overlapped[0]} and {label} overlap"
            raise ValueError(
                f"{cause}. On hexahedra and extruded meshes, an integral over all facets would "
                "then count twice or not at all. Give any overlap a label of its own, or put "
                "labels on every facet integral."
            )
        self._indicators[kind, label] = indicator(*kind, label)

    def _rewritten(self, integral: Integral) -> list[Integral]:
        kind = _kind(integral)
        if not any((kind, label) in self._indicators for label in labels(integral)):
            return [integral]
        return [
            integral.reconstruct(
                integrand=self._indicators[kind, label] * integral.integrand(),
                subdomain_id="everywhere",
            )
            if (kind, label) in self._indicators
            else integral.reconstruct(subdomain_id=label)
            for label in labels(integral)
        ]


def _check_intersection(integral: Integral) -> None:
    """Firedrake does not keep to the intersection, and beyond it would read outside its arrays."""
    mesh, name = _kind(integral)
    for other in integral.extra_domain_integral_type_map():
        for label in labels(integral) or ["everywhere"]:
            if on_any_rank(mesh.comm, not lies_on(other, mesh, name, label)):
                raise ValueError(
                    f"An integral of type {name} over the mesh {mesh.name!r} reaches beyond the "
                    f"mesh {other.name!r} in its intersect_measures. Integrate over the smaller "
                    "mesh instead. Or label the common part, and every integral of that type."
                )


def _kind(integral: Integral) -> Kind:
    return integral.ufl_domain(), integral.integral_type()


def indicator(mesh: MeshGeometry, kind: str, label: int) -> Expr:
    """A factor for an integral of this kind, which is 1 on the cells or facets with a label."""
    element = ("CG", 1) if mesh.topological_dimension == 1 else ("HDiv Trace", 0)
    measure = kind
    if kind in _OVER_CELLS:
        element = ("DG", 0)
        measure = "cell"
    space = FunctionSpace(mesh, *element)
    marks = _one_sided(TestFunction(space), measure) * Measure(measure, mesh)(label, degree=2)
    return _one_sided(as_function(space, read(assemble(marks)) > 0), kind)


def _one_sided(value: Expr, kind: str) -> Expr:
    return value("+") if kind.startswith("interior") else value
