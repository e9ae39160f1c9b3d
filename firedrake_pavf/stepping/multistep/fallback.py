"""Going on with a one-level scheme where a multistep one cannot."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from firedrake import ConvergenceError

from ...errors import Warner
from ...schemes import AVF, Furihata, Scheme
from ...solvers.outcome import OptionsError
from ...solvers.planner import Planner
from ..error.estimator import ErrorEstimator
from ..manifold.manifold import Manifold
from ..one_level import OneLevelIntegrator
from ..state.budget import EnergyBudget
from ..state.memory import Memory
from ..state.run_state import Levels, RunState
from ..steps.step import Step


class Fallback:
    """Steps a state with Furihata's scheme, and with AVF wherever that fails.

    Both conserve H. The state's invariant is H plus an offset, and it keeps its last k levels.
    """

    def __init__(
        self,
        manifold: Manifold,
        k: int,
        planner: Planner,
        warner: Warner,
    ) -> None:
        system = manifold.system

        def build(scheme: Scheme) -> OneLevelIntegrator:
            rule = scheme._rule(system.hamiltonian)
            return OneLevelIntegrator(manifold, rule, planner, warner)

        self._k = k
        self._build = build
        self._spare: OneLevelIntegrator | None = None
        try:
            self._integrator = build(Furihata())
        except ValueError:  # A user's polarisation may be of a density that has no rule.
            self._integrator = self._spare = build(AVF())

    @property
    def solver(self) -> Step:
        return self._integrator.solver(None)

    def refresh(self) -> None:
        for integrator in (self._integrator, self._spare):
            if integrator:
                integrator.refresh()

    def follow_step_size(self) -> None:
        for integrator in (self._integrator, self._spare):
            if integrator:
                integrator.follow_step_size()

    def estimator(self, state: RunState) -> ErrorEstimator:
        return self._integrator.estimator(state)

    def retaken(self, state: RunState) -> Iterator[RunState]:
        """The states from the rollback point of a multistep `state` up to its time."""
        assert state.memory.rollback_point
        values, steps, total = state.memory.rollback_point
        memory = Memory(restarts=state.memory.restarts, fallen_back=True)
        time = state.time - (state.steps - steps) * state.dt
        budget = EnergyBudget(np.array(total, dtype=float), np.array([total], dtype=float))
        rollback_point = RunState(
            [values], time, state.dt, steps=steps, memory=memory, budget=budget
        )
        new = self.completed(rollback_point)
        yield new
        while new.steps < state.steps:
            new = self.advanced(new)
            yield new

    def taken_over(self, state: RunState, invariant: float | None) -> RunState:
        """A multistep `state`, reached again from its rollback point."""
        (new,) = deque(self.retaken(state), maxlen=1)
        new = new._replace(time=state.time, scale=state.scale)
        if invariant is None or state.start is None or not self._integrator.conservative:
            return new
        offset = invariant - self._integrator.value(new)
        return new._replace(start=state.start).remembering(offset=offset)

    def completed(self, state: RunState) -> RunState:
        return self._integrator.completed(state)

    def advanced(self, state: RunState) -> RunState:
        past = [*state.memory.past, state.values][1 - self._k :]
        return self._moved(state, OneLevelIntegrator.advanced).remembering(past=past)

    def shortened(self, state: RunState, *lengths: float) -> RunState:
        return self._moved(state, lambda m, s: m.shortened(s, *lengths)).remembering(past=())

    def levels(self, state: RunState) -> Levels:
        """The last k levels, or as many later ones as are missing."""
        levels = [*state.memory.past, state.values]
        while len(levels) < self._k:
            state = self.advanced(state)
            levels.append(state.values)
        return levels

    def _moved(
        self, state: RunState, move: Callable[[OneLevelIntegrator, RunState], RunState]
    ) -> RunState:
        state = self.completed(state)
        assert state.start
        energy = state.start.invariant - state.memory.offset
        plain = state._replace(start=state.start._replace(invariant=energy))
        try:
            return move(self._integrator, plain)._replace(start=state.start)
        except OptionsError:
            raise
        except ConvergenceError:
            self._spare = self._spare or self._build(AVF())
            with suppress(ConvergenceError):
                return move(self._spare, plain)._replace(start=state.start)
            raise
