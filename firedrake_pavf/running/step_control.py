"""Choosing steps that meet a tolerance."""

import math
import sys
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError

from ..backend.vectors import components, norms
from ..stepping.equation.forcing import LoadLimit
from ..stepping.equation.power import NegativeDissipation
from ..stepping.one_level import OneLevelIntegrator
from ..stepping.state.horizon import time_roundoff
from ..stepping.state.run_state import Motion, RunState
from ..stepping.steps.step import TakenStep
from ..taping.actions import Part
from .error_test import ErrorTest
from .error_weights import Tolerance
from .settings import Accuracy
from .tolerance_floor import ToleranceFloor

_TINY = sys.float_info.min
# Of the allowed error: what a new dt aims at, and when one is due.
_AIM = 0.5
_CLOSE = 0.85
_RUNGS = 8  # dt changes by whole powers of 2^(1/8), so that round-off seldom decides it
# A longer dt spoils the solver's guess and factors. It must gain the first factor in the error, or
# the second in dt, or have saved the third number of steps if it had come with the last change.
_LEAST_GAIN = 5
_LEAST_GROWTH = 1.4
_COST_OF_A_CHANGE = 16
# Beyond these, the order no longer predicts the error.
_MOST_GROWTH = 3
_DEEPEST_CUT = 0.1
# After a failed solve: the next try, the ceiling on later steps, and its rise in each of them.
_AFTER_FAILURE = 0.35
_CEILING = 0.7
_RECOVERY = 1.03
_FRUGAL_TRIES = 4  # failures that may be put down to the Gauss rule in ξ before it is refined
_MOST_TRIES = 60  # in which dt has shrunk by 27 orders of magnitude or more
_STABLE = 0.9  # of the limit of an explicit scheme, which may fall as the solution moves
_EVEN_END = 4  # steps, among which the rest of the way to a stop is shared
_SAME = 1e-12  # lengths that differ by this share differ by round-off
_STILL_SUITABLE = 4  # times the allowed error, up to which a replay keeps a recorded step
_MINUTE = 1e-2  # an excess below this may be round-off, and says nothing of the steps to come


class Accepted(NamedTuple):
    state: RunState  # its dt is the next to try
    step: TakenStep


class StepControl:
    """Takes one acceptable step at a time, and guesses the length of the next."""

    def __init__(
        self, integrator: OneLevelIntegrator, accuracy: Accuracy, state: RunState, end: float
    ) -> None:
        self._integrator = integrator
        self._accuracy = accuracy
        self._power = integrator.order + 1
        system = integrator.system
        loads = integrator.loads
        tolerance = Tolerance(accuracy.relative, integrator.order, system.damps_fast_modes)
        least = accuracy.absolute / accuracy.relative
        least = least * integrator.motion_gauge.units if least.any() else least
        self._limit = None
        floor = ToleranceFloor(integrator, tolerance.angle)
        if loads:
            survey = loads.survey(state.time, end)
            stages = integrator.order // 2
            self._limit = LoadLimit(loads, survey, stages, tolerance.per_step)
            floor.scout(state, survey, self._limit)
        self._error_test = ErrorTest(integrator, tolerance, least, floor)
        self._angle = tolerance.angle
        self._end = end
        self._is_limited = False  # whether a stop or max_dt has cut the last step short
        self.rejections = 0  # in the last call
        self._last: tuple[float, float] | None = None  # the length and excess of the last step
        self._change = np.zeros_like(least)  # of each field in it
        self.allowed = np.zeros_like(least)  # to an inexact solve in it
        self._held = 0  # steps of that length in a row
        self._ceiling = math.inf  # near which solves have failed

    def step(self, state: RunState, stop: float) -> Accepted:
        """The next step from a completed state towards `stop`."""
        integrator = self._integrator
        judge = self._error_test
        self.rejections = 0
        self._ceiling *= _RECOVERY
        self._longest = _STABLE * integrator.step.longest(state.values, state.time)
        wanted = self._capped(state.dt)
        failures = 0
        cause = "the error is still too large"
        while abs(wanted) > 4 * math.ulp(state.motion.age) and self.rejections < _MOST_TRIES:
            length, wanted, arrival = self._fitted(state, wanted, stop)
            self.allowed = judge.solves + _TINY
            try:
                new = integrator.tried(state, length, self.allowed, failures < _FRUGAL_TRIES)
                step = integrator.taken(state, new, length)
                motion, error_ratio = judge(state, step)
            except (ConvergenceError, NegativeDissipation) as error:
                failures = failures + 1
                cause = str(error)
                self._ceiling = _CEILING * abs(length)
                factor = _AFTER_FAILURE
            else:
                if error_ratio <= 1:
                    self._held = self._held + 1 if self._last and self._last[0] == length else 1
                    wanted = self._next(wanted, length, error_ratio, state.time + length)
                    self._last = (length, error_ratio)
                    self._change = judge.change
                    judge.accept()
                    is_short = abs(length) < abs(state.dt) and stop != self._end
                    self._is_limited = is_short or abs(length) == self._accuracy.max_dt
                    return Accepted(_timed(state, new, motion, length, arrival, wanted), step)
                cause = "the error is still too large"
                factor = _on_ladder(max(self._factor(error_ratio), _DEEPEST_CUT))
            wanted = factor * length
            self.rejections = self.rejections + 1
            judge.reject(factor)
        seen = "The solution has grown as the steps shrank, and may blow up there. "
        raise ConvergenceError(
            f"The step has shrunk to nothing at t = {state.time:.12g}: near dt = {wanted:.3g}, "
            f"{cause}. {seen * self._is_blowing_up(state)}u is the last good state. If the "
            "solution should be smooth, check the forms and solver_parameters, or raise tolerance "
            "or absolute_tolerance."
        )

    def repeated(self, state: RunState, recorded: Part) -> Accepted | None:
        """A step of a recorded run again, unless its error is now far beyond the tolerance."""
        length = recorded.length
        halves = (state.time + share * length for share in (0, 0.25, 0.5))
        if self._limit and not all(self._limit.sees(time, length / 2) for time in halves):
            return None
        new = self._integrator.tried(state, length, recorded.allowed, False)
        step = self._integrator.taken(state, new, length)
        with self._error_test.as_lenient_as(recorded.leniency):
            motion, error_ratio = self._error_test(state, step)
        if error_ratio > _STILL_SUITABLE:
            self._error_test.reject(1)
            return None
        self._error_test.accept()
        return Accepted(_timed(state, new, motion, length, math.nan, length), step)

    def part(self, step: TakenStep, recorded: Part | None = None) -> Part:
        """What a replay needs of the step that was just accepted, perhaps as a `recorded` one.

        Its error says nothing of the linearised equations in a component that is at rest. Nor does
        an error that is only round-off, unless the user has limited the step.
        """
        system = self._integrator.system
        parts = [component.dofs for component in components(system.space)]
        changes = norms(system.comm, (step.after - step.before) * system.stepped, parts)
        sizes = norms(system.comm, step.after, parts)
        can_move = norms(system.comm, 1.0 * system.stepped, parts) > 0
        untested = changes <= _SAME * sizes
        is_limited = recorded.is_limited if recorded else self._is_limited
        if not (self._error_test.has_seen_an_error or is_limited):
            untested[:] = True
        allowed = recorded.allowed if recorded else self.allowed
        tested = not (untested & can_move).any()
        return Part(
            step.length,
            allowed,
            self._error_test.leniency,
            is_limited,
            None if tested else untested,
        )

    def _is_blowing_up(self, state: RunState) -> bool:
        """Whether the last step moved a field as far as any before, though in next to no time."""
        shortest = math.ulp(state.motion.age) / math.sqrt(sys.float_info.epsilon)
        far = self._change > self._angle / 2 * np.array(state.motion.largest or np.inf)
        return bool(self._last and abs(self._last[0]) < shortest and far.any())

    def _fitted(self, state: RunState, wanted: float, stop: float) -> tuple[float, float, float]:
        """The length to try; `wanted`, if the loads allow it; and the time of any stop or jump."""
        remaining = stop - state.time - state.motion.lag
        present = self._integrator.system.step_size
        count = max(math.ceil(min(remaining / wanted, _EVEN_END + 1) - _SAME), 1)
        length = remaining / count if count <= _EVEN_END else wanted
        length = self._capped(present if abs(length / present - 1) < _SAME else length)
        if self._limit:
            limited, abrupt = self._limit(state.time, length)
            if abs(limited - length) > time_roundoff(state.time + length):
                if abrupt:
                    return limited, wanted, state.time + limited
                return limited, limited, math.nan
        return length, wanted, stop if count == 1 else math.nan

    def _capped(self, length: float) -> float:
        return math.copysign(min(abs(length), self._accuracy.max_dt, self._longest), length)

    def _factor(self, error_ratio: float) -> float:
        return float((_AIM / max(error_ratio, sys.float_info.epsilon)) ** (1 / self._power))

    def _next(self, wanted: float, length: float, error_ratio: float, time: float) -> float:
        """Keep dt where that is nearly as good, since a change has its cost."""
        power = self._power
        if self._last and error_ratio > _MINUTE and self._last[1] > 0:
            # An error that is rising at a fixed dt will go on rising.
            trend = (error_ratio / self._last[1]) ** (1 / power) * self._last[0] / length
            error_ratio *= min(max(trend, 1), 2.0) ** power
        factor = length / wanted * self._factor(error_ratio)
        if factor < (_AIM / _CLOSE) ** (1 / power) and error_ratio > _MINUTE:
            return wanted * _on_ladder(max(factor, _DEEPEST_CUT))
        factor = min(factor, _MOST_GROWTH, self._ceiling / abs(wanted))
        least = min(_LEAST_GAIN ** (1 / power), _LEAST_GROWTH, 1 + _COST_OF_A_CHANGE / self._held)
        if self.rejections or factor < least:
            return wanted
        longer = self._capped(wanted * _on_ladder(factor))
        return longer if not self._limit or self._limit.sees(time, longer) else wanted


def _timed(
    before: RunState, after: RunState, motion: Motion, length: float, arrival: float, dt: float
) -> RunState:
    """`after`, at its time. What round-off takes from that is kept, so that any step counts."""
    if not math.isnan(arrival):
        return after._replace(time=arrival, dt=dt, motion=motion._replace(age=0.0, lag=0.0))
    length += before.motion.lag
    time = before.time + length
    lag = length - (time - before.time)
    return after._replace(time=time, dt=dt, motion=motion._replace(lag=lag))


def _on_ladder(factor: float) -> float:
    return float(2 ** (math.floor(_RUNGS * math.log2(factor)) / _RUNGS))
