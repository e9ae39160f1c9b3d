"""Steps of a scheme that needs nothing but u."""

import numpy as np

from .. import roundoff
from .integrator import Move
from .method import Method
from .state.budget import EnergyBudget
from .state.run_state import Levels, RunState, Start
from .steps.step import TakenStep


class OneLevelIntegrator:
    """The `Integrator` of a one-step scheme, which can change its step at any time."""

    def __init__(self, method: Method) -> None:
        self.method = method

    def init(self, levels: Levels, time: float, dt: float, before: RunState | None) -> RunState:
        return RunState(levels, time, dt, budget=before.budget if before else EnergyBudget())

    def completed(self, state: RunState) -> RunState:
        if not state.start:
            value = self.method.value(state)
            state = state._replace(start=Start(value, value))
        return self.method.with_further(state)

    def step(self, state: RunState, *lengths: float) -> Move:
        start = self.completed(state)
        if not lengths:
            return self._move(start, state.dt, *self.method.next_level(start))
        new = start
        for length in lengths:
            with self.method.system.time.step_of(length):
                level, budget = self.method.next_level(new)
            new = new._replace(levels=[level], time=new.time + length, budget=budget)
        return self._move(start, sum(lengths), new.values, new.budget)

    def active(self, state: RunState | None) -> Method:
        return self.method

    def levels(self, state: RunState) -> Levels:
        return state.levels

    def tried(
        self, state: RunState, length: float, allowed: np.ndarray | None, frugal: bool = False
    ) -> Move:
        """A step of any length from a completed state, which becomes the system's step size.

        Only inexact solves use `allowed`; see `Step.allow`.
        """
        method = self.method
        system = method.system
        system.time.set_step_size(length)
        method.step.allow(allowed if method.step.plan.inexact else None, frugal)
        try:
            level, budget = method.next_level(state)
        finally:
            method.step.allow(None)
        noise = roundoff.EPSILON * method.step.noise_scales
        if not method.projects and (noise > roundoff.SOLVE * state.scale.fields).all():
            # A very long step damps its own round-off, but not in integrals such as ∫u.
            kept = state.values + system.properties.linear_invariants.removed_from(
                level - state.values
            )
            kept = method.manifold.trace.corrected(kept, level)
            level = method.manifold.solved(kept, state.time + length)
        return self._move(state, length, level, budget)

    def _move(
        self, state: RunState, length: float, level: np.ndarray, budget: EnergyBudget
    ) -> Move:
        method = self.method
        system = method.system
        after = state.later(length)._replace(levels=[level], budget=budget)
        stages = () if method.rule.composition else method.step.stages()
        step = TakenStep(state.values, level, state.time, length, *stages)
        return Move(state, after.scaled(system.norms, system.fields), step)
