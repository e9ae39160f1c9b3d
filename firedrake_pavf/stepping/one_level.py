"""Steps of a scheme that needs nothing but u."""

import numpy as np

from .. import roundoff
from .integrator import Move
from .method import Method, NextLevel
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

    def step(self, state: RunState, *lengths: float, is_damped: bool = False) -> Move:
        start = self.completed(state)
        method = self.method
        if not (lengths or is_damped):
            return self._move(start, state.dt, method.next_level(start))
        lengths = parts = lengths or (state.dt,)
        if is_damped:
            # At order 2 this is Rannacher's start-up, with four steps of backward Euler.
            count = method.rule.order + 2
            parts = tuple(length / count for length in lengths for _ in range(count))
            method = method.with_rho_inf(0.0)
        new = start
        for length in parts:
            with method.system.time.step_of(length):
                found = method.next_level(new)
            new = new._replace(levels=[found.level], time=new.time + length, budget=found.budget)
        return self._move(start, sum(lengths), found, is_damped)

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
            found = method.next_level(state)
        finally:
            method.step.allow(None)
        noise = roundoff.EPSILON * method.step.noise_scales
        if not method.projects and (noise > roundoff.SOLVE * state.scale.fields).all():
            # A very long step damps its own round-off, but not in integrals such as ∫u.
            change = system.properties.linear_invariants.removed_from(found.level - state.values)
            kept = method.manifold.trace.corrected(state.values + change, found.level)
            found = found._replace(level=method.manifold.solved(kept, state.time + length))
        return self._move(state, length, found)

    def _move(
        self, state: RunState, length: float, found: NextLevel, is_damped: bool = False
    ) -> Move:
        system = self.method.system
        after = state.later(length)._replace(levels=[found.level], budget=found.budget)
        delta, mu = (
            (None, None) if self.method.rule.composition or is_damped else found.step.stages()
        )
        step = TakenStep(state.values, found.level, state.time, length, delta, mu, is_damped)
        return Move(state, after.scaled(system.norms, system.fields), step)
