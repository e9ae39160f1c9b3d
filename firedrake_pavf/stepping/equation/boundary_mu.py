"""The value of μ on Dirichlet nodes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake import Function
from ufl import Form
from ufl.classes import Expr

from ... import roundoff
from ...backend.vectors import components, norms, on_any_rank, read, scalar, write
from ...errors import NotDifferentiable
from ...structure.probes import random_generator
from ...symbolic.forms import terminals
from ...system import HamiltonianSystem, conditions_for_mu, dirichlet_nodes
from .boundary import Boundary
from .forms import Forms
from .pointwise_mu import Candidate, PointwiseMu


class _Survey(NamedTuple):
    lifted: list[Candidate]
    open: bool
    coupled: bool


class BoundaryMu:
    """Where μ is fixed, and what it depends on there.

    The user may give that as `data`. By default μ is fixed where u is, at δH/δu or at zero.

    Attributes
    ----------
    conditions, free
        Conditions on the nodes where μ is fixed, and a mask of the other degrees of freedom.
    binds_u
        Whether u has no data on some of those nodes, so that it is an algebraic unknown there.
    frees_mu
        Whether u has data on any others.
    is_apart
        Whether either is so.
    nodes
        A mask of the fixed nodes on which steps give μ its value. On the others it is zero.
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
    are_possible
        Whether other data or coefficients could make μ other than zero on a Dirichlet node.
    weighed
        The u of the mass form, for an `evaluator` and in `entries`.
    """

    def __init__(self, system: HamiltonianSystem, forms: Forms, boundary: Boundary) -> None:
        self._u = forms.u
        self._boundary = boundary
        self._time = forms.time
        self.data = None
        if system.mu_bcs is not None:
            self.data = Boundary(forms.u, system.mu_bcs, (), forms.time)
        self.conditions = conditions_for_mu(system, boundary.conditions)
        self.free = ~dirichlet_nodes(forms.u, self.conditions) if self.data else boundary.free
        self.binds_u = on_any_rank(self._u.comm, (boundary.free & ~self.free).any())
        self.frees_mu = on_any_rank(self._u.comm, (self.free & ~boundary.free).any())
        self.is_apart = self.binds_u or self.frees_mu
        self._pointwise = PointwiseMu(forms, boundary.free | bool(self.data))
        self.weighed = self._pointwise.weighed
        self.are_possible = bool(self._pointwise.candidates)
        self._steady_values: np.ndarray | None = None
        self._lifted, self.open, self.coupled = self._survey()
        self.active = bool(self._lifted or self.data)
        self.essential = any(each.essential for each in self._lifted) or bool(self.data)
        self.nodes = ~self.data.free if self.data else np.zeros_like(boundary.free)
        for each in self._lifted:
            self.nodes[each.part.dofs] = ~boundary.free[each.part.dofs]
        timed = any(each.timed for each in self._lifted)
        moving = (self.data or boundary).moving
        self.steady = not (moving or self.coupled or timed)

    def _survey(self) -> _Survey:
        """Try μ at states that meet the present data, and any that moving data could become."""
        if self.data:
            return _Survey([], self._data_are_open(self.data), False)
        if not self.are_possible:
            return _Survey([], False, False)
        comm = self._u.comm
        unknown = self._boundary.unsettled
        states = self._trial_states()
        lifted = []
        is_open = coupled = False
        for candidate in self._pointwise.candidates:
            dofs = candidate.part.dofs
            on_boundary = ~self._boundary.free[dofs]
            if candidate.vanishes and not on_any_rank(comm, states[0][dofs][on_boundary].any()):
                continue
            self._pointwise.check(candidate, states[0])
            found = np.array([self._pointwise(candidate, state)[dofs] for state in states])
            lost = on_boundary & ~np.isfinite(found).any(axis=0)
            if on_any_rank(comm, (lost & ~unknown[dofs]).any()):
                raise ValueError(
                    f"δH/δu is not finite at the Dirichlet data of field {candidate.field}, as ln "
                    "c is not at c = 0, but the equation needs it there. Use data at which the "
                    "energy density has a derivative, such as a small positive number."
                )
            # Values out of the density's domain tell nothing, so the worst is assumed.
            in_doubt = on_any_rank(comm, not np.isfinite(found[:2, on_boundary]).all())
            found = np.nan_to_num(found, posinf=0, neginf=0)
            nonzero = on_any_rank(comm, lost.any())
            nonzero |= any(self._exceeds_round_off(mu[on_boundary], mu) for mu in found)
            if nonzero or candidate.timed:
                lifted.append(candidate)
                is_open |= nonzero
                change = (found[0] - found[1])[on_boundary]
                coupled |= in_doubt or self._exceeds_round_off(change, found[0])
        return _Survey(lifted, is_open, coupled)

    def _data_are_open(self, data: Boundary) -> bool:
        if len(data.applied) < len(data.conditions):
            raise ValueError(
                "The data in mu_bcs are u itself, which a step cannot keep true. Give them as an "
                "expression in x and t, or leave mu_bcs out to have μ = δH/δu where u has data."
            )
        # A Function may be a control, and then has other values than its present ones.
        may_vary = any(isinstance(x, Function) for g in data.expressions for x in terminals(g))
        nonzero = on_any_rank(self._u.comm, data.lift(scalar(self._time.t)).any())
        return nonzero or may_vary or data.moving or self._boundary.moving

    def require_any_data(self) -> None:
        """Raise ValueError unless μ on the boundary is known whatever the data are."""
        for candidate in self._pointwise.candidates:
            self._pointwise.check(candidate, self._trial_states()[0])

    def _trial_states(self) -> list[np.ndarray]:
        """Two generic states that agree on the Dirichlet nodes, and one near u."""
        space = self._u.function_space()
        free = self._boundary.free
        values = self._boundary.imposed(read(self._u), scalar(self._time.t))
        parts = [part.dofs for part in components(space)]
        sizes, roots = (norms(space.comm, x, parts) for x in (values, 1.0 * (values != 0)))
        typical = np.empty_like(values)
        for part, size, root in zip(parts, sizes, roots, strict=True):
            typical[part] = size / root if size else 1
        noise = random_generator(space).uniform(0.5, 1.5, (2, values.size))
        first = np.where(free | self._boundary.unsettled, typical * noise[0], values)
        second = np.where(free, typical * noise[1], first)
        return [first, second, np.where(free, values * noise[0], values)]

    def _exceeds_round_off(self, values: np.ndarray, whole: np.ndarray) -> bool:
        size, scale = (norms(self._u.comm, x, [slice(None)]) for x in (values, whole))
        return bool(size > roundoff.ASSEMBLY * scale)

    def try_to_refresh(self) -> bool:
        """Catch up with new data and coefficients. False means that steps need new forms."""
        self._steady_values = None
        if self.data and not self.data.try_to_refresh():
            return False
        now = self._survey()
        is_covered = all(each in self._lifted for each in now.lifted)
        return is_covered and now.open <= self.open and now.coupled <= self.coupled

    def agree_with(self, mu_of: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Whether a linear formula for μ gives zero on the other Dirichlet nodes, as it must."""
        zero = ~(self._boundary.free | self.nodes)
        if not on_any_rank(self._u.comm, zero.any()):
            return True
        mu = mu_of(self._trial_states()[0])
        parts = [part.dofs for part in components(self._u.function_space())]
        return not any(self._exceeds_round_off(mu[p][zero[p]], mu[p]) for p in parts)

    def values(self, level: np.ndarray) -> np.ndarray:
        """μ on the `nodes`, and zero on all others."""
        if self._steady_values is None or not self.steady:
            if self.data:
                mu = self.data.lift(scalar(self._time.clock))
            else:
                mu = np.sum([self._pointwise(each, level) for each in self._lifted], axis=0)
            self._steady_values = np.where(self.nodes, mu, 0.0)
        return self._steady_values

    def rate(self, g: Form) -> Callable[[], np.ndarray]:
        """The time derivative of μ on the `nodes`, where `g` is that of dH."""
        if not (data := self.data):
            return self.evaluator(g)
        return lambda: data.rates(scalar(self._time.clock), self._time.step_size)

    def weigh_at(self, state: np.ndarray) -> None:
        write(self.weighed, state)

    def evaluator(self, g: Form) -> Callable[[], np.ndarray]:
        """The μ of a discrete derivative `g`, on all nodes of the components in `nodes`."""
        return self._pointwise.nodal.evaluator(g, [i for x in self._lifted for i in x.part.values])

    def entries(self, g: Form) -> dict[int, Expr]:
        """The entries of `g`'s μ that can be non-zero on the boundary."""
        candidates = self._pointwise.candidates
        for candidate in (each for each in candidates if each.obstacle):
            raise NotDifferentiable(
                f"A control may change μ = δH/δu on the boundary of field {candidate.field}, where "
                f"it cannot be found: {candidate.obstacle}. Write the mass form without that."
            )
        return self._pointwise.nodal.expressions(g, [i for x in candidates for i in x.part.values])

    def scales(self, mu: np.ndarray) -> np.ndarray:
        """For each of `nodes`, the norm of its component in the rows of `mu`."""
        result = np.zeros(self.nodes.size)
        finite = np.where(np.isfinite(mu), mu, 0)
        for part, *_ in self._lifted:
            (result[part.dofs],) = norms(self._u.comm, finite[:, part.dofs].ravel(), [slice(None)])
        return result[self.nodes]
