"""From the forms that the user wrote to those that are assembled."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import firedrake
import numpy as np
from firedrake import Function
from ufl import Form

from ..backend.vectors import on_any_rank
from ..backend.watching import Watch, inputs
from ..symbolic.degree import form_degree
from ..symbolic.entries import entries_in
from ..symbolic.forms import depends_on, scaled, total
from ..symbolic.quadrature import estimate_degree, pin_quadrature
from .admission import check_form, expanded
from .algebraic import check_determined, curvature, refuse_algebraic_arguments
from .checks import check_dissipation, check_mass, check_skew
from .definitions import check_defined, check_definitions, jacobian
from .fields import Fields, block
from .inf_sup import check_inf_sup
from .interpolants import Interpolants
from .multipliers import check_multipliers
from .probes import Probe
from .subdomains import Subdomains

_KINDS = {  # the rank of each form, and an example
    "H": (0, "inner(grad(u), grad(u)) / 2 * dx"),
    "operator": (2, "mu.dx(0) * v * dx"),
    "mass": (2, "inner(mu, v) * dx"),
    "dissipation": (2, "gamma * inner(mu, v) * dx"),
    "source": (1, "inner(f, v) * dx"),
    "definitions": (1, "(q - curl(velocity)) * v_q * dx"),
}


def admitted(name: str, form: Form, u: Function) -> Form:
    """One of the user's forms, checked, and with any derivative(...) carried out."""
    check_form(name, form, u, *_KINDS[name])
    return expanded(name, form)


class PreparedForms:
    """A system's forms as plain integrals with fixed rules, which are safe to add.

    Forms that the system lacks are empty. `padding` stands in for the mass form on the fields that
    are not stepped, and `metric` on the others wherever it must be free of u.
    """

    def __init__(
        self,
        written: Mapping[str, Form],
        u: Function,
        algebraic: Fields,
        multipliers: Fields,
        defined: Fields,
        parameters: Mapping[str, object],
    ) -> None:
        for name, form in written.items():
            check_form(name, form, u, *_KINDS[name])
        self.u = u
        self.parameters = parameters
        self.algebraic = algebraic
        self.written = written
        self.multipliers = multipliers
        self.defined = defined
        self.unstepped = unstepped = algebraic | multipliers | defined
        self.interpolants = Interpolants(u.comm)
        plain = {name: self._plain(name, written.get(name, Form([]))) for name in _KINDS}
        H = self._unpinned = plain["H"]
        others = {name: form for name, form in plain.items() if name != "H"}
        refuse_algebraic_arguments(algebraic, others)
        if multipliers:
            check_multipliers(multipliers, plain, u)
        if defined:
            check_definitions(defined, plain, u)
        if form_degree(H, u) == 0:
            raise ValueError(
                "H does not depend on u. Write H in the very Function that you pass as u, using "
                "split(u) for the fields of a mixed space."
            )
        self._subdomains = Subdomains()
        self.mass_varies = depends_on(plain["mass"], u)
        products = unstepped.product(), (~unstepped).product() if self.mass_varies else Form([])
        # A cap on the degree that is meant for a rough density could make the mass singular.
        uncapped = {**parameters, "max_quadrature_degree": None}
        pinned = [pin_quadrature(form, uncapped) for form in (*others.values(), *products)]
        separated = self._subdomains.separated([pin_quadrature(H, parameters), *pinned])
        self.H, self.operator, self.mass, self.dissipation, self.source, *rest = separated
        self.definitions, self.padding, l2 = rest
        self.metric = l2 if self.mass_varies else self.mass
        self.bilinear = [self.operator, self.mass, self.dissipation]

    def _plain(self, name: str, form: Form) -> Form:
        # Replacing would carry derivatives out anyway, so that comes first.
        return self.interpolants.replaced(expanded(name, form))

    def functional(self, name: str, form: Form) -> Form:
        """A further 0-form of the user's in u, checked and prepared as H is."""
        check_form(name, form, self.u, 0, "inner(u, u) * dx")
        form = self._plain(name, form)
        if form_degree(form, self.u) == 0:
            raise ValueError(f"{name} does not depend on u. Write it in u, or in split(u).")
        if self.unstepped and entries_in(form, self.u) & self.unstepped.entries:
            raise ValueError(
                f"{name} contains an algebraic field or a multiplier, or a defined field, which a "
                "projection cannot move. Write it in the other fields, or track it with "
                "run(functionals=...)."
            )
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
        """Raise unless the mass is an inner product, the operator skew, and so on.

        `free` marks the degrees of freedom on which μ is not fixed.
        """
        probe = partial(Probe, u=self.u, free=free, parameters=self.parameters)
        check_mass(probe(total([self.mass, self.padding])))
        if not self.operator.empty():
            check_skew(probe(self.operator), self.H)
        if not self.dissipation.empty():
            check_dissipation(probe(self.dissipation))
        if self.algebraic:
            check_determined(self.algebraic, probe(curvature(self.H, self.u, self.algebraic)))
        if self.defined:
            check_defined(self.defined, probe(jacobian(self.definitions, self.u, self.defined)))
        if self.multipliers:
            dynamics = total([self.operator, scaled(-1, self.dissipation)])
            forces = block(dynamics, ~self.multipliers, self.multipliers)
            # A multiplier with a term of its own, such as a stabilised pressure, needs no force.
            strict = [f for f in self.multipliers.each() if block(dynamics, f, f).empty()]
            check_inf_sup(probe(forces), total([self.metric, self.padding]), strict)


class StructureCheck:
    """Checks the forms, and remembers what the verdict rested on."""

    def __init__(self, forms: PreparedForms, free: np.ndarray) -> None:
        forms.check_structure(free)
        self._forms = dict(forms.written)
        self._free = free
        self._quadrature = _quadrature(forms)
        self._watch = Watch([*inputs(forms.bilinear), *forms.interpolants.inputs])

    def covers(self, forms: PreparedForms, free: np.ndarray) -> bool:
        """Whether the verdict still holds for `forms`."""
        stale = (
            any(self._forms.get(name) is not form for name, form in forms.written.items())
            or self._quadrature != _quadrature(forms)
            or not np.array_equal(self._free, free)
            or self._watch.changed_here()
        )
        return not on_any_rank(forms.u.comm, stale)


def _quadrature(forms: PreparedForms) -> list[object]:
    default = {**firedrake.parameters["form_compiler"], **forms.parameters}.get("quadrature_rule")
    integrals = total(forms.bilinear).integrals()
    return [default, *(integral.metadata() for integral in integrals)]
