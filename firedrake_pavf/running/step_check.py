"""Telling the user of a fixed dt when it is too large."""

import math
import sys
from collections import deque
from contextlib import suppress

import numpy as np
from firedrake import ConvergenceError

from ..backend.vectors import on_any_rank
from ..errors import Warner
from ..stepping.equation.power import NegativeDissipation
from ..stepping.integrator import Integrator
from ..stepping.state.run_state import RunState
from ..stepping.steps.differences import STEPS, Differences
from ..stepping.steps.step import TakenStep

_INTERVAL = 32  # steps between looks, after a few early ones
_SUSPECT = 3e-3  # an indicated error that is worth measuring
# Errors of one step: one that is too large by itself, and the least that is if it adds up.
_GROSS = 0.3
_ADDS_UP = 0.03
_SHARE = 1e-2  # of the energy, below which a field's own size does not count
_NOISE = 1e-12  # of the terms that drive a field, below which it is only their round-off
_ACCURACY = 1e-3  # of the solves that measure: far below the errors that matter
# For the dt to suggest.
_GOOD = 1e-3
_TRIES = 4
_EARLY = 4  # steps between the first looks: the least that holds the three that one needs
_STIFF_SHARE = 1e-2  # of the last stage: it raises suspicion only at a third of the field's size
_UNMEASURED = 4  # the rise in the indicator that earns another try, after a measurement fails
_TINY_ERROR = 1e-4  # a smaller one raises the suspect level no further, lest it never look again
_CONVERGING = 0.4  # halving a step takes an error of order 2 to a quarter, and leaves a stiff one
_SHORTEST = 1 / 8  # of a step, to which its error can be extrapolated
_MARGIN = 0.1  # of that error, which the solves that look for such a dt may leave


class StepCheck:
    """Looks at a cheap indicator now and then, and measures the error only if that is suspect."""

    def __init__(self, warner: Warner, steps: int) -> None:
        """The run has already taken so many `steps`."""
        self._warner = warner
        self._recent: deque[TakenStep] = deque(maxlen=STEPS)
        self._count = steps
        self._suspect = _SUSPECT
        self._again = math.inf

    def __call__(self, integrator: Integrator, state: RunState, step: TakenStep) -> None:
        """Take in the `step` that has led to `state`."""
        if self._warner.has_given("dt"):
            return
        self._count += 1
        # The steps are held only while a look is near.
        wait = -self._count % (_EARLY if self._count <= _INTERVAL // 2 else _INTERVAL)
        if wait >= STEPS or (self._recent and self._is_broken(integrator, step)):
            self._recent.clear()
        if wait < STEPS:
            self._recent.append(step)
        if wait or len(self._recent) < STEPS:
            return
        norms = integrator.system.norms
        sizes = np.max([norms(each.after) for each in self._recent], axis=0)
        largest = np.maximum(state.scale.of_fields(sizes), _NOISE * integrator.noise_scales())
        # A stiff mode can be the same in every step, and then shows only in the last stage.
        inside = _STIFF_SHARE * norms(step.increments[-1]) if len(step.increments) > 1 else 0
        differences = Differences()
        for each in self._recent:
            differences = differences.after(each.increments, each.length)
        indicated = np.maximum(differences.indicated_error(len(step.increments), norms), inside)
        level = float((indicated / np.where(largest > 0, largest, np.inf)).max())
        is_due = level > self._suspect or self._count >= self._again
        ends = norms(self._recent[0].before), norms(step.after)
        if is_due and not integrator.is_drawn_out(state, *ends):
            try:
                self._measure(integrator, state, step, level, largest)
            except (ConvergenceError, NegativeDissipation):
                self._suspect = _UNMEASURED * level
                self._again = math.inf
            finally:
                integrator.drop_estimator()
        self._recent.clear()

    def _is_broken(self, integrator: Integrator, step: TakenStep) -> bool:
        """Whether u or the direction of time has been changed since the last step."""
        last = self._recent[-1]
        differs = step.length / last.length < 0 or not np.array_equal(step.before, last.after)
        return on_any_rank(integrator.system.comm, differs)

    def _measure(
        self,
        integrator: Integrator,
        state: RunState,
        step: TakenStep,
        level: float,
        largest: np.ndarray,
    ) -> None:
        estimator = integrator.estimator(state)
        relative = integrator.relative_error
        sizes = np.max([relative.norms(each.after) for each in self._recent], axis=0)
        lengths = np.max([integrator.system.norms(each.after) for each in self._recent], axis=0)
        sizes = sizes / (lengths + sys.float_info.min) * largest
        allowed = _ACCURACY * largest + sys.float_info.min

        def energy_scale() -> float:
            invariant = integrator.invariant
            return max(invariant.magnitude(step.after), state.scale.of_energy(invariant.size))

        def size(error: np.ndarray) -> float:
            return float(relative(error, step, sizes, _SHARE, energy_scale).max())

        error = size(estimator.error(step, allowed, 3 * allowed))
        self._suspect = level * max(2, _ADDS_UP / 2 / max(error, _TINY_ERROR))
        self._again = math.inf
        if error < _ADDS_UP:
            return
        if error < _GROSS:
            if error * self._count < 1:
                self._again = 1 / error
                return
            halves, quarters = (estimator.retaken(step, n, allowed)[-1] for n in (2, 4))
            # Shorter steps do not help modes that are far too fast, whose errors do not add up.
            if size(halves - quarters) > _CONVERGING * error:
                return
        length = step.length
        left = error
        finer = _MARGIN * allowed
        for _ in range(_TRIES):
            length *= max((_GOOD / left / 2) ** (1 / (integrator.order + 1)), _SHORTEST)
            trial = step.cut_to(length)
            with suppress(ConvergenceError, NegativeDissipation):
                trial = trial._replace(after=estimator.retaken(trial, 1, finer)[0])
                left = size(estimator.error(trial, finer))
            if left < _GOOD:
                break
        self._warner.once(
            "dt",
            f"dt = {step.length:.6g} is too large: the step from t = {step.time:.6g} has a "
            f"relative error of {error:.2g}, so the solution cannot be trusted, however well the "
            f"energy is conserved. Try dt = {length:.2g}, or let AVF or Furihata choose the steps "
            "with run(t_end, tolerance=1e-4).",
        )
