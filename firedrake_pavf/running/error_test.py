"""Whether a step meets the tolerance."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..stepping.error.motion import Change
from ..stepping.one_level import OneLevelIntegrator
from ..stepping.state.run_state import Motion, RunState
from ..stepping.steps.differences import STEPS, Differences
from ..stepping.steps.step import TakenStep
from .error_weights import ErrorWeights, Tolerance
from .tolerance_floor import ToleranceFloor

_TINY = sys.float_info.min
_PRECISION = 0.1  # the error that a solve may leave, as a share of the allowed one
_ROUND_OFF = 20 * sys.float_info.epsilon  # in a measured error, beside the terms it comes from
_TRUSTED_GAIN = 1e3  # of round-off in a first step; a stiffer one must be reached by shorter ones
_WORST_JITTER = 1e-4  # of a step's change, that may be put down to the round-off in t
_ALIKE = 2  # the factor within which differences in time show two steps to be alike
_LONGEST_COVER = 32  # steps, beyond which measuring less often would save no noticeable time
# Excesses outside which fast modes would change no decision.
_MINOR = 0.04
_HOPELESS = 1e3


class Verdict(NamedTuple):
    motion: Motion  # after the step
    error_ratio: float  # its error, as a multiple of what is allowed


class _Measurement(NamedTuple):
    """What was found for one step, field by field."""

    length: float
    errors: np.ndarray  # in the mass form, with the fast modes discounted
    undiscounted: np.ndarray
    differences: np.ndarray | None  # what `indicated_error` gave
    change: Change
    variation: np.ndarray
    round_off: np.ndarray  # in the mass form
    noise: np.ndarray  # the same, Euclidean


class ErrorTest:
    """Measures a step by taking it again in halves, which costs more than the step.

    So a measurement also covers the next few steps, but only while they are no longer than it and
    alike: no field's differences in time, which are known after each step, have doubled.
    """

    def __init__(
        self,
        integrator: OneLevelIntegrator,
        tolerance: Tolerance,
        least: np.ndarray,
        floor: ToleranceFloor,
    ) -> None:
        self._integrator = integrator
        self._tolerance = tolerance
        self._least = least
        self._floor = floor
        self._accepted = self._tried = Differences()
        self._last: _Measurement | None = None
        self._covered = self._cover = 0
        self.solves = np.zeros_like(least)  # the Euclidean errors that they may leave
        self.change = np.zeros_like(least)  # in the last step that was judged
        self.leniency = np.zeros_like(least)  # the size to come, over the present one, in that step
        self._granted = np.zeros_like(least)

    @contextmanager
    def as_lenient_as(self, leniency: np.ndarray) -> Iterator[None]:
        """Let each field count as so many times its size, as the floor had it in a recorded run."""
        self._granted = leniency
        try:
            yield
        finally:
            self._granted = np.zeros_like(leniency)

    @property
    def has_seen_an_error(self) -> bool:
        """Whether the last measurement found more than round-off."""
        return bool(self._last and (self._last.undiscounted > self._last.round_off).any())

    def accept(self) -> None:
        self._accepted = self._tried

    def reject(self, factor: float) -> None:
        """The next try is shorter by this factor."""
        self._last = None
        self._cover = 0
        self.solves = factor * self.solves

    def __call__(self, state: RunState, step: TakenStep) -> Verdict:
        differences = None
        self._tried = self._accepted.after(step.increments, step.length)
        if len(self._tried.rows) == STEPS:
            norms = self._integrator.system.norms
            differences = self._tried.indicated_error(len(step.increments), norms)
        verdict = self._by_likeness(state, step, differences)
        if verdict and self._covered < self._cover:
            self._covered += 1
            return verdict
        measured = self._measured(state, step, differences)
        self._covered = 0
        if verdict:
            held = measured.error_ratio <= _ALIKE * max(verdict.error_ratio, _MINOR)
            self._cover = min(2 * self._cover + 2, _LONGEST_COVER) if held else 0
        return measured

    def _by_likeness(
        self, state: RunState, step: TakenStep, differences: np.ndarray | None
    ) -> Verdict | None:
        last = self._last
        if not last or last.differences is None or differences is None:
            return None
        if abs(step.length) > last.length or (differences > _ALIKE * last.differences).any():
            return None
        lengths = self._integrator.motion_gauge.lengths(step)
        growth = _quotient(lengths, last.change.lengths)
        change = Change(growth * last.change.sizes, lengths)
        # In a decay the variation falls with the change, and it is not worth measuring here.
        variation = last.variation * np.minimum(growth, 1)
        motion, error_weights = self._error_weights(state, step, change, variation)
        ratio = _quotient(differences, last.differences)
        # Whatever is new in the differences may be slow, however fast the rest is.
        new = last.undiscounted * np.sqrt(np.maximum(ratio**2 - 1, 0))
        errors = [last.errors * ratio, np.hypot(last.errors * np.minimum(ratio, 1), new)]
        likely, worst = error_weights.error_ratio(np.array(errors), last.round_off)
        if self._integrator.solves_inexactly:
            self._set_precision(error_weights, change, last.noise)
        return Verdict(motion, likely) if worst <= 1 else None

    def _measured(
        self, state: RunState, step: TakenStep, differences: np.ndarray | None
    ) -> Verdict:
        integrator = self._integrator
        gauge = self._integrator.motion_gauge
        change = gauge.change(step)
        known = state.motion
        is_calm = max(known.calm, default=0) * self._tolerance.angle > abs(step.length)
        variation = gauge.variation(step, np.array(known.sizes) if is_calm else None)
        motion, error_weights = self._error_weights(state, step, change, variation)
        noise = self._round_off(state.motion, step, change)
        precision = self._set_precision(error_weights, change, noise)
        estimator = integrator.estimator(state)
        error = estimator.error(step, precision, precision)
        errors = whole = gauge.norms(error)
        round_off = noise * _quotient(errors, integrator.system.norms(error))
        fast = errors / self._tolerance.for_fast_modes
        most, least = error_weights.error_ratio(np.array([errors, fast]), round_off)
        if most > _MINOR and least < _HOPELESS:
            slow = gauge.norms(estimator.resolved_part(error, step, precision))
            errors = np.maximum(fast, np.minimum(slow, errors))
        found = errors, whole, differences, change, variation, round_off, noise
        self._last = _Measurement(abs(step.length), *found)
        return Verdict(motion, *error_weights.error_ratio(errors[None], round_off))

    def _set_precision(
        self, error_weights: ErrorWeights, change: Change, noise: np.ndarray
    ) -> np.ndarray:
        allowed = error_weights.largest * _quotient(change.lengths, change.sizes) + noise
        self.solves = _PRECISION * allowed + _TINY
        return self.solves

    def _error_weights(
        self, state: RunState, step: TakenStep, change: Change, variation: np.ndarray
    ) -> tuple[Motion, ErrorWeights]:
        self.change = change.sizes
        motion = self._tolerance.after(state.motion, change.sizes, step.length)
        sizes = np.array(motion.sizes)
        foreseen = np.maximum(self._floor(motion, change.sizes, step), self._granted * sizes)
        self.leniency = foreseen / np.where(sizes > 0, sizes, np.inf)
        least = np.maximum(self._least, foreseen)
        return motion, self._tolerance.error_weights(
            motion, step.length, change.sizes, variation, least
        )

    def _round_off(self, motion: Motion, step: TakenStep, change: Change) -> np.ndarray:
        """The Euclidean norm of what no shorter steps would remove from each field's error."""
        integrator = self._integrator
        length = abs(step.length)
        sizes = integrator.system.norms(step.after) + integrator.step.prevented
        noise = integrator.noise_scales()
        gain = float(_quotient(noise, sizes)[sizes > 0].min(initial=math.inf))
        if _TRUSTED_GAIN < gain < math.inf:
            noise = noise * min(1, _TRUSTED_GAIN / gain + min(motion.calm or [0]) / length)
        jitter = 0.0 if integrator.autonomous else math.ulp(step.time) / length
        return _ROUND_OFF * (sizes + noise) + min(jitter, _WORST_JITTER) * change.lengths


def _quotient(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Zero where both are."""
    with np.errstate(over="ignore", invalid="ignore"):
        return above / (below + _TINY)
