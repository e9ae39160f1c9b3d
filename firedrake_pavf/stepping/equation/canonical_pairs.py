"""Dirichlet data on one member of a canonical pair, such as a displacement and its momentum.

The equation qₜ = δH/δp has no derivative in space, so it holds on the boundary too. Data for q
therefore fix p there, and data for p move q.
"""

from collections.abc import Iterator, Sequence
from typing import NoReturn

import numpy as np
import ufl
from firedrake import DirichletBC, Function, TestFunction
from ufl import Form
from ufl.classes import Expr, Zero

from ...backend.internals import boundary_expression
from ...backend.vectors import Component, components, on_any_rank
from ...solvers.problems.formulation import applied
from ...solvers.problems.layout import on_the_nodes_of
from ...structure.nodal_derivative import NodalDerivative
from ...structure.preparation import PreparedForms
from ...symbolic.degree import Degree
from ...symbolic.densities import atoms, differentiated_entries, factor_of, without_entries
from ...symbolic.entries import (
    entries_of_arguments,
    field_numbers,
    flattened,
    rows,
    shaped,
    trial_entries,
)
from ...symbolic.forms import depends_on, differentiate, total
from ...system import HamiltonianSystem, dirichlet_nodes
from .time_variables import TimeVariables


def free_partners(
    skew: Form, u: Function, part: Component, fixed: np.ndarray, free: np.ndarray
) -> list[Component]:
    """The components that `skew` couples to `part`, and that have no data where it is `fixed`."""
    coupled = trial_entries(rows(skew, part.values))

    def lacks_data(other: Component) -> bool:
        if other.is_like(part):
            return on_any_rank(u.comm, (fixed[part.dofs] & free[other.dofs]).any())
        return not on_any_rank(u.comm, not free[other.dofs].all())

    others = (x for x in components(u.function_space()) if x != part)
    return [x for x in others if coupled.intersection(x.values) and lacks_data(x)]


class ImpliedConditions:
    """Derives the data of p from those of q, wherever only q has any."""

    def __init__(
        self, system: HamiltonianSystem, forms: PreparedForms, time: TimeVariables
    ) -> None:
        self._system = system
        self._forms = forms
        self._time = time
        self._space = system.u.function_space()

    def __iter__(self) -> Iterator[DirichletBC]:
        u = self._system.u
        parts = components(self._space)
        if len(parts) == 1:
            return
        free = ~dirichlet_nodes(u, self._system.bcs)
        for bc in self._system.bcs:
            fixed = dirichlet_nodes(u, [bc])
            given = [part for part in parts if on_any_rank(u.comm, fixed[part.dofs].any())]
            for part in given:
                partners = free_partners(self._forms.operator, u, part, fixed, free)
                if partners and self._is_differentiated(part) and self._is_pointwise(part):
                    rates = self._rates(bc, part, given[0].values.start)
                    yield from self._conditions(bc, part, partners, rates)

    def _rates(self, bc: DirichletBC, part: Component, first_entry: int) -> list[Expr]:
        """The time derivative of one component's data, in a condition from `first_entry` on."""
        rate = self._time.rate(boundary_expression(bc))
        if isinstance(rate, Zero):
            return [ufl.zero() for _ in part.values]
        return [flattened(rate)[entry - first_entry] for entry in part.values]

    def _is_differentiated(self, part: Component) -> bool:
        """Whether H or the mass form has derivatives of a component."""
        forms = self._forms
        entries = differentiated_entries(forms.H, self._system.u)
        entries |= differentiated_entries(forms.mass, forms.mass.arguments()[0])
        return not entries.isdisjoint(part.values)

    def _is_pointwise(self, part: Component) -> bool:
        """Whether the rate of a component is a multiple of other components of μ."""
        row = rows(self._forms.operator, part.values)
        derivatives = any(differentiated_entries(row, argument) for argument in row.arguments())
        constrained = trial_entries(row) & self._forms.multipliers.entries
        return rows(self._forms.dissipation, part.values).empty() and not (
            derivatives or constrained
        )

    def _conditions(
        self, bc: DirichletBC, part: Component, partners: Sequence[Component], rates: Sequence[Expr]
    ) -> Iterator[DirichletBC]:
        partner = partners[0]
        if not partner.is_like(part):
            # Undisturbed, p stays among the functions of q's space that vanish on the boundary.
            forced = entries_of_arguments(self._forms.source).intersection(partner.values)
            moves = not all(isinstance(rate, Zero) for rate in rates)
            if moves or forced or not self._is_pointwise(partner):
                self._refuse(part, partner, "they have different elements")
            return
        if not trial_entries(rows(self._forms.operator, part.values)) <= set(partner.values):
            self._refuse(part, partner, "other components drive it too")
        if self._is_differentiated(partner):
            self._refuse(part, partner, "H or the mass form has derivatives of both")
        data = shaped(
            list(self._momenta(part, partner, rates)), self._subspace(partner).value_shape
        )
        yield on_the_nodes_of(bc)(self._subspace(partner), data, bc.sub_domain)

    def _momenta(
        self, part: Component, partner: Component, rates: Sequence[Expr]
    ) -> Iterator[Expr]:
        """Solve qₜ = δH/δp for the entries of p."""
        forms = self._forms
        u = self._system.u
        nodal = NodalDerivative(total([forms.mass, forms.padding]), self._space)
        gradient = differentiate(forms.H, u, TestFunction(self._space))
        known = nodal.expressions(gradient, partner.values)
        mu = shaped([known.get(i, ufl.zero()) for i in range(self._space.value_size)], u.ufl_shape)
        drive = total([applied(rows(forms.operator, part.values), mu), forms.source])
        velocities = nodal.expressions(drive, part.values).values()
        for entry, velocity, rate in zip(partner.values, velocities, rates, strict=True):
            offset = without_entries(velocity, u, partner.values)
            if isinstance(offset, Zero) and isinstance(rate, Zero):
                yield ufl.zero()
                continue
            only_p = all(atom.entry == entry for atom in atoms(velocity, u))
            if not (only_p and depends_on(velocity, u) and Degree(u)(velocity) == 1):
                self._refuse(part, partner, "the velocity is no fixed multiple of the momentum")
            yield (rate - offset) / (factor_of(velocity, u, entry) - offset)

    def _locate(self, part: Component) -> tuple[int, int | None]:
        """The number of a component's field, and its index in that field if there are several."""
        field = field_numbers(self._space)[part.values.start]
        entries = self._forms.multipliers.ranges[field]
        index = (part.values.start - entries.start) // len(part.values)
        return field, None if part.values == entries else index

    def _subspace(self, part: Component) -> ufl.FunctionSpace:
        field, index = self._locate(part)
        space = self._space[field]
        return space if index is None else space.sub(index)

    def _refuse(self, part: Component, partner: Component, cause: str) -> NoReturn:
        def name(component: Component) -> str:
            field, index = self._locate(component)
            return f"field {field}" if index is None else f"component {index} of field {field}"

        raise ValueError(
            f"The Dirichlet data of {name(part)} imply data for {name(partner)}, its partner in "
            f"the skew operator. Those cannot be derived, because {cause}. Give both the same "
            "element and a DirichletBC on the same boundary: a momentum takes the value that "
            "gives the displacement the rate of its data."
        )
