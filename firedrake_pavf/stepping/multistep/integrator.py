"""Steps of a multistep scheme, and handing over to the fallback."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from firedrake import Constant, ConvergenceError, Function
from firedrake.petsc import PETSc

from ...errors import Warner
from ...schemes import AVF
from ...schemes.rule import StepRule
from ...solvers.outcome import OptionsError
from ...solvers.planner import Planner
from ..error.estimator import ErrorEstimator
from ..integrator import Integrator
from ..invariants.drift import is_due
from ..manifold.manifold import Manifold
from ..state.budget import EnergyBudget
from ..state.horizon import Horizon
from ..state.memory import Memory, RollbackPoint, Verdict
from ..state.run_state import Levels, RunState, Start
from ..steps.one_stage import OneStageStep
from ..steps.step import Step, TakenStep
from .fallback import Fallback
from .guard import STENCIL
from .restarts import STEPS_PER_RESTART, Restarts
from .stabiliser import Stabiliser, needs_stabiliser
from .start_up import StartUp
from .true_energy import Unreliable, check_true_energy, rollback_point

GUARD = PETSc.Log.Event("PAVFGuard")


class MultistepIntegrator(Integrator):
    """A k-level scheme, started by AVF steps and watched by the guard."""

    step: OneStageStep

    def __init__(
        self, manifold: Manifold, rule: StepRule, planner: Planner, warner: Warner
    ) -> None:
        system = manifold.system
        stabiliser = Stabiliser(system, rule.levels) if needs_stabiliser(system, rule) else None
        super().__init__(
            manifold, stabiliser.added_to(rule) if stabiliser else rule, planner, warner
        )
        self.stabiliser = stabiliser
        self._one_level = planner.for_start_up(self.step.plan)
        self._has_removed_alternation = False  # in the last step

    def verdict(self, before: RunState, after: RunState) -> Verdict:
        old = before.memory
        new = after.memory
        restarts = new.restarts > old.restarts
        is_rollback_point = new.rollback_point is not old.rollback_point
        alternates = self._has_removed_alternation
        return Verdict(
            restarts,
            alternates,
            new.stabilisation,
            is_rollback_point,
            new.fallen_back,
            before.horizon,
        )

    def inputs(self) -> list[Constant | Function]:
        ours = self.stabiliser.roots if self.stabiliser else []
        return [item for item in super().inputs() if not any(item is root for root in ours)]

    def stabilise(self, state: RunState) -> None:
        if self.stabiliser:
            self.stabiliser.use(state.memory.stabilisation)

    def started(self, levels: Levels, time: float, dt: float, before: RunState | None) -> RunState:
        old = before.memory if before else Memory()
        budget = before.budget.from_level(before.cursor) if before else EnergyBudget()
        memory = Memory(
            rollback_point=RollbackPoint(levels[0], 0, budget.total(0).tolist()),
            restarts=old.restarts,
        )
        # What the run has shown about the scheme outlasts a change, but not levels set by hand.
        if len(levels) == 1:
            memory = memory._replace(
                restart_rate=old.restart_rate,
                fallen_back=old.fallen_back,
                stabilisation=old.stabilisation,
            )
        return RunState(levels, time, dt, memory=memory, budget=budget)

    def completed(self, state: RunState) -> RunState:
        return self._either(self._completed, lambda s: self._fallback.completed(s), state)

    def advanced(self, state: RunState) -> RunState:
        return self._either(self._advanced, lambda s: self._fallback.advanced(s), state)

    def shortened(self, state: RunState, *lengths: float) -> RunState:
        own = partial(self._shortened, lengths=lengths)
        return self._either(own, lambda s: self._fallback.shortened(s, *lengths), state)

    def levels(self, state: RunState) -> Levels:
        return self._fallback.levels(state) if state.memory.fallen_back else state.levels

    def solver(self, state: RunState | None) -> Step:
        return self._fallback.solver if state and state.memory.fallen_back else self.step

    def value(self, state: RunState) -> float:
        if state.memory.fallen_back:
            return self.energy(state.values, state.time) + state.memory.offset + state.budget.net
        if state.start and len(state.levels) < self.k:
            return state.start.invariant
        self.stabilise(state)
        horizon = state.memory.provisional or Horizon()
        time = horizon.latest(state.oldest_time, (self.k - 1) * state.dt)
        return self.invariant.at(state.levels, time) + state.budget.net

    def without_look_ahead(self, state: RunState) -> RunState:
        if state.memory.provisional is None:
            return state
        budget = state.budget.from_level(state.cursor)
        start = state.start if state.steps else None
        fresh = state._replace(levels=[state.values], cursor=0, budget=budget, start=start)
        return fresh.remembering(provisional=None)

    def retaken(self, before: RunState, after: RunState) -> Iterator[RunState]:
        for state in self._fallback.retaken(before):
            state = state._replace(start=after.start, scale=after.scale)
            yield state.remembering(offset=after.memory.offset)

    def refresh(self) -> None:
        super().refresh()
        for name in ("starter", "_fallback"):
            if name in vars(self):
                vars(self)[name].refresh()

    def follow_step_size(self) -> None:
        super().follow_step_size()
        for name in ("starter", "_fallback"):
            if name in vars(self):
                vars(self)[name].follow_step_size()

    def taken(self, before: RunState, after: RunState, length: float) -> TakenStep:
        # After a fallback, u has jumped to the result of other steps than those that were seen.
        start = (
            after.memory.past[-1]
            if after.memory.fallen_back and after.memory.past
            else before.values
        )
        return TakenStep(start, after.values, before.time, length)

    def estimator(self, state: RunState) -> ErrorEstimator:
        return (
            self._fallback.estimator(state)
            if state.memory.fallen_back
            else super().estimator(state)
        )

    def one_level_scheme(self) -> tuple[StepRule, Planner]:
        # Its solves are those of start-up, so that a step that it has located can be taken again.
        return self._avf, self._one_level.with_exact_solves()

    def _new_estimator(self) -> ErrorEstimator:
        return ErrorEstimator(self.manifold, self._avf, self._one_level, self.step, foreign=True)

    @cached_property
    def _avf(self) -> StepRule:
        return AVF()._rule(self.system.hamiltonian)

    @cached_property
    def starter(self) -> OneStageStep:
        return OneStageStep(
            self.manifold, self._avf, self._one_level.with_exact_solves(), self.step
        )

    @cached_property
    def start_up(self) -> StartUp:
        return StartUp(self.manifold, self.invariant, self._balance, self.starter)

    @cached_property
    def _fallback(self) -> Fallback:
        return Fallback(self.manifold, self.k, self._one_level, self.warner)

    def _either(
        self,
        own: Callable[[RunState], RunState],
        other: Callable[[RunState], RunState],
        state: RunState,
    ) -> RunState:
        """The result of the scheme itself, or else that of the fallback."""
        if state.memory.fallen_back:
            return other(state)
        self.stabilise(state)
        try:
            if self.binding and self.binding.falls_back:
                raise Unreliable("it did so in the recorded run")
            return own(state)
        except ConvergenceError as error:
            # Options must not change the answer, so their failure is no reason for another scheme.
            if isinstance(error, OptionsError) and not state.memory.restart_rate:
                raise
            if not self.rule.falls_back:
                raise ConvergenceError(f"{error}; {self.rule.one_level_advice}") from error
            cause = str(error)
        assert state.memory.rollback_point
        retaken = state.steps - state.memory.rollback_point.steps
        try:
            value = self.value(state) if state.start else None
            new = other(self._fallback.taken_over(state, value))
        except ConvergenceError as error:
            message = f"{cause}, and Furihata() could not take over: {error}"
            raise type(error)(message) from error
        self.warner.once(
            "fallback",
            f"PAVF gave up at t = {state.time:.6g}, because {cause}. The run goes on with "
            f"Furihata() from its rollback point, at t = {state.time - retaken * state.dt:.6g}. "
            "The history and the output are rewritten from there, but callbacks are not repeated. "
            "Write Furihata() in place of PAVF() to use it from the start, or "
            "PAVF(fallback=False) to forbid the change.",
        )
        return new

    def _resumed(self, state: RunState) -> RunState:
        """`state`, with any levels beyond the end of an earlier run computed again."""
        if state.memory.provisional is state.horizon:
            return state
        fresh = self.without_look_ahead(state)
        if not fresh.start or len(fresh.levels) == self.k:
            return fresh
        fresh = self._with_further(fresh)
        return self._restarts().restarted(fresh, fresh, state, keep_first=True)

    def _completed(self, state: RunState) -> RunState:
        state = self._resumed(state)
        if state.start:
            return self._with_further(state)
        state = self.start_up.extended(state, self.k)
        state = state._replace(budget=state.budget.opened())
        energy = self.energy(state.levels[0], state.oldest_time) + state.budget.net_at(0)
        return self._with_further(state._replace(start=Start(self.value(state), energy)))

    def _advanced(self, state: RunState) -> RunState:
        state = self._resumed(state)
        if state.cursor + 1 < self.k:
            new = self._with_further(self.start_up.extended(state, state.cursor + 2))
            return new.later(state.dt)._replace(cursor=state.cursor + 1)
        new = self._stepped(self._completed(state))
        if is_due(new):
            check_true_energy(self, new)
        return new

    def _shortened(self, state: RunState, lengths: Sequence[float]) -> RunState:
        state = self._completed(state)
        self.starter.borrow(state.values, state.time)  # before dt changes
        new = state.values
        time = state.time
        budget = state.budget.from_level(state.cursor)
        for length in lengths:
            with self.system.step_of(length, self.starter.follow_step_size):
                old = [new]
                new = self.starter(old, time)
                transfer = self._balance.transfer(self.starter, old, new, time)
            budget = budget.extended(transfer).from_level(1)
            time += length
        guard = state.memory.guard
        fresh = state.later(sum(lengths))._replace(levels=[new], cursor=0, budget=budget)
        guard = guard.after_restart(guard.lifetime)
        fresh = fresh.remembering(guard=guard, past=(), rollback_point=rollback_point(fresh))
        return self._restarts().restarted(fresh, state, state, keep_first=True)

    def _stepped(self, state: RunState) -> RunState:
        (new, budget) = self._next_level(state)
        memory = state.memory
        recent = [*memory.past, *state.levels, new]
        restart_rate = max(0, memory.restart_rate - 1 / STEPS_PER_RESTART)
        memory = memory._replace(
            past=recent[-max(STENCIL - 1, self.k + 1) : -self.k], restart_rate=restart_rate
        )
        after = state.later(state.dt)._replace(
            levels=recent[-self.k :], memory=memory, budget=budget
        )
        if self.warner.has_given("parasitic"):
            return after
        with GUARD:
            restarts = self._restarts()
            after = restarts.guarded(state, after, recent)
            self._has_removed_alternation = restarts.has_removed_alternation
            return after

    def _restarts(self) -> Restarts:
        return Restarts(self, self.start_up, self.stabiliser)

    def _ascent(self, change: np.ndarray) -> np.ndarray:
        solved = self.step if self.step.mu is not None else self.starter
        return solved.ascent(change)

    def noise_scales(self) -> np.ndarray:
        return np.maximum(self.step.noise_scales, self.starter.noise_scales)
