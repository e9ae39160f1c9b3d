"""Choosing steps that meet a tolerance."""

import math
import sys
from collections import deque
from numbers import Real
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError

from ..stepping.error.indicator import STEPS, indicated_error
from ..stepping.one_level import OneLevelPropagator
from ..stepping.power import NegativeDissipation
from ..stepping.state import RunState
from ..stepping.step_solver import TakenStep

_EPSILON = sys.float_info.epsilon
_TIGHTEST = 1e-13
_AIM, _CLOSE = 0.4, 0.8  # of the allowed error: what a new dt aims at, and when one is due
_RUNGS = 8  # dt changes by whole powers of 2^(1/8), so that round-off seldom decides it
_LEAST_RISE = 5  # the factor in the error that a longer dt must be allowed, to be worth the change
_MOST_GROWTH, _DEEPEST_CUT = 3, 0.1
_AFTER_FAILURE = 0.35
_FAST_MODES = 1e-3  # the size up to which they may keep a wrong phase
_LONGEST_TRUST = 32  # steps that may rest on the indicator
_SOLVES, _MEASUREMENTS = 0.1, 2e-3  # their errors, as shares of the allowed one
_FORGETTING = 0.9  # of a field's size in each step, so that it can pass through zero
_EVEN_END = 4  # steps, among which the rest of a run is shared


def checked_tolerance(tolerance: object) -> float:
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real):
        raise TypeError(f"tolerance must be a number such as 1e-6, but got {tolerance!r}.")
    if not _TIGHTEST <= float(tolerance) < 1:
        raise ValueError(
            f"tolerance is a relative error, and must be at least {_TIGHTEST:g} and below 1, but "
            f"is {tolerance}. Try 1e-6."
        )
    return float(tolerance)


class _Calibration(NamedTuple):
    """What the indicator showed when the error was last measured."""

    indicated: np.ndarray
    excess: np.ndarray  # each field's error, as a multiple of what is allowed


class Accepted(NamedTuple):
    state: RunState  # its dt is the next to try
    step: TakenStep


class StepControl:
    """Takes one acceptable step at a time.

    Errors add up over a run, so a step of order p may have tolerance^(1 + 1/p) of them. Those of
    modes far too fast for the step do not add up, and may be larger. Measuring costs more
    than the step, so while the indicator has predicted the measurements well, it stands in.
    """

    def __init__(self, tolerance: float, order: int) -> None:
        self._tolerance, self._order = tolerance, order
        # For the midpoint rule on an oscillator, this gives the tolerance in each radian.
        self._local = max(tolerance * min(12 * tolerance, 1) ** (1 / order), 20 * _EPSILON)
        self.forget()

    def forget(self) -> None:
        """Go on as a new control would."""
        self._recent: deque[TakenStep] = deque(maxlen=STEPS - 1)
        self._calibration: _Calibration | None = None
        self._trust = self._unmeasured = 0
        self._sizes: np.ndarray | float = 0.0  # in the mass form
        self._lengths: np.ndarray | float = 0.0  # Euclidean
        self._last: tuple[float, float] | None = None  # the length and excess of the last step
        self._ceiling = math.inf  # near which solves have failed

    def step(self, propagator: OneLevelPropagator, state: RunState, end: float) -> Accepted:
        """The next step from a completed state towards `end`."""
        if self._recent and state.values is not self._recent[-1].after:
            self.forget()
        self._sizes = _FORGETTING * self._sizes
        self._lengths = np.maximum(
            _FORGETTING * self._lengths, propagator.system.norms(state.values)
        )
        self._ceiling *= 1.03
        wanted, rejected, failures, cause = state.dt, False, 0, "the error is still too large"
        shrinks = self._last is not None and abs(wanted) < abs(self._last[0])
        shortest = max(1e3 * math.ulp(state.time), 1e-16 * abs(end - state.time))
        while not (rejected or shrinks) or abs(wanted) > shortest:
            length, last = _fitted(wanted, end - state.time, propagator.system.step_size)
            try:
                allowed = _SOLVES * self._local * self._lengths + sys.float_info.min
                new = propagator.tried(state, length, allowed, frugal=failures < 4)
                step = propagator.taken(state, new, length)
                excess = self._excess(propagator, state, step, rejected)
            except (ConvergenceError, NegativeDissipation) as error:
                self._ceiling, cause = 0.7 * abs(length), str(error)
                wanted, rejected, failures = _AFTER_FAILURE * length, True, failures + 1
                continue
            if excess <= 1:
                wanted = self._next(wanted, length, excess, rejected)
                self._recent.append(step)
                self._last = length, excess
                return Accepted(new._replace(dt=wanted, time=end if last else new.time), step)
            cause = "the error is still too large"
            wanted, rejected = length * _on_ladder(max(self._factor(excess), _DEEPEST_CUT)), True
        raise ConvergenceError(
            f"The step has shrunk to nothing at t = {state.time:.12g}: near dt = {wanted:.3g}, "
            f"{cause}. The solution may blow up there. u is the last good state. If the solution "
            "should be smooth, check the forms and solver_parameters, or raise the tolerance."
        )

    def _factor(self, excess: float) -> float:
        return float((_AIM / max(excess, 1e-12)) ** (1 / (self._order + 1)))

    def _next(self, wanted: float, length: float, excess: float, rejected: bool) -> float:
        """Keep dt where that is nearly as good, since a change has its cost."""
        power = self._order + 1
        if self._last and excess > 0.01 and self._last[1] > 0:
            trend = excess / self._last[1] * (self._last[0] / length) ** power
            excess *= min(max(trend, 1), 2.0**power)
        best = length * self._factor(excess)
        if excess * (wanted / length) ** power > _CLOSE and excess > 1e-3:
            return wanted * _on_ladder(max(best / wanted, _DEEPEST_CUT))
        factor = min(best / wanted, _MOST_GROWTH, self._ceiling / abs(wanted))
        least = min(_LEAST_RISE ** (1 / power), 1.4)
        return wanted if rejected or factor < least else wanted * _on_ladder(factor)

    def _excess(
        self, propagator: OneLevelPropagator, state: RunState, step: TakenStep, rejected: bool
    ) -> float:
        """The error of a step, as a multiple of what is allowed."""
        indicated = predicted = None
        lengths = np.maximum(self._lengths, propagator.system.norms(step.after))
        if len(self._recent) == STEPS - 1:
            indicated = indicated_error([*self._recent, step], propagator.system.norms)
            indicated = indicated / (lengths + sys.float_info.min) + sys.float_info.min
            if self._calibration:
                predicted = (
                    self._calibration.excess * indicated / self._calibration.indicated
                ).max()
        if (
            predicted is not None
            and predicted <= 1
            and self._unmeasured < self._trust
            and not rejected
        ):
            self._unmeasured += 1
            return float(predicted)
        excess = self._measured(propagator, state, step, lengths)
        if predicted is not None:
            miss = abs(math.log2(max(predicted, 0.05) / min(max(excess.max(), 0.05), 1e300)))
            if miss > 1.5:
                self._trust //= 2
            elif miss < 0.8:
                self._trust = min(2 * self._trust + 2, _LONGEST_TRUST)
        self._calibration = (
            None if indicated is None else _Calibration(indicated, np.maximum(excess, 0.01))
        )
        self._unmeasured = 0
        return float(excess.max())

    def _measured(
        self, propagator: OneLevelPropagator, state: RunState, step: TakenStep, lengths: np.ndarray
    ) -> np.ndarray:
        estimator, relative = propagator.estimator(state), propagator.relative_error
        allowed = max(_MEASUREMENTS * self._local, _EPSILON) * lengths + sys.float_info.min
        fast = self._tolerance
        if not propagator.system.damps_fast_modes:
            fast = max(fast, _FAST_MODES)
        error = estimator.error(step, allowed, 0.05 * fast * lengths)
        before, after = relative.norms(step.before), relative.norms(step.after)
        # A field that starts from zero has no size yet. It keeps that which a first try gives it.
        self._sizes = np.maximum(self._sizes, np.where(before < 1e-3 * after, after, before))
        sizes = np.maximum(self._sizes, after)
        whole = np.nan_to_num(relative(error, step, sizes), nan=np.inf, posinf=np.inf)
        if not 0.05 * self._local < whole.max() < 1e3 * fast:
            return whole / self._local
        resolved = relative(estimator.resolved_part(error, step, 10 * allowed), step, sizes)
        return np.maximum(whole / fast, np.minimum(resolved, whole) / self._local)


def _on_ladder(factor: float) -> float:
    return float(2 ** (math.floor(_RUNGS * math.log2(factor)) / _RUNGS))


def _fitted(wanted: float, remaining: float, present: float) -> tuple[float, bool]:
    """The length to try, and whether it ends the run. The last few share what is left."""
    count = math.ceil(remaining / wanted - 1e-9) or 1
    length = remaining / count if count <= _EVEN_END else wanted
    return present if abs(length / present - 1) < 1e-12 else length, count == 1
