"""The state at a time inside a step, which the run itself passes over."""

from typing import NamedTuple

import numpy as np

from ..stepping.integrator import Integrator
from ..stepping.one_level import OneLevelIntegrator
from ..stepping.state.horizon import time_roundoff
from ..stepping.state.run_state import RunState
from ..stepping.steps.step import TakenStep

_JUST_BEYOND = 1 + 1e-9  # a step taken again differs by round-off, but must still pass its event


class Move(NamedTuple):
    """A step, and the states at its ends."""

    before: RunState
    after: RunState
    step: TakenStep


class SideSteps:
    """A shorter step from the same start is as accurate as the step, and conserves as well.

    Its solvers are its own, so that those of the run go on as if it had not been taken.
    """

    def __init__(self, integrator: Integrator) -> None:
        self._main = integrator
        rule, planner = integrator.one_level_scheme()
        self._integrator = OneLevelIntegrator(integrator.manifold, rule, planner, integrator.warner)
        self._stale = True
        self._length = 0.0

    def expire(self) -> None:
        """Coefficients have changed."""
        self._stale = True

    def start_of(self, move: Move) -> RunState:
        """The state of one level from which `move` began."""
        before, after, step = move
        if self._main.k == 1:
            return before._replace(start=after.start, dt=after.dt)
        return RunState([step.before], step.time, after.dt)

    def columns(self, move: Move, inside: RunState) -> list[float]:
        """`Integrator.columns` at the end of a side step."""
        main = self._main
        (before, after, step) = move
        if main.k == 1:
            return main.columns(inside)
        # All but the energy belong to k levels, and are known only at the ends of steps.
        share = (inside.time - step.time) / step.length
        ends = [main.columns(before if before.start else after), main.columns(after)]
        invariant, _, *budget = (np.array([1 - share, share]) @ ends).tolist()
        return [invariant, main.energy(inside.values, inside.time), *budget]

    def in_place_of(self, move: Move, side: Move, before: RunState) -> RunState:
        """The state that the run would have reached from `before` with the `side` step."""
        if self._main.k == 1:
            new = side.after._replace(motion=move.after.motion._replace(lag=0.0))
        else:
            new = self._main.shortened(before, _JUST_BEYOND * side.step.length)
        return new._replace(scale=move.after.scale)

    def __call__(self, state: RunState, time: float) -> Move:
        """One step from `state` to `time`."""
        length = time - state.time - state.motion.lag
        system = self._integrator.system
        # Times that are evenly spaced then share their matrices.
        if abs(length - self._length) > time_roundoff(time) / 8:
            self._length = length
        with system.work.uncounted(), system.step_of(self._length):
            if self._stale:
                self._integrator.refresh()
            self._stale = False
            new = self._integrator.aside(state)
            step = self._integrator.taken(state, new, self._length)
        return Move(state, new._replace(time=time, motion=new.motion._replace(lag=0.0)), step)
