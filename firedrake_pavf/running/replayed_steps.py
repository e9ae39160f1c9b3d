"""Checking the steps that a tolerance chose against the solution of a replay."""

import math
from contextlib import suppress

from firedrake import ConvergenceError

from ..stepping.discretisation import Discretisation
from ..stepping.equation.power import NegativeDissipation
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
        self._reached = math.nan  # the time to which that has stepped

    def note(self, part: Part) -> Part:
        """Take in a step of the recorded run or of a replay."""
        if part.untested is None:
            self.longest_tested = max(self.longest_tested, abs(part.length))
        return part

    def retaken(
        self, discretisation: Discretisation, state: RunState, recorded: Part
    ) -> tuple[RunState, list[Part]]:
        """The state after a `recorded` step, or after shorter ones if it is now too long."""
        if state.time == self._start:
            self.longest_tested = 0.0
        control = self._control
        follows = state.steps and math.isclose(self._reached, state.time)
        if not (follows and control and control.suits(discretisation)):
            control = StepControl(discretisation, self._accuracy, state, self._end)
        self._control = control
        self._reached = state.time + recorded.length
        state = state._replace(motion=state.motion._replace(lag=0.0))
        with suppress(ConvergenceError, NegativeDissipation):
            if kept := control.repeated(state, recorded):
                return kept.after, [self.note(control.part(kept.step))]
        parts = []
        state = state._replace(dt=recorded.length / 2)
        while state.time != self._reached:
            _, state, step = control.step(state, self._reached)
            parts.append(self.note(control.part(step)))
        return state, parts
