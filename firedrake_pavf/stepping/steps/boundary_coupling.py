"""μ on the Dirichlet nodes during a step, where it may depend on the step's own result."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from firedrake import ConvergenceError

from ... import roundoff
from ...backend.vectors import on_any_rank
from ...limits import MOST_ITERATIONS
from ...solvers.anderson import Anderson
from ..equation.semi_discrete import SemiDiscreteSystem
from .stage_forms import StageForms
from .step import Unknowns


class BoundaryCoupling:
    """Evaluates the scheme's discrete derivative node by node, for the step that `forms` hold."""

    def __init__(self, system: SemiDiscreteSystem, forms: StageForms) -> None:
        self._system = system
        self._forms = forms

    def solved(
        self,
        levels: Sequence[np.ndarray],
        expected: np.ndarray,
        solve: Callable[[np.ndarray, Unknowns | None], Unknowns],
        allowed: Callable[[], tuple[np.ndarray, np.ndarray | float]],
    ) -> Unknowns:
        """Solve with the boundary values of μ that the result implies.

        The energy balances with any. The first are those of the `expected` increments. `solve`
        takes them with the result before, if there is one. `allowed` gives, for each field, the
        terms whose round-off reaches it and the error that it may keep.
        """
        system = self._system
        boundary_mu = system.boundary_mu
        nodes = boundary_mu.nodes
        mu_lift = np.zeros(expected.shape)
        if boundary_mu.steady:
            mu_lift[0] = boundary_mu.values(levels[-1])
            return solve(mu_lift, None)
        mu_lift[:, nodes] = self._mu(levels, expected)[:, nodes]
        found = solve(mu_lift, None)
        if not boundary_mu.coupled:
            return found
        accelerated = Anderson(system.comm)
        scales = None
        for _ in range(MOST_ITERATIONS):
            mu = self._mu(levels, found[0])
            scales = boundary_mu.scales(mu) if scales is None else scales
            misfit = (mu[:, nodes] - mu_lift[:, nodes]) / np.where(scales > 0, scales, 1)
            if not on_any_rank(system.comm, (abs(misfit) > roundoff.POLISHED).any()):
                return found
            mu_lift[:, nodes] = accelerated(mu[:, nodes], misfit)
            before = found
            found = solve(mu_lift, before)
            noise, error = allowed()
            bounds = np.maximum(
                roundoff.POLISHED * (system.norms(levels[-1] + found[0][0]) + noise), error
            )
            if all((system.norms(change) <= bounds).all() for change in found[0] - before[0]):
                return found
        raise ConvergenceError("δH/δu on the Dirichlet boundary does not settle")

    def _mu(self, levels: Sequence[np.ndarray], increments: np.ndarray) -> np.ndarray:
        system = self._system
        if system.forms.mass_varies:
            tableau = self._forms.tableau
            values = []
            states = self._forms.states([level[None] for level in levels], increments)
            for state, row in zip(states, tableau.values, strict=True):
                system.boundary_mu.weigh_at(state[0])
                values.append(row @ self._over_the_weight(levels[0], increments))
            mu = tableau.moments @ values
        else:
            mu = self._over_the_weight(levels[0], increments)
        if on_any_rank(system.comm, not np.isfinite(mu[:, system.boundary_mu.nodes]).all()):
            raise ConvergenceError("δH/δu is not finite at the Dirichlet data")
        return mu

    def _over_the_weight(self, start: np.ndarray, increments: np.ndarray) -> np.ndarray:
        mu = np.zeros_like(increments)
        for term, evaluate in zip(self._forms.derivative, self._evaluators, strict=True):
            samples = [evaluate() for _ in term.visit(start, increments)]
            with np.errstate(invalid="ignore"):  # Only the values on the boundary must be finite.
                mu += term.sampling.weights @ samples
        return mu

    @cached_property
    def _evaluators(self) -> list[Callable[[], np.ndarray]]:
        return [self._system.boundary_mu.evaluator(term.form) for term in self._forms.derivative]
