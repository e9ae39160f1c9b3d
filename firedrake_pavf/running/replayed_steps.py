"""Checking the steps that a tolerance chose against the solution of a replay."""

import math

from firedrake import ConvergenceError

from ..stepping.equation.power import NegativeDissipation
from ..stepping.one_level import OneLevelIntegrator
from ..stepping.state.run_state import RunState
from ..taping.actions import Part
from .settings import Accuracy
from .step_control import StepControl


class ReplayedSteps:
    """Keeps a recorded step while it is nearly good enough, so that a functional stays smooth."""

    def __init__(self, accuracy: Accuracy, start: float, end: float) -> None:
        self._accuracy = accuracy
        self._start = start
        self._end = end
        self.tolerance = accuracy.relative
        self.longest_tested = 0.0
        self._control: StepControl | None = None
        self._last: tuple[OneLevelIntegrator, float] | None = None  # and the time that it reached

    def note(self, part: Part) -> Part:
        """Take in a step of the recorded run or of a replay."""
        if part.untested is None:
            self.longest_tested = max(self.longest_tested, abs(part.length))
        return part

    def retaken(
        self, scheme: OneLevelIntegrator, state: RunState, recorded: Part
    ) -> tuple[RunState, list[Part]]:
        """The state after a `recorded` step, or after shorter ones if it is now too long."""
        if state.time == self._start:
            self.longest_tested = 0.0
        last = self._last
        follows = last and last[0] is scheme and math.isclose(last[1], state.time) and state.steps
        if not (follows and self._control):
            self._control = StepControl(scheme, self._accuracy, state, self._end)
        control = self._control
        stop = state.time + recorded.length
        self._last = scheme, stop
        state = state._replace(motion=state.motion._replace(lag=0.0))
        try:
            kept = control.repeated(state, recorded)
        except (ConvergenceError, NegativeDissipation):
            kept = None
        if kept:
            return scheme.scaled(kept.state), [self.note(control.part(kept.step, recorded))]
        parts = []
        state = state._replace(dt=recorded.length / 2)
        while state.time != stop:
            state, step = control.step(state, stop)
            state = scheme.scaled(state)
            parts.append(self.note(control.part(step)))
        return state, parts
