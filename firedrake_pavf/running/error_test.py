"""Whether a step meets the tolerance."""

import math
from typing import NamedTuple

import numpy as np

from .. import roundoff
from ..magnitudes import INEXACT
from ..schedule import INTERVAL
from ..stepping.error.estimator import ErrorEstimator
from ..stepping.error.norm import quotient
from ..stepping.method import Method
from ..stepping.state.run_state import Motion, RunState
from ..stepping.steps.differences import STEPS, Differences
from ..stepping.steps.step import TakenStep
from .error_weights import ErrorWeights, Tolerance, change_in
from .step_size import AIM, MINOR
from .tolerance_floor import ToleranceFloor
from .transients import Transients

_TRUSTED_GAIN = 1e3  # of round-off in a first step; a stiffer one must be reached by shorter ones
_WORST_JITTER = 1e-4  # of a step's change, that may be put down to the round-off in t


class _Measurement(NamedTuple):
    """What was found for one step, field by field. All but the last three are in the error norm."""

    errors: np.ndarray  # with the fast modes discounted
    undiscounted: np.ndarray
    round_off: np.ndarray
    change: np.ndarray
    variation: np.ndarray
    moved: np.ndarray  # the Euclidean norm of the change, as solvers measure
    noise: np.ndarray  # that of the round-off
    differences: np.ndarray  # what `indicated_error` gave, or NaN


class ErrorTest:
    """Measures a step by taking it again in halves, which costs more than the step.

    So a measurement also covers the next few steps, but only while they are no longer than it and
    alike: no field's differences in time, which are known after each step, have doubled.

    Attributes
    ----------
    solves
        The Euclidean errors that the solves of the next try may leave.
    change
        The change of each field in the last step that was judged.
    leniency
        The size that the floor gave each field in that step, over its own.
    """

    def __init__(
        self,
        method: Method,
        estimator: ErrorEstimator,
        tolerance: Tolerance,
        least: np.ndarray,
        floor: ToleranceFloor,
    ) -> None:
        self._step = method.step
        self._system = method.system
        self._is_timed = bool(method.loads)
        self._estimator = estimator
        self._tolerance = tolerance
        self._least = least
        self._floor = floor
        self._tableau = tableau = method.rule.tableau
        self._transients = Transients(estimator, tableau, tolerance.angle)
        self._accepted = self._tried = Differences()
        self._last: _Measurement | None = None
        self._measured_length = 0.0
        self._covered = self._cover = 0
        self.solves = self.change = self.leniency = np.zeros_like(least)

    @property
    def has_seen_an_error(self) -> bool:
        """Whether the last measurement found more than round-off."""
        return bool(self._last and (self._last.undiscounted > self._last.round_off).any())

    def accept(self) -> None:
        self._accepted = self._tried
        self._transients.is_passing = self._last is None

    def reject(self, factor: float) -> None:
        """The next try is shorter by this factor."""
        self._last = None
        self._cover = 0
        self.solves = factor * self.solves

    def __call__(
        self, state: RunState, step: TakenStep, reach: float, leniency: np.ndarray | float = 0.0
    ) -> tuple[Motion, float]:
        """The motion after a `step` from `state`, and its error as a multiple of what is allowed.

        The user next looks at the solution at `reach` after the step's start. A replay gives the
        `leniency` of the recorded step.
        """
        norms = self._system.norms
        self._tried = self._accepted.after(step.increments, step.length)
        differences = np.full_like(self._least, np.nan)
        if len(self._tried.rows) == STEPS:
            differences = self._tried.indicated_error(self._tableau, norms)
        moved = change_in(step, norms)
        last = self._last
        likely = None
        is_alike = last and (differences <= 2 * last.differences).all()
        if last and is_alike and abs(step.length) <= self._measured_length:
            growth = quotient(moved, last.moved + roundoff.TINY)
            # In a decay the variation falls with the change, and it is not worth measuring here.
            variation = last.variation * np.minimum(growth, 1)
            motion, weights = self._weights(state, step, growth * last.change, variation, leniency)
            ratio = quotient(differences, last.differences)
            # Whatever is new in the differences may be slow, however fast the rest is.
            new = last.undiscounted * np.sqrt(np.maximum(ratio**2 - 1, 0))
            errors = [last.errors * ratio, np.hypot(last.errors * np.minimum(ratio, 1), new)]
            guess, worst = weights.error_ratios(errors, last.round_off)
            likely = guess if worst <= 1 else None
            if likely is not None and self._covered < self._cover:
                self._covered += 1
                if self._step.plan.inexact:
                    self._allow(weights, moved, last.noise)
                return motion, likely
        motion, error_ratio = self._measured(state, step, moved, differences, reach, leniency)
        self._covered = 0
        if likely is not None:
            has_held = error_ratio <= 2 * max(likely, MINOR)
            self._cover = min(2 * self._cover + 2, INTERVAL) if has_held else 0
        return motion, error_ratio

    def _measured(
        self,
        state: RunState,
        step: TakenStep,
        moved: np.ndarray,
        differences: np.ndarray,
        reach: float,
        leniency: np.ndarray | float,
    ) -> tuple[Motion, float]:
        estimator = self._estimator
        norm = estimator.norm
        change = change_in(step, norm)
        is_calm = state.motion.calm.max() * self._tolerance.angle > abs(step.length)
        motions = state.motion.sizes if is_calm else np.array(np.inf)
        variation = norm.variation(step, motions, self._step.noise_scales)
        motion, weights = self._weights(state, step, change, variation, leniency)
        noise = self._round_off(state.motion, step, moved)
        self._allow(weights, moved, noise)
        error = estimator.error(step, self.solves, self.solves)
        errors = whole = norm(error)
        round_off = noise * quotient(whole, self._system.norms(error))
        if weights.error_ratios([whole], round_off)[0] > MINOR:
            slow = norm(estimator.resolved_part(error, step, self.solves))
            errors = np.maximum(whole / self._tolerance.for_fast_modes, np.minimum(slow, whole))
        self._last = _Measurement(
            errors, whole, round_off, change, variation, moved, noise, differences
        )
        self._measured_length = abs(step.length)
        error_ratio = weights.error_ratios([errors], round_off)[0]
        if error_ratio <= 1 or not self._tableau.damping:
            return motion, error_ratio
        lasting = self._transients.lasting(step, reach, self.solves)
        if lasting is None:
            return motion, error_ratio
        self._last = None  # No other step is like this one.
        errors, change = lasting
        state = state._replace(motion=state.motion._replace(largest=motion.largest))
        motion, weights = self._weights(state, step, change, variation, leniency)
        # A longer step would make the transient last longer.
        return motion, min(error_ratio, max(weights.error_ratios([errors], round_off)[0], AIM))

    def _allow(self, weights: ErrorWeights, moved: np.ndarray, noise: np.ndarray) -> None:
        allowed = weights.largest * quotient(moved, self.change + roundoff.TINY) + noise
        self.solves = INEXACT * allowed + roundoff.TINY

    def _weights(
        self,
        state: RunState,
        step: TakenStep,
        change: np.ndarray,
        variation: np.ndarray,
        leniency: np.ndarray | float,
    ) -> tuple[Motion, ErrorWeights]:
        self.change = change
        motion = self._tolerance.after(state.motion, change, step.length)
        sizes = motion.sizes
        foreseen = np.maximum(self._floor(motion, change, step), leniency * sizes)
        bounded = np.maximum(sizes, roundoff.TINY * foreseen)  # The quotient could overflow.
        self.leniency = foreseen / np.where(sizes > 0, bounded, np.inf)
        least = np.maximum(self._least, foreseen)
        return motion, self._tolerance.weights(motion, step.length, change, variation, least)

    def _round_off(self, motion: Motion, step: TakenStep, moved: np.ndarray) -> np.ndarray:
        """The Euclidean norm of what no shorter steps would remove from each field's error."""
        length = abs(step.length)
        sizes = self._system.norms(step.after) + self._step.prevented
        noise = self._step.noise_scales
        gain = float(quotient(noise, sizes)[sizes > 0].min(initial=math.inf))
        if _TRUSTED_GAIN < gain < math.inf:
            noise = noise * min(1, _TRUSTED_GAIN / gain + motion.calm.min() / length)
        jitter = min(self._is_timed * math.ulp(step.time) / length, _WORST_JITTER)
        return roundoff.ARITHMETIC * (sizes + noise) + jitter * moved
