"""The value of μ on Dirichlet nodes.

Where the density has no derivative of a field, the field's data fix μ = δH/δu on the boundary. If
the operator or the dissipation also has derivatives, it is through that value that the data come
in. The same holds where the mass form has the derivatives of H, as for BBM, so that μ = Lu.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import Constant, Function, TestFunction
from ufl import Form
from ufl.classes import Expr, Zero

from ...backend.assembly import VectorAssembler
from ...backend.vectors import Component, components, norms, on_any_rank, read, write
from ...errors import NotDifferentiable
from ...solvers.problems.formulation import applied
from ...structure.nodal_derivative import NodalDerivative
from ...structure.probes import random_generator
from ...symbolic.densities import differentiated_entries, meets_a_derivative, without_entries
from ...symbolic.entries import entries_of_arguments
from ...symbolic.forms import depends_on, differentiate, map_integrands, substitute, total
from ...symbolic.scalars import scalarise
from .boundary import Boundary
from .canonical_pairs import free_partners
from .forms import Forms

_POINTWISE = 1e-9  # above the round-off of projecting μ, and below any term that matters
_ROUND_OFF = 1e-13  # of the norm of a component of μ


class _Candidate(NamedTuple):
    """A component of u with Dirichlet nodes, on which μ matters and is not ours to choose."""

    part: Component
    field: int
    vanishes: bool  # whether μ is seen to be zero wherever this component is
    timed: bool
    obstacle: str  # why μ cannot be found, if that is known
    nonlocal_mass: bool  # whether the mass form has derivatives, so that μ need not be pointwise
    essential: bool  # whether the solution depends on this μ, and not only the dissipated energy


class _Survey(NamedTuple):
    lifted: frozenset[int]  # numbers of candidates
    open: bool
    coupled: bool


class BoundaryMu:
    """Finds where μ is not zero on the Dirichlet nodes, and what it depends on there.

    Attributes
    ----------
    nodes
        A mask of the Dirichlet nodes on which steps give μ its value. On the others it is zero.
    active
        Whether there are any.
    essential
        Whether the solution depends on any of them. Otherwise only the dissipated energy does.
    open
        Whether that value is known not to be zero, so that energy passes through the boundary.
    coupled
        Whether it depends on values that have no data, as the flux hu does on the depth h.
    steady
        Whether it is the same at every step.
    """

    def __init__(self, forms: Forms, u: Function, clock: Constant, boundary: Boundary) -> None:
        self._u = u
        self._boundary = boundary
        self._comm = u.comm
        self._state = Function(u.function_space())
        self.weighed = Function(u.function_space())
        self._mass = substitute(forms.mass, {u: self.weighed})
        self._candidates = self._find_candidates(forms.H, forms.skew, forms.dissipation, clock)
        self._evaluators: dict[int, Callable[[], np.ndarray]] = {}
        self._steady_values: np.ndarray | None = None
        self._lifted, self.open, self.coupled = self._survey()
        lifted = [self._candidates[i] for i in sorted(self._lifted)]
        self.active = bool(lifted)
        self._parts = [each.part for each in lifted]
        self.essential = any(each.essential for each in lifted)
        self.nodes = np.zeros_like(boundary.free)
        for part in self._parts:
            self.nodes[part.dofs] = ~boundary.free[part.dofs]
        self.steady = not (boundary.moving or self.coupled or any(each.timed for each in lifted))

    def _find_candidates(
        self, H: Form, skew: Form, dissipation: Form, clock: Constant
    ) -> list[_Candidate]:
        space = self._u.function_space()
        state = self._state
        free = self._boundary.free
        parts = [p for p in components(space) if on_any_rank(self._comm, not free[p.dofs].all())]
        if not parts:
            return []
        operator = map_integrands(scalarise, total([skew, dissipation]))
        essential = [
            part
            for part in parts
            if meets_a_derivative(operator, part.values)
            or free_partners(skew, self._u, part, ~free, free)
        ]
        damped = entries_of_arguments(dissipation)
        parts = [part for part in parts if part in essential or damped.intersection(part.values)]
        if not parts:
            return []
        mass = map_integrands(scalarise, self._mass)
        in_mass = differentiated_entries(mass, mass.arguments()[0])
        # Derivatives in H alone raise the order, and μ = 0 is then a boundary condition of its own.
        second_order = differentiated_entries(map_integrands(scalarise, H), self._u) - in_mass
        parts = [part for part in parts if second_order.isdisjoint(part.values)]
        if not parts:
            return []
        self._nodal = NodalDerivative(self._mass, space)
        self._gradient = differentiate(substitute(H, {self._u: state}), state, TestFunction(space))
        self._nonlocal_entries = self._nodal.tied_to(in_mass)
        ends = np.cumsum([field.value_size for field in space])
        found = []
        for part in parts:
            field = int(np.searchsorted(ends, part.values.start, "right"))
            if second_order.intersection(self._nodal.tied_to(part.values)):
                obstacle = "the mass form couples it to a component that is differentiated"
                if part in essential:
                    found.append(_Candidate(part, field, True, False, obstacle, False, True))
                continue
            values = self._nodal.expressions(self._gradient, part.values).values()
            vanishes = all(_vanishes_with(x, state, part.values) for x in values)
            timed = any(depends_on(x, clock) for x in values)
            nonlocal_mass = part.values.start in self._nonlocal_entries
            is_essential = part in essential
            found.append(_Candidate(part, field, vanishes, timed, "", nonlocal_mass, is_essential))
        return found

    def _survey(self) -> _Survey:
        """Try μ at states that meet the present data, and any that moving data could become."""
        if not self._candidates:
            return _Survey(frozenset(), False, False)
        boundary = self._boundary
        free = self._boundary.free
        values = boundary.imposed_now(read(self._u))
        unknown = boundary.unsettled
        states = self._trial_states(values)
        lifted = set()
        is_open = False
        coupled = False
        for number, (part, field, vanishes, timed, *_) in enumerate(self._candidates):
            on_boundary = ~free[part.dofs]
            has_data = (values[part.dofs][on_boundary] != 0) | unknown[part.dofs][on_boundary]
            if vanishes and not on_any_rank(self._comm, has_data.any()):
                continue
            self._require_pointwise(self._candidates[number], states[0])
            found = np.array([self._value(number, state)[part.dofs] for state in states])
            lost = on_boundary & ~np.isfinite(found).any(axis=0)
            if on_any_rank(self._comm, (lost & ~unknown[part.dofs]).any()):
                raise ValueError(
                    f"δH/δu is not finite at the Dirichlet data of field {field}, as ln c is not "
                    "at c = 0, but the equation needs it there. Use data at which the energy "
                    "density has a derivative, such as a small positive number."
                )
            # Values out of the density's domain tell nothing, so the worst is assumed.
            in_doubt = on_any_rank(self._comm, not np.isfinite(found[:2, on_boundary]).all())
            found = np.nan_to_num(found, posinf=0, neginf=0)
            nonzero = on_any_rank(self._comm, lost.any())
            nonzero |= any(self._exceeds_round_off(mu[on_boundary], mu) for mu in found)
            if nonzero or timed:
                lifted.add(number)
                is_open |= nonzero
                coupled |= in_doubt or self._exceeds_round_off(
                    (found[0] - found[1])[on_boundary], found[0]
                )
        return _Survey(frozenset(lifted), is_open, coupled)

    def require_any_data(self) -> None:
        """Raise ValueError unless μ on the boundary is known whatever the data are."""
        for candidate in (each for each in self._candidates if each.nonlocal_mass):
            self._require_pointwise(candidate, self._trial_states(read(self._u))[0])

    def _require_pointwise(self, candidate: _Candidate, state: np.ndarray) -> None:
        """Check that the μ found point by point meets m(μ, w) = dH(u; w), on all nodes."""
        if not candidate.nonlocal_mass:
            return
        write(self._state, state)
        self.weigh_at(state)
        gradient, weighted = self._sides_of_mu()
        dofs = candidate.part.dofs
        (misfit,) = norms(self._comm, gradient - weighted, [dofs])
        (size,) = norms(self._comm, gradient, [dofs])
        if not misfit <= _POINTWISE * size:
            raise ValueError(
                f"μ = δH/δu cannot be known on the Dirichlet boundary of field {candidate.field}: "
                "the mass form has derivatives of that field, and its terms in H are not those of "
                "m(u, u)/2. Write the other terms into the skew operator or source=. Or make "
                "the unknown the difference from a function that meets the data, with H stationary "
                "where that difference is zero, and put that function's terms into source=."
            )

    @cached_property
    def _sides_of_mu(self) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
        """Assembles dH(u; w) and m(μ, w), for the μ that is found point by point."""
        mu = Function(self._u.function_space())
        pointwise = self._nodal.evaluator(self._gradient, self._nonlocal_entries)
        gradient = VectorAssembler(self._gradient, {})
        weighted = VectorAssembler(applied(self._mass, mu), {})

        def sides() -> tuple[np.ndarray, np.ndarray]:
            write(mu, pointwise())
            return gradient(), weighted()

        return sides

    def _trial_states(self, values: np.ndarray) -> list[np.ndarray]:
        """Two generic states that agree on the Dirichlet nodes, and one near `values`."""
        space = self._u.function_space()
        free = self._boundary.free
        parts = [part.dofs for part in components(space)]
        sizes, roots = (norms(self._comm, x, parts) for x in (values, 1.0 * (values != 0)))
        typical = np.empty_like(values)
        for part, size, root in zip(parts, sizes, roots, strict=True):
            typical[part] = size / root if size else 1
        noise = random_generator(space).uniform(0.5, 1.5, (2, values.size))
        first = np.where(free | self._boundary.unsettled, typical * noise[0], values)
        second = np.where(free, typical * noise[1], first)
        return [first, second, np.where(free, values * noise[0], values)]

    def _exceeds_round_off(self, values: np.ndarray, whole: np.ndarray) -> bool:
        size, scale = (norms(self._comm, x, [slice(None)])[0] for x in (values, whole))
        return bool(size > _ROUND_OFF * scale)

    def _value(self, number: int, state: np.ndarray) -> np.ndarray:
        """One candidate's part of μ, on all of its nodes."""
        candidate = self._candidates[number]
        write(self._state, state)
        self.weigh_at(state)
        try:
            if candidate.obstacle:
                raise NotImplementedError(candidate.obstacle)
            if number not in self._evaluators:
                entries = candidate.part.values
                self._evaluators[number] = self._nodal.evaluator(self._gradient, entries)
            return self._evaluators[number]()
        except NotImplementedError as error:
            raise ValueError(
                f"The Dirichlet data of field {candidate.field} enter through the value of "
                f"μ = δH/δu on the boundary, which cannot be found: {error}. Write H and the mass "
                "form without that. Or make the unknown the difference from a function that meets "
                "the data, so that μ vanishes there, and put that function's terms into source=."
            ) from error

    def try_to_refresh(self) -> bool:
        """Catch up with new data and coefficients. False means that steps need new forms."""
        self._steady_values = None
        now = self._survey()
        return now.lifted <= self._lifted and now.open <= self.open and now.coupled <= self.coupled

    def agree_with(self, mu_of: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Whether a linear formula for μ gives zero on the other Dirichlet nodes, as it must."""
        zero = ~(self._boundary.free | self.nodes)
        if not on_any_rank(self._comm, zero.any()):
            return True
        mu = mu_of(self._trial_states(self._boundary.imposed_now(read(self._u)))[0])
        parts = [part.dofs for part in components(self._u.function_space())]
        return not any(self._exceeds_round_off(mu[p][zero[p]], mu[p]) for p in parts)

    def values(self, level: np.ndarray) -> np.ndarray:
        """μ on the `nodes`, and zero on all others."""
        if self._steady_values is None or not self.steady:
            parts = [self._value(number, level) for number in sorted(self._lifted)]
            self._steady_values = np.where(self.nodes, np.sum(parts, axis=0), 0)
        return self._steady_values

    def weigh_at(self, state: np.ndarray) -> None:
        """Give an `evaluator` the u of the mass form."""
        write(self.weighed, state)

    def evaluator(self, g: Form) -> Callable[[], np.ndarray]:
        """The μ of a discrete derivative `g`, on all nodes of the components in `nodes`."""
        return self._nodal.evaluator(g, [entry for part in self._parts for entry in part.values])

    @property
    def are_possible(self) -> bool:
        """Whether other data or coefficients could make μ other than zero on a Dirichlet node."""
        return bool(self._candidates)

    def entries(self, g: Form) -> dict[int, Expr]:
        """The entries of `g`'s μ that can be non-zero on the boundary. The mass reads `weighed`."""
        for candidate in (each for each in self._candidates if each.obstacle):
            raise NotDifferentiable(
                f"A control may change μ = δH/δu on the boundary of field {candidate.field}, where "
                f"it cannot be found: {candidate.obstacle}. Write the mass form without that."
            )
        return self._nodal.expressions(g, [i for x in self._candidates for i in x.part.values])

    def scales(self, mu: np.ndarray) -> np.ndarray:
        """For each of `nodes`, the norm of its component in the rows of `mu`."""
        result = np.zeros(self.nodes.size)
        finite = np.where(np.isfinite(mu), mu, 0)
        for part in self._parts:
            (result[part.dofs],) = norms(self._comm, finite[:, part.dofs].ravel(), [slice(None)])
        return result[self.nodes]


def _vanishes_with(value: Expr, state: Function, entries: range) -> bool:
    try:
        return isinstance(without_entries(value, state, entries), Zero)
    except (ArithmeticError, ValueError):  # UFL has tried to work out ln 0 or 1/0.
        return False
