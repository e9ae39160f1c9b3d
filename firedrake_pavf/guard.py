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

_GROWTH = 3  # of an amplitude since the start, before it counts
_FRACTION = 1 / 64  # of the second difference of the solution, before it matters
_FLOOR = 1e-11  # of the solution: smaller amplitudes are round-off
_LONGEST_WAIT = 128  # steps between checks, for each AVF step that a check takes
_GLANCE = 4  # steps between looks at the differences in time
STENCIL = 5  # levels in a fourth difference


class GuardState(NamedTuple):
    """What the guard remembers since the last start. Tuples have one entry for each field."""

    age: int = 0
    checked: int = 0
    due: int = 1
    baseline: tuple[float, ...] = ()
    amplitude: tuple[float, ...] = ()
    curvature: tuple[float, ...] = ()
    lifetime: int = 0  # the age at which the previous start had to be replaced, if any
    first_alternation: tuple[float, ...] = ()

    def after_restart(self, lifetime: int) -> "GuardState":
        # Stiff modes can outlive a restart, so their first size is not measured again.
        return GuardState(lifetime=lifetime, first_alternation=self.first_alternation)


class Parasite(NamedTuple):
    """What has grown: its part in the newest level, and its norm relative to that level.

    If `alternates`, it may be stiff, and then `values` is only some of it.
    """

    values: np.ndarray
    relative_size: float
    alternates: bool


def alternating_part(levels: Sequence[np.ndarray]) -> np.ndarray:
    """What has period 2 in the middle one of five levels. For a smooth path it is O(dt⁴)."""
    a, b, c, d, e = levels
    return (a + e - 4 * (b + d) + 6 * c) / 16


def inspect(
    state: GuardState,
    recent: Sequence[np.ndarray],
    k: int,
    defects: Callable[[], list[np.ndarray]],
    norms: Callable[[np.ndarray], np.ndarray],
    patience: float,
) -> tuple[GuardState, Parasite | None]:
    """Account for one step. `recent` holds the latest levels, at least k + 1 of them.

    `defects` gives the k − 1 defects between the newest k levels. It is costly, so it is called
    at growing intervals, and sooner when the modes or the differences grow. A mode is reported
    once it is `patience` times the size at which it should be removed.
    """
    state = state._replace(age=state.age + 1)
    if state.age < state.due and state.age % _GLANCE:
        return state, None
    curvature, sizes = norms(recent[-1] - 2 * recent[-2] + recent[-3]), norms(recent[-1])
    # The second term ignores a field that is zero but for round-off.
    floor = np.maximum(_FLOOR * sizes, 1e-15 * sizes.max())
    alternation = floor
    if k == 2 and len(recent) == STENCIL:
        alternation = np.maximum(floor, norms(alternating_part(recent)))
        if not state.first_alternation:
            state = state._replace(first_alternation=tuple(alternation.tolist()))
    first_alternation = np.maximum(floor, state.first_alternation or alternation)
    calm = (curvature <= 2 * np.array(state.curvature or curvature)).all()
    # The largest so far, because the second difference of a standing wave passes through zero.
    curvature = np.maximum(curvature, state.curvature or floor)

    def limit_for(first: np.ndarray) -> np.ndarray:
        return patience * np.maximum(_GROWTH * first, _FRACTION * curvature)

    stiff_growth = (alternation > limit_for(first_alternation)).any()
    if state.age < state.due and calm and not stiff_growth:
        return state, None

    found = defects()
    amplitude = np.max([floor, *(norms(defect) / 2 for defect in found)], axis=0)
    baseline = np.array(state.baseline or amplitude)
    limit = limit_for(np.maximum(baseline, floor))
    if stiff_growth or (amplitude > limit).any():
        # Each defect is a difference of neighbouring parasitic parts, and the k parts sum to 0.
        values = np.sum([(j + 1) / k * defect for j, defect in enumerate(found)], axis=0)
        size = float(np.linalg.norm(amplitude) / np.linalg.norm(sizes))
        return state, Parasite(values, size, bool((alternation > 2 * first_alternation).any()))
    return state._replace(
        checked=state.age,
        due=state.age + _wait(state, amplitude, limit, k),
        baseline=tuple(baseline.tolist()),
        amplitude=tuple(amplitude.tolist()),
        curvature=tuple(curvature.tolist()),
    ), None


def _wait(state: GuardState, amplitude: np.ndarray, limit: np.ndarray, k: int) -> int:
    """Steps to the next check: twice the last wait, or until the limit at the present growth."""
    elapsed = state.age - state.checked
    wait: float = min(max(2 * elapsed, 8), _LONGEST_WAIT * (k - 1))
    if state.lifetime:
        # Modes that grew once will grow again, at much the same rate.
        wait = min(wait, max(state.lifetime, state.age) / 8 + 4)
    for now, before, allowed in zip(amplitude, state.amplitude or amplitude, limit, strict=True):
        if now > 1.2 * before > 0:
            wait = min(wait, 4 + elapsed * math.log(allowed / now) / math.log(now / before))
    # A multiple of k sees the modes in the same phase each time.
    return k * math.ceil(wait / k)
