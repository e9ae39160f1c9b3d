"""Detecting the parasitic modes of a k-level scheme.

Parasitic modes have period k and zero mean. The physical solution instead follows the one-level
AVF scheme to O(dt³), so the defect U[j+1] − AVF(U[j]) measures them. Differences in time alone
would take stiff physical modes, which also alternate in sign, for parasitic ones.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_GROWTH = 3  # of the amplitude since the last start, before it counts
_FRACTION = 1 / 64  # of the second difference of the solution, before it matters
_FLOOR = 1e-11  # of the solution: smaller amplitudes are round-off
_LONGEST_WAIT = 128  # steps between checks, for each AVF step that a check takes
_GLANCE = 4  # steps between looks at the second difference


class GuardState(NamedTuple):
    """What the guard remembers since the last start. Tuples have one entry for each field."""

    age: int = 0
    checked: int = 0
    due: int = 1
    lifetime: int = 0  # the age at which the previous start had to be replaced, if any
    baseline: tuple[float, ...] = ()
    amplitude: tuple[float, ...] = ()
    curvature: tuple[float, ...] = ()


class Parasite(NamedTuple):
    """The parasitic part of the newest level, and its norm relative to that level."""

    values: np.ndarray
    relative_size: float


def inspect(
    state: GuardState,
    window: Sequence[np.ndarray],
    defects: Callable[[], list[np.ndarray]],
    norms: Callable[[np.ndarray], np.ndarray],
    patience: float,
) -> tuple[GuardState, Parasite | None]:
    """Account for one step, whose k + 1 levels are `window`.

    `defects` gives the k − 1 defects between the newest k levels. It is costly, so it is called
    at growing intervals, and sooner when the modes grow or the second difference does. A mode
    is reported once it is `patience` times the size at which it should be removed.
    """
    state = state._replace(age=state.age + 1)
    if state.age < state.due and state.age % _GLANCE:
        return state, None
    curvature = norms(window[-1] - 2 * window[-2] + window[-3])
    if state.age < state.due and (curvature <= 2 * np.array(state.curvature)).all():
        return state, None

    k, sizes = len(window) - 1, norms(window[-1])
    # The second term ignores a field that is zero but for round-off.
    floor = np.maximum(_FLOOR * sizes, 1e-15 * sizes.max())
    found = defects()
    amplitude = np.max([floor, *(norms(defect) / 2 for defect in found)], axis=0)
    # The largest so far, because the second difference of a standing wave passes through zero.
    curvature = np.maximum(curvature, state.curvature or floor)
    baseline = np.array(state.baseline or amplitude)
    limit = np.maximum(_GROWTH * np.maximum(baseline, floor), _FRACTION * curvature)
    limit *= patience
    if (amplitude > limit).any():
        # Each defect is a difference of neighbouring parasitic parts, and the k parts sum to 0.
        values = np.sum([(j + 1) / k * defect for j, defect in enumerate(found)], axis=0)
        return state, Parasite(values, float(np.linalg.norm(amplitude) / np.linalg.norm(sizes)))
    due = state.age + _wait(state, amplitude, limit, k)
    remembered = (tuple(values.tolist()) for values in (baseline, amplitude, curvature))
    return GuardState(state.age, state.age, due, state.lifetime, *remembered), None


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
