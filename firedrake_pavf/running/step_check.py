"""Telling the user of a fixed dt when it is too large."""

import math
from contextlib import suppress

import numpy as np
from firedrake import ConvergenceError

from .. import roundoff
from ..backend.vectors import on_any_rank
from ..magnitudes import INEXACT, SMALL, VISIBLE
from ..schedule import GLANCE, INTERVAL
from ..stepping.discretisation import Discretisation
from ..stepping.equation.power import NegativeDissipation
from ..stepping.error.norm import quotient
from ..stepping.integrator import Move
from ..stepping.steps.differences import STEPS, Differences
from ..stepping.steps.step import TakenStep
from .step_size import TRIES, step_factor

_SUSPECT = 3e-3  # an indicated error that is worth measuring
_ADDS_UP = 0.03  # the least error of one step that is too large if it adds up
_GROSS = 0.3  # one that is too large by itself


class StepCheck:
    """Looks at a cheap indicator now and then, and measures the error only if that is suspect."""

    def __init__(self) -> None:
        self._recent: list[TakenStep] = []  # held only while a look is near
        self._suspect = _SUSPECT
        self._again = math.inf  # the step by which a known error will have added up

    def __call__(self, discretisation: Discretisation, move: Move, count: int) -> None:
        """Take in a `move`, which is the step of the run with this `count`."""
        if discretisation.warner.has_given("dt"):
            return
        if move.before.onset.is_pending and discretisation.method.rule.tableau.damping:
            _check_loss(discretisation, move)
        wait = -count % (GLANCE if count <= INTERVAL // 2 else INTERVAL)
        if wait >= STEPS:
            return
        self._recent.append(move.step)
        if wait:
            return
        recent = self._recent[-STEPS:]
        self._recent = []
        system = discretisation.system
        if len(recent) < STEPS or on_any_rank(
            system.comm, any(map(_is_broken, recent, recent[1:]))
        ):
            return
        _, state, step = move
        method = discretisation.integrator.active(state)
        norms = system.norms
        lengths = np.max([norms(each.after) for each in recent], axis=0)
        largest = np.maximum(
            np.maximum(lengths, state.scale.fields), roundoff.SOLVE * method.noise_scales
        )
        differences = Differences()
        for each in recent:
            differences = differences.after(each.increments, each.length)
        indicated = differences.indicated_error(method.rule.tableau, norms)
        if len(step.increments) > 1:
            # A stiff mode can be the same in every step, and then shows only in the last stage.
            indicated = np.maximum(indicated, _SUSPECT / _GROSS * norms(step.increments[-1]))
        level = float((indicated / np.where(largest > 0, largest, np.inf)).max())
        if level <= self._suspect and count < self._again:
            return
        is_soaring = state.scale.is_soaring(norms(recent[0].before), norms(step.after))
        is_assigned = move.before.onset.is_pending
        if is_soaring and (is_assigned or method.loads.are_rising(state.time, state.dt)):
            return  # No dt resolves fields that a load pulls out of nothing, and none needs to.
        self._suspect = 2 * level
        self._again = math.inf
        with suppress(ConvergenceError, NegativeDissipation):
            error = _checked_error(discretisation, move, recent, largest, count)
            self._suspect *= max(1, _ADDS_UP / 4 / max(error, SMALL))
            if error >= _ADDS_UP and error * count < 1:
                self._again = 1 / error


def _check_loss(discretisation: Discretisation, move: Move) -> None:
    """Measure a first step that may have lost a field, as a later look would find nothing left."""
    start, end, step = move
    before, after, stage = map(
        discretisation.system.norms, (step.before, step.after, step.increments[-1])
    )
    if end.budget.net > start.budget.net and ((before > 0) & (stage > _GROSS * before)).any():
        with suppress(ConvergenceError, NegativeDissipation):
            _checked_error(discretisation, move, [step], np.maximum(before, after), 1)


def _is_broken(last: TakenStep, step: TakenStep) -> bool:
    """Whether u, the scheme or the direction of time has been changed between two steps."""
    is_other = last.is_damped or step.is_damped or step.length / last.length < 0
    return is_other or not np.array_equal(step.before, last.after)


def _checked_error(
    discretisation: Discretisation,
    move: Move,
    recent: list[TakenStep],
    largest: np.ndarray,
    count: int,
) -> float:
    """The error of a `move` beside the `largest` Euclidean norms, with a warning if it matters."""
    _, state, step = move
    method = discretisation.integrator.active(state)
    estimator = discretisation.estimator(state, keep=False)
    norm = estimator.norm
    peaks = (np.max([f(x.after) for x in recent], axis=0) for f in (norm, method.system.norms))
    sizes = quotient(*peaks) * largest
    allowed = SMALL * largest + roundoff.TINY

    def energy() -> float:
        invariant = method.invariant
        return max(invariant.magnitude(step.after), state.scale.of_energy(invariant.size))

    def relative(error: np.ndarray) -> float:
        weights = norm.raised(sizes, error, step, method.noise_scales, energy, VISIBLE)
        return float(quotient(norm(error), weights).max())

    error = relative(estimator.error(step, allowed, _SUSPECT * largest))
    if error < _GROSS:
        if error < _ADDS_UP or error * count < 1:
            return error
        halves, quarters = (estimator.retaken(step, n, allowed)[-1].after for n in (2, 4))
        # Shorter steps do not help modes that are far too fast, whose errors do not add up.
        if relative(halves - quarters) > error / 2:
            return error
    length = step.length
    left = error
    for _ in range(TRIES):
        length *= step_factor(left / SMALL, method.rule.order)
        trial = step.cut_to(length)
        with suppress(ConvergenceError, NegativeDissipation):
            (trial,) = estimator.retaken(trial, 1, INEXACT * allowed)
            left = relative(estimator.error(trial, INEXACT * allowed))
        if left < SMALL:
            break
    method.warner.once(
        "dt",
        f"dt = {step.length:.6g} is too large: the step from t = {step.time:.6g} has a "
        f"relative error of {error:.2g}, so the solution cannot be trusted, however well the "
        f"energy is conserved. Try dt = {length:.2g}, or let AVF or Furihata choose the steps "
        "with run(t_end, tolerance=1e-4).",
    )
    return error
