"""Steps of a multistep scheme, which AVF starts and the guard watches."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ...schedule import is_due
from ..integrator import Move
from ..method import Method
from ..one_level import OneLevelIntegrator
from ..state.budget import EnergyBudget
from ..state.memory import Memory
from ..state.run_state import Levels, RunState, Start
from ..steps.step import TakenStep
from .guard import STENCIL
from .restarts import STEPS_PER_RESTART, Restarts
from .start_up import BOOKED_SHARE
from .true_energy import check_true_energy

GUARD = PETSc.Log.Event("PAVFGuard")


class MultistepIntegrator:
    """Integrates with a k-level scheme. Where that cannot go on, it raises `ConvergenceError`."""

    def __init__(self, method: Method) -> None:
        self.method = method

    @cached_property
    def _restarts(self) -> Restarts:
        return Restarts(self.method)

    @cached_property
    def _one_level(self) -> OneLevelIntegrator:
        method = self.method
        return OneLevelIntegrator(Method(method.manifold, *method.one_level, method.warner))

    def init(self, levels: Levels, time: float, dt: float, before: RunState | None) -> RunState:
        old = before.memory if before else Memory()
        budget = before.budget.from_level(before.cursor) if before else EnergyBudget()
        state = RunState(levels, time, dt, memory=Memory(restarts=old.restarts), budget=budget)
        # What the run has shown about the scheme outlasts a change, but not levels set by hand.
        if len(levels) == 1:
            state = state.remembering(
                restart_rate=old.restart_rate,
                fallen_back=old.fallen_back,
                stabilisation=old.stabilisation,
            )
        return state.as_rollback_point()

    def completed(self, state: RunState) -> RunState:
        method = self.method
        state = self._resumed(state)
        if not state.start:
            state = self._restarts.start_up.extended(state, method.k)
            state = state._replace(budget=state.budget.opened())
            energy = method.hamiltonian.at(state.levels[:1], state.oldest_time)
            start = Start(method.value(state), energy + state.budget.net_at(0))
            state = state._replace(start=start)
        return method.with_further(state)

    def step(self, state: RunState, *lengths: float, is_damped: bool = False) -> Move:
        system = self.method.system
        if is_damped:
            new = self._damped(self.completed(state), lengths)
        elif lengths:
            new = self._shortened(self.completed(state), lengths)
        else:
            new = self._advanced(state)
        length = sum(lengths) or state.dt
        step = TakenStep(state.values, new.values, state.time, length, is_damped=is_damped)
        return Move(state, new.scaled(system.norms, system.fields), step)

    def _resumed(self, state: RunState) -> RunState:
        """`state`, with any levels beyond the end of an earlier run computed again."""
        self.method.weigh(state)
        if state.memory.provisional is state.horizon:
            return state
        fresh = state.without_look_ahead()
        if not fresh.start or len(fresh.levels) == self.method.k:
            return fresh
        fresh = self.method.with_further(fresh)
        return self._restarts.restarted(fresh, fresh, state, keep_first=True)

    def _advanced(self, state: RunState) -> RunState:
        method = self.method
        k = method.k
        state = self._resumed(state)
        if state.cursor + 1 < k:
            new = method.with_further(self._restarts.start_up.extended(state, state.cursor + 2))
            return new.later(state.dt)._replace(cursor=state.cursor + 1)
        state = self.completed(state)
        level, budget, _ = method.next_level(state)
        recent = [*state.memory.past, *state.levels, level]
        memory = state.memory._replace(
            past=recent[-max(STENCIL - 1, k + 1) : -k],
            restart_rate=max(0, state.memory.restart_rate - 1 / STEPS_PER_RESTART),
        )
        new = state.later(state.dt)._replace(levels=recent[-k:], memory=memory, budget=budget)
        if not method.warner.has_given("parasitic"):
            with GUARD:
                new = self._restarts.guarded(state, new, recent)
        if new.start and is_due(new.steps):
            check_true_energy(method, new)
        return new

    def _shortened(self, state: RunState, lengths: Sequence[float]) -> RunState:
        """AVF steps of these `lengths` from a completed state, and a restart from their result."""
        method = self.method
        method.starter.borrow(state.values, state.time)  # before dt changes
        new = state.from_level(state.values)
        for length in lengths:
            with method.system.time.step_of(length):
                level, transfer = self._restarts.start_up.stepped(new.values, new.time)
            budget = new.budget.extended(transfer).from_level(1)
            new = new._replace(levels=[level], time=new.time + length, budget=budget)
        return self._restarted(new, state, sum(lengths))

    def _damped(self, state: RunState, lengths: Sequence[float]) -> RunState:
        """Damped steps of AVF from a completed state, and a restart from their result."""
        alone = RunState([state.values], state.time, state.dt)
        _, taken, step = self._one_level.step(alone, *lengths, is_damped=True)
        new = state.from_level(taken.values)
        new = new._replace(budget=new.budget.extended(taken.budget.reported).from_level(1))
        # Hp hardly sees a mode that alternates, so the budget must not count its energy either.
        new = self._restarted(new, state, step.length, share=np.inf)
        lost = new.budget.reported[0] - state.budget.reported[0]
        removed = lost * taken.budget.numerical / (taken.budget.reported[0] or np.inf)
        return new._replace(budget=new.budget._replace(numerical=new.budget.numerical + removed))

    def _restarted(
        self, new: RunState, state: RunState, length: float, share: float = BOOKED_SHARE
    ) -> RunState:
        """A restart from the `new` level, which is a step of this `length` after `state`."""
        guard = state.memory.guard
        fresh = new._replace(time=state.time).later(length).as_rollback_point()
        fresh = fresh.remembering(guard=guard.after_restart(guard.lifetime), past=())
        return self._restarts.restarted(fresh, state, state, keep_first=True, share=share)
