"""Steps of a scheme that needs nothing but u."""

from functools import cached_property

import numpy as np

from ..schemes.rule import StepRule
from ..solvers.planner import Planner
from .error.estimator import ErrorEstimator
from .error.motion import MotionGauge
from .integrator import Integrator
from .invariants.invariant import Invariant
from .state.budget import EnergyBudget
from .state.run_state import Levels, RunState, Start
from .steps.step import TakenStep

_SWAMPED = 1e6  # the gain of round-off in a very long step, beyond which it would count as drift


class OneLevelIntegrator(Integrator):
    """Integrates with a one-step scheme, which can change its step at any time."""

    def started(self, levels: Levels, time: float, dt: float, before: RunState | None) -> RunState:
        return RunState(levels, time, dt, budget=before.budget if before else EnergyBudget())

    def completed(self, state: RunState) -> RunState:
        if not state.start:
            value = self.value(state)
            state = state._replace(start=Start(value, value))
        return self._with_further(state)

    def advanced(self, state: RunState) -> RunState:
        return self._moved(self.completed(state), state.dt)

    def shortened(self, state: RunState, *lengths: float) -> RunState:
        new = self.completed(state)
        for length in lengths:
            with self.system.step_of(length, self.follow_step_size):
                new = self._moved(new, length)
        return new._replace(steps=state.steps + 1)

    def aside(self, state: RunState) -> RunState:
        """A step of the system's present dt, beside those of the run."""
        self.follow_step_size()
        return self._moved(self.completed(state), self.system.step_size)

    def one_level_scheme(self) -> tuple[StepRule, Planner]:
        return self.rule, self._planner

    def tried(
        self, state: RunState, length: float, allowed: np.ndarray | None, frugal: bool
    ) -> RunState:
        """A step of any length; see `Step.allow`. Only inexact solves use `allowed`."""
        self.change_step_size(length)
        self.step.allow(allowed if self.solves_inexactly else None, frugal)
        try:
            new = self._moved(state, length)
        finally:
            self.step.allow(None)
        system = self.system
        sizes = state.scale.fields
        if self.projects or not (sizes and (self.noise_scales() / _SWAMPED > sizes).all()):
            return new
        # The step damps its own round-off in all but integrals such as ∫u.
        level = state.values + system.linear_invariants.removed_from(new.values - state.values)
        return new._replace(
            levels=[
                self.manifold.solved(self.manifold.trace.corrected(level, new.values), new.time)
            ]
        )

    def taken(self, before: RunState, after: RunState, length: float) -> TakenStep:
        stages = () if self.rule.composition else self.step.stages()
        return TakenStep(before.values, after.values, before.time, length, *stages)

    def _new_estimator(self) -> ErrorEstimator:
        return ErrorEstimator(self.manifold, self.rule, self._planner, self.step)

    def _moved(self, state: RunState, length: float) -> RunState:
        new, budget = self._next_level(state)
        return state.later(length)._replace(levels=[new], budget=budget)

    @cached_property
    def solves_inexactly(self) -> bool:
        return self.step.plan.inexact

    @cached_property
    def motion_gauge(self) -> MotionGauge:
        return MotionGauge(self.system, self.relative_error)

    @cached_property
    def hamiltonian(self) -> Invariant:
        """The true energy, as a function of one level."""
        return self.invariant
