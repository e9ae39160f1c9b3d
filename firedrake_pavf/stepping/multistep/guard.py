"""Detecting the parasitic modes of a k-level scheme.

Parasitic modes have period k and zero mean. The physical solution instead follows the one-level
AVF scheme to O(dt³), so the defect U[j+1] − AVF(U[j]) measures them. Differences in time alone
would take stiff physical modes, which also alternate in sign, for parasitic ones.

With two levels and θ near ½, those stiff modes are close enough to the parasitic root to merge
with it and grow. AVF follows them, so they show only as a growing fourth difference.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ... import roundoff
from ...magnitudes import VISIBLE
from ...schedule import GLANCE
from ..state.memory import GuardState
from ..state.scale import UNKNOWN, Scale

_GROWTH = 3  # of an amplitude since the start, before it counts
_FRACTION = 1 / 64  # of the second difference of the solution, before it matters
_GROSS_FRACTION = 1 / 16  # of that: too much even without growth, if it is visible in the field
_SHRUNK = 1 / 4  # of all fields, which no mere oscillation brings about
_LONGEST_WAIT = 128  # steps between checks, for each AVF step that a check takes
_CHECKS_IN_A_LIFE = 8  # of a start, so that a mode is caught soon after it passes its limit
# This fourth difference is what has period 2 in the middle one of five levels.
ALTERNATION = (1 / 16, -4 / 16, 6 / 16, -4 / 16, 1 / 16)
STENCIL = len(ALTERNATION)


class Measures(NamedTuple):
    """How the guard measures. Norms and scales have one entry for each field.

    `defects` gives the k − 1 defects between the newest k levels, and is costly.
    """

    norms: Callable[[np.ndarray], np.ndarray]
    defects: Callable[[], list[np.ndarray]]
    noise_scales: Callable[[], np.ndarray]
    scale: Scale
    forced: bool
    damped: bool


class Parasite(NamedTuple):
    """What has grown: its defects, and its least share of a field that has it.

    If it `alternates`, it may be stiff, and then the defects show only some of it.
    """

    defects: list[np.ndarray]
    relative_size: float
    alternates: bool


def inspect(
    state: GuardState, recent: Sequence[np.ndarray], k: int, measures: Measures, patience: float
) -> tuple[GuardState, Parasite | None]:
    """Account for one step. `recent` holds the latest levels, at least k + 1 of them.

    The defects are measured at growing intervals, and sooner when the modes or the differences
    grow. A mode is reported once it is `patience` times the size at which it should be removed.
    """
    state = state._replace(age=state.age + 1)
    norms = measures.norms
    curvature = norms(recent[-1] - 2 * recent[-2] + recent[-3])
    is_calm = (curvature <= 2 * state.curvature).all()
    if is_calm and state.age < state.due and state.age % GLANCE:
        return state, None
    # The mean of k levels is free of parasitic modes.
    state = _resized(state, norms(sum(recent[1 - k :], recent[-k])) / k, measures.damped)
    largest = np.maximum(measures.scale.fields, state.sizes)

    def round_off() -> np.ndarray:
        return np.maximum(roundoff.SOLVE * largest, roundoff.ASSEMBLY * measures.noise_scales())

    alternation = floor = round_off()
    if k == 2 and len(recent) == STENCIL:
        alternation = np.maximum(floor, norms(np.dot(ALTERNATION, recent)))
        state = state._replace(first_alternation=_filled(state.first_alternation, alternation))
    first_alternation = np.maximum(floor, state.first_alternation)
    # The largest so far, because the second difference of a standing wave passes through zero.
    curvature = np.maximum(np.maximum(curvature, floor), state.curvature)

    def limit_for(first: np.ndarray) -> np.ndarray:
        return patience * np.maximum(_GROWTH * first, _FRACTION * curvature)

    stiff_growth = (alternation > limit_for(first_alternation)).any()
    if is_calm and state.age < state.due and not stiff_growth:
        return state, None

    defects = measures.defects()
    floor = round_off()  # The steps that measure have shown their own.
    amplitude = np.max([floor, *(norms(defect) / 2 for defect in defects)], axis=0)
    baseline = _filled(state.baseline, amplitude)
    limit = limit_for(np.maximum(baseline, floor))
    if patience == 1:
        gross = [_GROSS_FRACTION * curvature, VISIBLE * state.sizes, _GROWTH * floor]
        # Nothing resolves the first moments of a solution that forcing draws out of zero.
        is_young = measures.forced & (state.baseline == 0)
        limit = np.where(is_young, limit, np.minimum(limit, np.max(gross, axis=0)))
    if stiff_growth or (amplitude > limit).any():
        shown = amplitude > floor
        shares = amplitude[shown] / np.maximum(largest, amplitude)[shown]
        alternates = bool((alternation > 2 * first_alternation).any())
        return state, Parasite(defects, float(min(shares, default=0)), alternates)
    return state._replace(
        checked=state.age,
        due=state.age + _wait(state, amplitude, limit, k),
        baseline=baseline,
        amplitude=amplitude,
        curvature=curvature,
    ), None


def _resized(state: GuardState, sizes: np.ndarray, is_damped: bool) -> GuardState:
    """`state`, for a solution whose fields now have these `sizes`.

    Once all have shrunk, it judges by their new size, since a parasitic mode need not follow. It
    forgets the first amplitudes in a field that has doubled, as one does from zero.
    """
    factor = (sizes / np.where(state.sizes > 0, state.sizes, np.inf)).max() if is_damped else 1
    if 0 < factor < _SHRUNK:
        state = state._replace(
            sizes=factor * state.sizes, curvature=factor * state.curvature, due=0
        )
    grown = sizes > 2 * state.sizes
    if state.sizes is not UNKNOWN and not grown.any():
        return state
    return state._replace(
        sizes=np.where(grown, sizes, state.sizes),
        baseline=state.baseline * ~grown,
        first_alternation=state.first_alternation * ~grown,
    )


def _filled(known: np.ndarray, measured: np.ndarray) -> np.ndarray:
    return np.where(known > 0, known, measured)


def _wait(state: GuardState, amplitude: np.ndarray, limit: np.ndarray, k: int) -> int:
    """Steps to the next check: twice the last wait, or until the limit at the present growth."""
    elapsed = state.age - state.checked
    wait: float = min(2 * max(elapsed, GLANCE), _LONGEST_WAIT * (k - 1))
    if state.lifetime:
        # Modes that grew once will grow again, at much the same rate.
        wait = min(wait, max(state.lifetime, state.age) / _CHECKS_IN_A_LIFE + GLANCE)
    for now, before, allowed in np.broadcast(amplitude, state.amplitude, limit):
        if now > before > 0 and (growth := math.log(now / before)):
            wait = min(wait, GLANCE + elapsed * math.log(allowed / now) / growth)
    # A multiple of k sees the modes in the same phase each time.
    return k * math.ceil(wait / k)
