"""From the forms that the user wrote to those that are assembled."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import firedrake
import numpy as np
from firedrake import Function
from ufl import Form

from ..backend.vectors import on_any_rank
from ..backend.watching import Watch, inputs
from ..symbolic.degree import form_degree
from ..symbolic.forms import depends_on
from ..symbolic.quadrature import estimate_degree, pin_quadrature
from .admission import check_form, expanded
from .checks import check_mass, check_skew
from .interpolants import Interpolants
from .subdomains import Subdomains


class PreparedForms:
    """H, the operator and the mass as plain integrals with fixed rules, which are safe to add."""

    def __init__(
        self, H: Form, u: Function, operator: Form, mass: Form, parameters: Mapping[str, Any]
    ) -> None:
        check_form("H", H, u, 0, "inner(grad(u), grad(u)) / 2 * dx")
        check_form("operator", operator, u, 2, "mu.dx(0) * v * dx")
        check_form("mass", mass, u, 2, "inner(mu, v) * dx")
        self.u, self.parameters = u, parameters
        self.written = {"H": H, "operator": operator, "mass": mass}
        self.interpolants = Interpolants(u.comm)
        plain = [self._plain(name, form) for name, form in self.written.items()]
        self._unpinned = plain[0]
        if form_degree(plain[0], u) == 0:
            raise ValueError(
                "H does not depend on u. Write H in the very Function that you pass as u, using "
                "split(u) for the fields of a mixed space."
            )
        if depends_on(plain[2], u):
            raise ValueError(
                "The mass form contains u, but must be a fixed inner product. Move the dependence "
                "on u into the operator, or change variables."
            )
        self._subdomains = Subdomains(u.function_space().mesh().unique())
        # A cap that is meant for a rough density could make the mass singular.
        uncapped = {**parameters, "max_quadrature_degree": None}
        pinned = map(pin_quadrature, plain, (parameters, uncapped, uncapped))
        self.H, self.operator, self.mass = self._subdomains.separated(list(pinned))

    def _plain(self, name: str, form: Form) -> Form:
        # Replacing would carry derivatives out anyway, so that comes first.
        return self.interpolants.replaced(expanded(name, form))

    def functional(self, name: str, form: Form) -> Form:
        """Another 0-form in u."""
        check_form(name, form, self.u, 0, "inner(u, u) * dx")
        form = self._plain(name, form)
        if form_degree(form, self.u) == 0:
            raise ValueError(f"{name} does not depend on u. Write it in u, or in split(u).")
        return self._subdomains.separated([pin_quadrature(form, self.parameters)])[0]

    def polarisations(self, form: Form, fields: Sequence[Function]) -> Iterator[Form]:
        """A user's polarisation with the rules of H, then with its own, then with one for all."""
        name = "The result of polarisation"
        if isinstance(form, Form) and depends_on(form, self.u):
            raise ValueError("The polarisation contains u. Write it in its own arguments only.")
        check_form(name, form, self.u, 0, "a**2 * b**2 * dx", fields)
        form = self._plain(name, form)
        likeliest = pin_quadrature(form, self.parameters, like=self._unpinned)
        yield from self._subdomains.separated([likeliest])
        # Where H has several rules on the same cells, the finest need not be the one meant.
        uniform = pin_quadrature(form, {"quadrature_degree": estimate_degree(self._unpinned)})
        yield from self._subdomains.separated([pin_quadrature(form, self.parameters), uniform])

    def check_structure(self, free: np.ndarray) -> None:
        """Raise unless the mass is an inner product and the operator is skew."""
        check_mass(self.mass, self.u, free, self.parameters)
        check_skew(self.operator, self.H, self.u, free, self.parameters)


class StructureCheck:
    """Checks the operator and the mass, and remembers what the verdict rested on."""

    def __init__(self, forms: PreparedForms, free: np.ndarray) -> None:
        forms.check_structure(free)
        self._forms = [forms.written["operator"], forms.written["mass"]]
        self._free, self._quadrature = free, _quadrature(forms)
        self._watch = Watch([*inputs([forms.operator, forms.mass]), *forms.interpolants.inputs])

    def covers(self, forms: PreparedForms, free: np.ndarray) -> bool:
        """Whether the verdict still holds for `forms`."""
        stale = (
            self._forms[0] is not forms.written["operator"]
            or self._forms[1] is not forms.written["mass"]
            or self._quadrature != _quadrature(forms)
            or not np.array_equal(self._free, free)
            or self._watch.changed_here()
        )
        return not on_any_rank(forms.u.comm, stale)


def _quadrature(forms: PreparedForms) -> list[Any]:
    default = {**firedrake.parameters["form_compiler"], **forms.parameters}.get("quadrature_rule")
    integrals = (*forms.operator.integrals(), *forms.mass.integrals())
    return [default, *(integral.metadata() for integral in integrals)]
