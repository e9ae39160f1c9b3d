"""μ = δH/δu point by point, in the components for which it matters on the Dirichlet boundary.

Where the density has no derivative of a field, the field's data fix μ on the boundary. If the
operator or the dissipation also has derivatives, it is through that value that the data come in.
The same holds where the mass form has the derivatives of H, as for BBM, so that μ = Lu.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import Function, TestFunction
from ufl import Form
from ufl.classes import Expr, Zero

from ... import roundoff
from ...backend.vectors import Component, components, norms, on_any_rank, write
from ...structure.nodal_derivative import NodalDerivative
from ...symbolic.densities import differentiated_entries, meets_a_derivative, without_entries
from ...symbolic.entries import entries_of_arguments, field_numbers
from ...symbolic.forms import depends_on, substitute
from .canonical_pairs import free_partners
from .evaluator import Evaluator
from .forms import Forms


class Candidate(NamedTuple):
    """A component of u with Dirichlet nodes, on which μ matters and is not ours to choose."""

    part: Component
    field: int
    essential: bool  # whether the solution depends on this μ, and not only the dissipated energy
    vanishes: bool = True  # whether μ is seen to be zero wherever this component is
    timed: bool = False
    obstacle: str = ""  # why μ cannot be found, if that is known


class PointwiseMu:
    """Finds the `candidates`, and their μ. The mass form in `nodal` reads u from `weighed`."""

    def __init__(self, forms: Forms, free: np.ndarray) -> None:
        self._forms = forms
        self._space = forms.u.function_space()
        self._state = Function(self._space)
        self.weighed = Function(self._space)
        self._evaluators: dict[tuple[int, ...], Callable[[], np.ndarray]] = {}
        self.candidates = list(self._candidates(free))

    @cached_property
    def nodal(self) -> NodalDerivative:
        mass = substitute(self._forms.mass, {self._forms.u: self.weighed})
        return NodalDerivative(mass, self._space)

    @cached_property
    def _gradient(self) -> Form:
        return substitute(self._forms.gradient(self._forms.H), {self._forms.u: self._state})

    @cached_property
    def _differentiated_in_mass(self) -> set[int]:
        return differentiated_entries(self._forms.mass, TestFunction(self._space))

    def _candidates(self, free: np.ndarray) -> Iterator[Candidate]:
        forms = self._forms
        for part in components(self._space):
            if not on_any_rank(self._space.comm, not free[part.dofs].all()):
                continue
            essential = meets_a_derivative(forms.operator, part.values)
            essential = essential or bool(free_partners(forms.skew, forms.u, part, ~free, free))
            if not essential and entries_of_arguments(forms.dissipation).isdisjoint(part.values):
                continue
            # Derivatives in H alone raise the order, and μ = 0 is then a condition of its own.
            second_order = differentiated_entries(forms.H, forms.u) - self._differentiated_in_mass
            field = field_numbers(self._space)[part.values.start]
            if not second_order.isdisjoint(part.values):
                continue
            if second_order.isdisjoint(self.nodal.tied_to(part.values)):
                values = self.nodal.expressions(self._gradient, part.values).values()
                vanishes = all(_vanishes_with(x, self._state, part.values) for x in values)
                timed = any(depends_on(x, forms.time.clock) for x in values)
                yield Candidate(part, field, essential, vanishes, timed)
            elif essential:
                obstacle = "the mass form couples it to a component that is differentiated"
                yield Candidate(part, field, essential, obstacle=obstacle)

    def __call__(self, candidate: Candidate, state: np.ndarray) -> np.ndarray:
        """A level with the μ of one candidate on all of its nodes, and zero in the others."""
        try:
            if candidate.obstacle:
                raise NotImplementedError(candidate.obstacle)
            return self._entries(tuple(candidate.part.values), state)
        except NotImplementedError as error:
            raise ValueError(
                f"The Dirichlet data of field {candidate.field} enter through the value of "
                f"μ = δH/δu on the boundary, which cannot be found: {error}. Write H and the mass "
                "form without that. Or make the unknown the difference from a function that meets "
                "the data, so that μ vanishes there, and put that function's terms into source=."
            ) from error

    def _entries(self, entries: tuple[int, ...], state: np.ndarray) -> np.ndarray:
        write(self._state, state)
        write(self.weighed, state)
        if entries not in self._evaluators:
            self._evaluators[entries] = self.nodal.evaluator(self._gradient, entries)
        return self._evaluators[entries]()

    @cached_property
    def _sides(self) -> list[Evaluator[np.ndarray]]:
        """dH(u; w) and m(μ, w)."""
        forms = self._forms
        return [Evaluator(forms, form) for form in (forms.gradient(forms.H), forms.mass)]

    def check(self, candidate: Candidate, state: np.ndarray) -> None:
        """Where the mass form has derivatives, raise unless our μ meets m(μ, w) = dH(u; w)."""
        entries = self.nodal.tied_to(self._differentiated_in_mass)
        if candidate.obstacle or candidate.part.values.start not in entries:
            return
        mu = self._entries(tuple(entries), state)
        gradient, weighted = (side(state, mu) for side in self._sides)
        misfit, size = (
            norms(self._space.comm, x, [candidate.part.dofs])
            for x in (gradient - weighted, gradient)
        )
        if not misfit <= roundoff.ACCUMULATED * size:
            raise ValueError(
                f"μ = δH/δu cannot be known on the Dirichlet boundary of field {candidate.field}: "
                "the mass form has derivatives of that field, and its terms in H are not those of "
                "m(u, u)/2. Write the other terms into the skew operator or source=. Or make "
                "the unknown the difference from a function that meets the data, with H stationary "
                "where that difference is zero, and put that function's terms into source=."
            )


def _vanishes_with(value: Expr, state: Function, entries: range) -> bool:
    try:
        return isinstance(without_entries(value, state, entries), Zero)
    except (ArithmeticError, ValueError):  # UFL has tried to work out ln 0 or 1/0.
        return False
