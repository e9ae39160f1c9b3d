"""Measuring the error of a step by taking it again in parts."""

from dataclasses import replace

import numpy as np
from scipy.special import eval_legendre

from ...schemes.rule import StepRule
from ...solvers.planner import Planner
from ...symbolic.collocation import basis, restriction
from ..invariants.invariant import Invariant
from ..manifold.manifold import Manifold
from ..step_kinds import step_for
from ..steps.implicit import ImplicitStep
from ..steps.step import Step, TakenStep
from .norm import ErrorNorm
from .stiff_filter import StiffFilter


class ErrorEstimator:
    """Estimates local errors by step doubling, with solvers that do not disturb the run's.

    `rule` has one level, and `energy` is the true Hamiltonian. If `foreign`, the steps to judge are
    those of another scheme.
    """

    def __init__(
        self,
        manifold: Manifold,
        rule: StepRule,
        planner: Planner,
        judged: Step,
        energy: Invariant,
        foreign: bool,
    ) -> None:
        self._manifold = manifold
        system = manifold.system
        self._system = system
        self._foreign = foreign
        self.norm = ErrorNorm(system, energy)
        self.judged = judged
        self._judged = judged if isinstance(judged, ImplicitStep) else None
        self._planner = planner.with_exact_solves()
        # The first Gauss rule in ξ is far more accurate than the step.
        rule = replace(rule, refined=None)
        # Half steps converge slowly with the factors of a whole one, and banded ones cost little.
        banded = judged.plan.direct and system.space.mesh().unique().topological_dimension == 1
        self._solver = step_for(manifold, rule, self._planner, None if banded else self._judged)
        self._gain = 2.0**rule.order
        self._filter: StiffFilter | None = None

    def error(
        self, step: TakenStep, allowed: np.ndarray | None = None, negligible: np.ndarray | float = 0
    ) -> np.ndarray:
        """`step.after` minus the true solution from `step.before`.

        The result may be wrong by the `allowed` norm in each field, and may leave out fast modes
        whose norms are `negligible`.
        """
        whole = self.retaken(step, 1, allowed)[0] if self._foreign else step.after
        middle, halves = self.retaken(step, 2, allowed)
        error = step.after - halves - (halves - whole) / (self._gain - 1)
        if len(step.increments) % 2:
            return error
        return error + self._frozen_modes(step, middle, allowed, negligible)

    def _frozen_modes(
        self,
        step: TakenStep,
        middle: np.ndarray,
        allowed: np.ndarray | None,
        negligible: np.ndarray | float,
    ) -> np.ndarray | float:
        """At orders 4 and 8 a very fast mode ends any step as it began, and shows only inside."""
        system = self._system
        s = len(step.increments)
        inside = step.before + basis(s, 0.5, -1)[0] @ step.increments
        modes = (middle - inside) * system.stepped / (1 - eval_legendre(s, 0))
        if self._manifold.constraints:  # Inside a step they hold only at the Gauss points.
            modes = self._manifold.constraints.tangent(middle, step.time + step.length / 2, modes)
        for _ in range(s):
            if (system.norms(modes) <= negligible).all():
                return 0.0
            modes = (modes - self._filtered(modes, step, allowed)) * system.stepped
        return modes

    def retaken(self, step: TakenStep, parts: int, allowed: np.ndarray | None) -> list[np.ndarray]:
        """The results of `parts` equal steps in place of `step`."""
        system = self._system
        solver = self._solver
        length = step.length / parts
        solver.borrow(step.before, step.time)  # before dt changes
        levels = [step.before]
        count = len(step.increments)
        with system.work.uncounted(), system.time.step_of(length):
            solver.allow(allowed)
            for part in range(parts):
                matrix = restriction(count, part / parts, 1 / parts)
                delta = matrix @ step.increments * system.boundary.free / parts
                mu = None if step.mu is None else matrix @ step.mu
                levels.append(solver(levels[-1:], step.time + part * length, (delta, mu)))
        return levels[1:]

    def _filtered(self, x: np.ndarray, step: TakenStep, allowed: np.ndarray | None) -> np.ndarray:
        if self._judged is None:  # An explicit step has no modes that are too fast for it.
            return x
        self._judged.prepare_to_lend(step.before, step.time)  # before dt changes
        with self._system.work.uncounted(), self._system.time.step_of(step.length):
            if not self._filter:
                self._filter = StiffFilter(self._system, self._planner, self._judged)
            return self._filter(x, step, allowed)

    def resolved_part(self, error: np.ndarray, step: TakenStep, allowed: np.ndarray) -> np.ndarray:
        """`error` without the modes that are far too fast for the step."""
        # More stages resolve faster modes, with a smaller γ, so the filter must be steeper.
        for _ in range(len(step.increments) + 1):
            error = self._filtered(error, step, allowed)
        return error
