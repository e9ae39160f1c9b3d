"""Making forms over labelled parts of the mesh safe to add.

Firedrake assembles an unlabelled integral once for each label in the same form, and once on the
remainder. In a sum of forms it would therefore count twice where two labels overlap.
"""

from collections.abc import Sequence

import numpy as np
from firedrake import FunctionSpace, Measure, TestFunction, assemble
from firedrake.mesh import MeshGeometry
from ufl import Form, Integral
from ufl.classes import Expr

from ..backend.internals import labelled_entities
from ..backend.vectors import as_function, on_any_rank, read
from ..symbolic.forms import labels

_OVER_CELLS = ("cell", "exterior_facet_top", "exterior_facet_bottom", "interior_facet_horiz")


class Subdomains:
    """Keeps the labels that do not overlap, and turns the others into indicator functions."""

    def __init__(self, mesh: MeshGeometry) -> None:
        self._mesh = mesh
        self._seen: list[Integral] = []
        self._kept: dict[str, list[int]] = {}
        self._indicators: dict[tuple[str, int], Expr] = {}

    def separated(self, forms: Sequence[Form]) -> list[Form]:
        """Equal forms, which can be added to each other and to those of earlier calls."""
        self._seen += [integral for form in forms for integral in form.integrals()]
        for kind in sorted({i.integral_type() for i in self._seen if not labels(i)}):
            integrals = [i for i in self._seen if i.integral_type() == kind]
            _refuse_mixed_intersections(integrals)
            for label in sorted({label for i in integrals for label in labels(i)}):
                self._admit(kind, label)
        return [Form([new for i in f.integrals() for new in self._rewritten(i)]) for f in forms]

    def _admit(self, kind: str, label: int) -> None:
        kept = self._kept.setdefault(kind, [])
        if label in kept or (kind, label) in self._indicators:
            return
        for other in kept:
            ours, theirs = (labelled_entities(self._mesh, kind, x) for x in (label, other))
            if on_any_rank(self._mesh.comm, np.intersect1d(ours, theirs).size):
                lacks_trace = self._mesh.extruded or self._mesh.ufl_cell().cellname == "hexahedron"
                if lacks_trace and kind not in _OVER_CELLS:
                    raise ValueError(
                        f"The facet labels {other} and {label} overlap. On hexahedra and extruded "
                        "meshes, an integral over all facets would then count twice. Give the "
                        "overlap a label of its own, or put labels on every facet integral."
                    )
                self._indicators[kind, label] = indicator(self._mesh, kind, label)
                return
        kept.append(label)

    def _rewritten(self, integral: Integral) -> list[Integral]:
        kind = integral.integral_type()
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


def _refuse_mixed_intersections(integrals: Sequence[Integral]) -> None:
    """Firedrake leaves a label out of the unlabelled integrals that intersect other meshes."""
    meshes = [i.extra_domain_integral_type_map() for i in integrals]
    if any(map(labels, integrals)) and any(other != meshes[0] for other in meshes):
        raise ValueError(
            "The forms have labelled integrals, and only some of their measures have "
            "intersect_measures. Firedrake drops terms from such a sum. Interpolate the "
            "coefficients on other meshes onto the mesh of u, and leave intersect_measures out."
        )
