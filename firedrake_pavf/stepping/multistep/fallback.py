"""Going on with a one-level scheme where a multistep one cannot."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np
from firedrake import ConvergenceError

from ...schemes import AVF, Furihata, Scheme
from ...solvers.outcome import OptionsError
from ..integrator import Move
from ..method import Method
from ..one_level import OneLevelIntegrator
from ..state.budget import EnergyBudget
from ..state.memory import Memory
from ..state.run_state import Levels, RunState
from .integrator import MultistepIntegrator

Result = TypeVar("Result")


class WithFallback:
    """The `Integrator` of a multistep scheme, which hands over to Furihata's if it gives up.

    AVF takes any step at which that fails too. Both conserve H, so the state's invariant is then H
    plus an offset. The state still keeps its last k levels.
    """

    def __init__(self, multistep: MultistepIntegrator) -> None:
        self._multistep = multistep
        self.method = multistep.method
        self.init = multistep.init

    def completed(self, state: RunState) -> RunState:
        return self._either(state, self._multistep.completed, lambda x: self._fallback.completed(x))

    def step(self, state: RunState, *lengths: float, is_damped: bool = False) -> Move:
        move = self._either(
            state,
            lambda x: self._multistep.step(x, *lengths, is_damped=is_damped),
            lambda x: self._fallback_step(x, *lengths, is_damped=is_damped),
        )
        return Move(state, move.after, move.step)

    def active(self, state: RunState | None) -> Method:
        return self._fallback.method if state and state.memory.fallen_back else self.method

    def levels(self, state: RunState) -> Levels:
        """After a fallback these are the last k levels, or as many later ones as are missing."""
        if not state.memory.fallen_back:
            return state.levels
        while len(state.memory.past) + 1 < self.method.k:
            state = self._fallback_step(state).after
        return [*state.memory.past, state.values]

    def retaken(self, state: RunState) -> Iterator[Move]:
        """The fallback's steps from the rollback point of a multistep `state` up to its time."""
        new = self._rolled_back(state)
        while new.steps < state.steps:
            move = self._fallback_step(new)
            yield move
            new = move.after

    def _built(self, scheme: Scheme) -> OneLevelIntegrator:
        method = self.method
        planner = method.planner.for_start_up(method.step.plan)
        rule = scheme._rule(method.system.hamiltonian)
        return OneLevelIntegrator(Method(method.manifold, rule, planner, method.warner))

    @cached_property
    def _fallback(self) -> OneLevelIntegrator:
        try:
            return self._built(Furihata())
        except ValueError:  # A user's polarisation may be of a density that has no rule.
            return self._avf

    @cached_property
    def _avf(self) -> OneLevelIntegrator:
        return self._built(AVF())

    def _fallback_step(self, state: RunState, *lengths: float, is_damped: bool = False) -> Move:
        past = () if lengths else [*state.memory.past, state.values][1 - self.method.k :]
        state = self._fallback.completed(state).remembering(past=past)
        try:
            return self._fallback.step(state, *lengths, is_damped=is_damped)
        except OptionsError:
            raise
        except ConvergenceError:
            return self._avf.step(state, *lengths, is_damped=is_damped)

    def _rolled_back(self, state: RunState) -> RunState:
        assert state.memory.rollback_point
        values, steps, total = state.memory.rollback_point
        memory = Memory(restarts=state.memory.restarts, fallen_back=True)
        time = state.time - state.since_rollback_point * state.dt
        totals = np.array([total], dtype=float)
        budget = EnergyBudget(totals[0], totals, numerical=state.budget.numerical)
        return RunState([values], time, state.dt, steps=steps, memory=memory, budget=budget)

    def _taken_over(self, state: RunState) -> RunState:
        """A multistep `state`, reached again from its rollback point, with the same invariant."""
        last = deque(self.retaken(state), maxlen=1)
        new = last[0].after if last else self._rolled_back(state)
        new = new._replace(time=state.time, scale=state.scale)
        fallback = self._fallback.method
        if not (state.start and fallback.conservative):
            return new
        offset = self.method.value(state) - fallback.value(new)
        return new._replace(start=state.start).remembering(offset=offset)

    def _either(
        self,
        state: RunState,
        own: Callable[[RunState], Result],
        other: Callable[[RunState], Result],
    ) -> Result:
        """What the scheme's `own` function makes of `state`, or else the fallback's `other`."""
        if state.memory.fallen_back:
            return other(state)
        rule = self.method.rule
        cause = "it did so in the recorded run"
        try:
            if not (state.binding and state.binding.falls_back):
                return own(state)
        except ConvergenceError as error:
            # Options must not change the answer, so their failure is no reason for another scheme.
            if isinstance(error, OptionsError) and not state.memory.restart_rate:
                raise
            if not rule.falls_back:
                raise ConvergenceError(f"{error}; {rule.one_level_advice}") from error
            cause = str(error)
        try:
            result = other(self._taken_over(state))
        except ConvergenceError as error:
            raise type(error)(f"{cause}, and Furihata() could not take over: {error}") from error
        self.method.warner.once(
            "fallback",
            f"PAVF gave up at t = {state.time:.6g}, because {cause}. The run goes on with "
            f"Furihata() from its rollback point, at t = {self._rolled_back(state).time:.6g}. "
            "The history and the output are rewritten from there, but callbacks are not repeated. "
            "Write Furihata() in place of PAVF() to use it from the start, or "
            "PAVF(fallback=False) to forbid the change.",
        )
        return result
