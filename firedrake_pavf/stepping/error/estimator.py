"""Measuring the error of a step by taking it again in parts."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import eval_legendre

from ...backend.vectors import main_mesh, write
from ...schemes.rule import StepRule
from ...solvers.planner import Planner
from ...structure.probes import Probe
from ...symbolic.collocation import basis, restriction
from ...symbolic.forms import depends_on
from ..invariants.invariant import Invariant
from ..manifold.manifold import Manifold
from ..step_kinds import step_for
from ..steps.implicit import ImplicitStep
from ..steps.step import Step, TakenStep
from .modes import Modes, modes_of
from .norm import ErrorNorm
from .stiff_filter import StiffFilter


class ErrorEstimator:
    """Estimates local errors by step doubling, with solvers that do not disturb the run's.

    `rule` has one level, and `energy` is the true Hamiltonian. If `foreign`, the steps to judge are
    those of another scheme.

    Attributes
    ----------
    halves
        The two steps with which `error` last compared one.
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
        banded = judged.plan.direct and main_mesh(system.space).topological_dimension == 1
        self._solver = step_for(manifold, rule, self._planner, None if banded else self._judged)
        self._gain = 2.0**rule.order
        self._tableau = rule.tableau
        self.halves: list[TakenStep] = []

    def error(
        self, step: TakenStep, allowed: np.ndarray | None = None, negligible: np.ndarray | float = 0
    ) -> np.ndarray:
        """`step.after` minus the true solution from `step.before`.

        The result may be wrong by the `allowed` norm in each field, and may leave out fast modes
        whose norms are `negligible`.
        """
        whole = self.retaken(step, 1, allowed)[0] if self._foreign else step
        first, second = self.halves = self.retaken(step, 2, allowed)
        error = step.after - second.after - (second.after - whole.after) / (self._gain - 1)
        if self._tableau.damping:
            # Both answers lack the modes that are far too fast, which may well be lasting.
            lost = self.fast_part(self._amplitudes(step, first), step, allowed, negligible)
            error = error - self.left_of(lost, step, 1)
        elif len(step.increments) % 2 == 0:
            error = error + self.fast_part(self._frozen(step, first), step, allowed, negligible)
        return error

    def unresolved(self, step: TakenStep, allowed: np.ndarray) -> np.ndarray:
        """The part of `step.before` that is far too fast for the step, and a little of the rest."""
        whole = self.retaken(step, 1, allowed)[0] if self._foreign else step
        return self._amplitudes(whole, self.retaken(step, 2, allowed)[0])

    def _amplitudes(self, whole: TakenStep, half: TakenStep) -> np.ndarray:
        """A very fast mode gives any step the same last stage. That of a slow one goes as dtˢ."""
        gain = 2**self._tableau.count
        stage = (gain * half.increments[-1] - whole.increments[-1]) / (gain - 1)
        return stage * self._system.stepped / self._tableau.stiff_response

    def _frozen(self, step: TakenStep, half: TakenStep) -> np.ndarray:
        """At orders 4 and 8 a very fast mode ends any step as it began, and shows only inside."""
        s = len(step.increments)
        inside = step.before + basis(s, 0.5, -1)[0] @ step.increments
        return (half.after - inside) * self._system.stepped / (1 - eval_legendre(s, 0))

    def fast_part(
        self,
        x: np.ndarray,
        step: TakenStep,
        allowed: np.ndarray | None,
        negligible: np.ndarray | float,
    ) -> np.ndarray:
        """`x` without the modes that the step resolves, or zero if that is `negligible`."""
        system = self._system
        if self._manifold.constraints:  # Inside a step they hold only at its nodes.
            middle = (step.before + step.after) / 2
            x = self._manifold.constraints.tangent(middle, step.time + step.length / 2, x)
        for _ in step.increments:
            if (system.norms(x) <= negligible).all():
                return np.zeros_like(x)
            x = (x - self._filtered(x, step, allowed)) * system.stepped
        return x

    def left_of(self, x: np.ndarray, step: TakenStep, steps: float) -> np.ndarray:
        """What the equation, linearised at `step`, leaves of `x` after so many such `steps`."""
        system = self._system
        can_decay = not system.forms.dissipation.empty() or depends_on(
            system.forms.forcing, system.u
        )
        if not (can_decay and system.norms(x).any()):
            return x
        return self.modes(x, step).after(steps) * system.stepped

    def modes(self, x: np.ndarray, step: TakenStep) -> Modes:
        """`x` in the modes of the equation, linearised at `step`."""
        system = self._system
        system.time.set_clock(step.time + step.length / 2)
        write(self._hessian.state, (step.before + step.after) / 2)
        resolvent = partial(self._filtered, step=step, allowed=None)
        decays = system.forms.damps_fast_modes
        return modes_of(x, resolvent, self._filter.gamma, self._hessian, system.comm, decays)

    @cached_property
    def _hessian(self) -> Probe:
        system = self._system
        form = system.forms.hessian(system.hamiltonian.whole)
        return Probe(form, system.u, system.boundary.free, system.parameters)

    @cached_property
    def _filter(self) -> StiffFilter:
        assert self._judged
        return StiffFilter(self._system, self._planner, self._judged)

    def retaken(self, step: TakenStep, parts: int, allowed: np.ndarray | None) -> list[TakenStep]:
        """So many equal steps in place of `step`."""
        system = self._system
        solver = self._solver
        length = step.length / parts
        solver.borrow(step.before, step.time)  # before dt changes
        taken: list[TakenStep] = []
        count = len(step.increments)
        with system.work.uncounted(), system.time.step_of(length):
            solver.allow(allowed)
            for part in range(parts):
                matrix = restriction(count, part / parts, 1 / parts)
                delta = matrix @ step.increments * system.boundary.free / parts
                mu = None if step.mu is None else matrix @ step.mu
                before = taken[-1].after if taken else step.before
                time = step.time + part * length
                after = solver([before], time, (delta, mu))
                stages = solver.stages()[0].copy() if self._judged else None
                taken.append(TakenStep(before, after, time, length, stages))
        return taken

    def _filtered(self, x: np.ndarray, step: TakenStep, allowed: np.ndarray | None) -> np.ndarray:
        if self._judged is None:  # An explicit step has no modes that are too fast for it.
            return x
        self._judged.prepare_to_lend(step.before, step.time)  # before dt changes
        with self._system.work.uncounted(), self._system.time.step_of(step.length):
            return self._filter(x, step, allowed)

    def resolved_part(self, error: np.ndarray, step: TakenStep, allowed: np.ndarray) -> np.ndarray:
        """`error` without the modes that are far too fast for the step."""
        # More stages resolve faster modes, with a smaller γ, so the filter must be steeper.
        for _ in range(len(step.increments) + 1):
            error = self._filtered(error, step, allowed)
        return error
