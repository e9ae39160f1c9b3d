"""Trying steps until one meets a tolerance."""

import math

import numpy as np
from firedrake import ConvergenceError

from .. import roundoff
from ..backend.vectors import components, norms
from ..stepping.discretisation import Discretisation
from ..stepping.equation.forcing import LoadLimit
from ..stepping.equation.power import NegativeDissipation
from ..stepping.integrator import Move
from ..stepping.one_level import OneLevelIntegrator
from ..stepping.state.horizon import same_time, time_roundoff
from ..stepping.state.run_state import Motion, RunState
from ..stepping.steps.step import TakenStep
from ..taping.actions import SLACK, Part
from .error_test import ErrorTest
from .error_weights import Tolerance
from .settings import Accuracy
from .step_size import TRIES, StepSize
from .tolerance_floor import ToleranceFloor

_TOO_LARGE = "the error is still too large"
_STABLE = 0.9  # of the limit of an explicit scheme, which may fall as the solution moves
_EVEN_END = 4  # steps, among which the rest of the way to a stop is shared


class StepControl:
    """Takes one acceptable step at a time, on the way from `state` to the time `end`.

    Attributes
    ----------
    rejections
        The number of tries that failed in the last step.
    """

    def __init__(
        self, discretisation: Discretisation, accuracy: Accuracy, state: RunState, end: float
    ) -> None:
        integrator = discretisation.integrator
        assert isinstance(integrator, OneLevelIntegrator)
        method = integrator.method
        tableau = method.rule.tableau
        estimator = discretisation.estimator(state)
        tolerance = Tolerance(accuracy.relative, tableau, method.system.forms.damps_fast_modes)
        least = accuracy.absolute / accuracy.relative
        least = least * estimator.norm.units if least.any() else least
        floor = ToleranceFloor(integrator, estimator.norm, tolerance.angle)
        self._limit = None
        if method.loads:
            survey = method.loads.survey(state.time, end)
            self._limit = LoadLimit(method.loads, survey, tableau.count, tolerance.per_step)
            floor.scout(state, survey, self._limit)
        self._integrator = integrator
        self._version = method.system.version
        self._max_dt = accuracy.max_dt
        self._end = end
        self._angle = tolerance.angle
        self._test = ErrorTest(method, estimator, tolerance, least, floor)
        self._size = StepSize(tableau.order)
        self._length = math.nan  # of the last step
        self._change = np.zeros_like(least)  # of each field in it
        self._allowed = np.zeros_like(least)  # to an inexact solve in it
        self._reach = 0.0  # from its start to the user's next look
        self._is_limited = False  # whether a stop or max_dt has cut it short
        self.rejections = 0

    def suits(self, discretisation: Discretisation) -> bool:
        """Whether the solvers and the inputs are still those for which this was made."""
        is_same = discretisation.integrator is self._integrator
        return is_same and discretisation.system.version == self._version

    def step(self, state: RunState, stop: float, reach: float = 0.0) -> Move:
        """The next step from a completed state towards `stop`. Its dt is the next to try.

        A damped scheme need not follow transients that are over within the time `reach`.
        """
        self._reach = reach
        test = self._test
        solver = self._integrator.method.step
        solver.refresh()
        longest = min(self._max_dt, _STABLE * solver.longest(state.values, state.time))
        wanted = _capped(state.dt, longest)
        shortest = max(4 * math.ulp(state.motion.age), roundoff.EPSILON**2 * abs(wanted))
        self.rejections = 0
        failures = 0
        cause = _TOO_LARGE
        while abs(wanted) > shortest:
            length, wanted, arrival = self._fitted(state, wanted, stop, longest)
            self._allowed = test.solves + roundoff.TINY
            error_ratio = None
            try:
                # A shorter step is cheaper than a finer Gauss rule in ξ, if it helps.
                move = self._integrator.tried(state, length, self._allowed, failures < TRIES)
                motion, error_ratio = test(state, move.step, reach)
                cause = _TOO_LARGE
            except (ConvergenceError, NegativeDissipation) as error:
                failures += 1
                cause = str(error)
            if error_ratio is not None and error_ratio <= 1:
                test.accept()
                dt = _capped(self._size.accepted(wanted, length, error_ratio), longest)
                if (
                    dt / wanted > 1
                    and self._limit
                    and not self._limit.sees(state.time + length, dt)
                ):
                    dt = wanted
                self._length = length
                self._change = test.change
                is_short = abs(length) < abs(state.dt) and stop != self._end
                self._is_limited = is_short or abs(length) == self._max_dt
                return _timed(move, motion, arrival, dt)
            wanted = self._size.rejected(length, error_ratio)
            self.rejections += 1
            test.reject(wanted / length)
        seen = "The solution has grown as the steps shrank, and may blow up there. "
        raise ConvergenceError(
            f"The step has shrunk to nothing at t = {state.time:.12g}: near dt = {wanted:.3g}, "
            f"{cause}. {seen * self._is_blowing_up(state)}u is the last good state. If the "
            "solution should be smooth, check the forms and solver_parameters, or raise tolerance "
            "or absolute_tolerance."
        )

    def repeated(self, state: RunState, recorded: Part) -> Move | None:
        """A step of a recorded run again, unless its error is now far beyond the tolerance."""
        length = recorded.length
        halves = (state.time + quarter * length / 4 for quarter in range(3))
        if self._limit and not all(self._limit.sees(time, length / 2) for time in halves):
            return None
        move = self._integrator.tried(state, length, recorded.allowed)
        motion, error_ratio = self._test(state, move.step, recorded.reach, recorded.leniency)
        if error_ratio > SLACK:
            self._test.reject(1)
            return None
        self._test.accept()
        self._allowed = recorded.allowed
        self._reach = recorded.reach
        self._is_limited = recorded.is_limited
        return _timed(move, motion, None, length)

    def part(self, step: TakenStep) -> Part:
        """What a replay needs of the step that was just accepted.

        Its error says nothing of the linearised equations in a component that is at rest. Nor does
        an error that is only round-off, unless the user has limited the step.
        """
        system = self._integrator.method.system
        parts = [component.dofs for component in components(system.space)]
        changes, sizes, movable = (
            norms(system.comm, x, parts)
            for x in ((step.after - step.before) * system.stepped, step.after, 1.0 * system.stepped)
        )
        untested = changes <= roundoff.SOLVE * sizes
        untested |= not (self._test.has_seen_an_error or self._is_limited)
        found = untested if movable[untested].any() else None
        leniency = self._test.leniency
        return Part(step.length, self._allowed, leniency, self._reach, self._is_limited, found)

    def _is_blowing_up(self, state: RunState) -> bool:
        """Whether the last step moved a field as far as any before, though in next to no time."""
        is_instant = abs(self._length) < math.sqrt(roundoff.EPSILON) * state.motion.age
        far = self._change > self._angle / 2 * state.motion.largest
        return is_instant and bool(far.any())

    def _fitted(
        self, state: RunState, wanted: float, stop: float, longest: float
    ) -> tuple[float, float, float | None]:
        """The length to try; `wanted`, if the loads allow it; and the time of any stop or jump."""
        remaining = stop - state.time - state.motion.lag
        count = max(math.ceil(min(remaining / wanted, _EVEN_END + 1) - roundoff.SOLVE), 1)
        length = remaining / count if count <= _EVEN_END else wanted
        if same_time(self._length, length, length, roundoff.SOLVE):
            length = self._length  # Its matrices serve again.
        length = _capped(length, longest)
        if self._limit:
            limited, abrupt = self._limit(state.time, length)
            if abs(limited - length) > time_roundoff(state.time + length):
                return (
                    (limited, wanted, state.time + limited) if abrupt else (limited, limited, None)
                )
        return length, wanted, stop if count == 1 else None


def _capped(length: float, longest: float) -> float:
    return math.copysign(min(abs(length), longest), length)


def _timed(move: Move, motion: Motion, arrival: float | None, dt: float) -> Move:
    """`move`, at its time. What round-off takes from that is kept, so that any step counts."""
    before = move.before
    length = move.step.length + before.motion.lag
    time = before.time + length
    motion = motion._replace(lag=length - (time - before.time))
    if arrival is not None:
        time = arrival
        motion = motion._replace(age=0.0, lag=0.0)
    return move._replace(after=move.after._replace(time=time, dt=dt, motion=motion))
