"""Steps of a scheme that needs nothing but u."""

from functools import cached_property

import numpy as np

from .error.estimator import ErrorEstimator
from .invariant import Invariant
from .ledger import Ledger
from .propagator import Propagator
from .state import Levels, RunState, Start
from .step_solver import TakenStep


class OneLevelPropagator(Propagator):
    """It can change its step at any time."""

    def started(self, levels: Levels, time: float, dt: float, before: RunState | None) -> RunState:
        return RunState(levels, time, dt, ledger=before.ledger if before else Ledger())

    def completed(self, state: RunState) -> RunState:
        if not state.start:
            value = self.value(state)
            state = state._replace(start=Start(value, value))
        return self._with_further(state)

    def advanced(self, state: RunState) -> RunState:
        return self._moved(self.completed(state), state.dt)

    def shortened(self, state: RunState, length: float) -> RunState:
        with self.system.step_of(length, self.follow_step_size):
            return self._moved(self.completed(state), length)

    def tried(self, state: RunState, length: float, allowed: np.ndarray, frugal: bool) -> RunState:
        """A step of any length; see `StepSolver.allow`. Only matched solves use `allowed`."""
        self.change_step_size(length)
        self._step.allow(allowed if self._options.matched else None, frugal)
        try:
            return self._moved(state, length)
        finally:
            self._step.allow(None)

    def taken(self, before: RunState, after: RunState, length: float) -> TakenStep:
        return TakenStep(before.values, after.values, before.time, length, *self._step.stages())

    def _new_estimator(self) -> ErrorEstimator:
        return ErrorEstimator(self.system, self._rule, self._options, self._step)

    def _moved(self, state: RunState, length: float) -> RunState:
        new, ledger = self._next_level(state)
        time, steps = state.time + length, state.steps + 1
        return state._replace(levels=[new], time=time, steps=steps, ledger=ledger)

    @cached_property
    def _energy(self) -> Invariant:
        return self.invariant
