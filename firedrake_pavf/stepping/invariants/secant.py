"""The secant method, for a function that is nearly linear and costly, and whose noise is not known.

SciPy's methods need a bracket or a tolerance on the root, and cannot start from a known slope.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ... import roundoff
from ...limits import MOST_ITERATIONS

_SECOND_ORDER = 1e-18  # the product of two successive errors, below which a third is round-off


class Root(NamedTuple):
    x: float
    error: float  # zero if it was not worth measuring
    slope: float


def secant(
    f: Callable[[float], float], start: Root, trial: float, limit: float, scale: float
) -> Root:
    """The root of `f` within ±`limit`, or the best point once the error ceases to fall.

    Without a slope at the `start`, the first step is a `trial`. With one, the last step is taken
    without evaluating `f`. Errors are measured against `scale`.
    """
    best, error, slope = start
    is_measured = False
    for _ in range(MOST_ITERATIONS):
        if abs(error) <= 4 * roundoff.EPSILON * scale:
            break
        has_slope = is_measured or abs(error) < abs(slope) * limit
        step = -error / slope if has_slope else trial
        if not (step and abs(best + step) <= limit):
            break
        left = f(best + step)
        has_gained = abs(left) < abs(error)
        if has_slope and abs(error) <= roundoff.ASSEMBLY * scale:
            # This is too near to the noise to show a slope.
            return Root(best + step, left, slope) if has_gained else Root(best, error, slope)
        if left == error or not math.isfinite(left):
            break
        slope = (left - error) / step
        is_quick = start.slope and abs(left) <= abs(error) / 4
        if is_quick and abs(error * left) <= _SECOND_ORDER * scale**2:
            return Root(best + step - left / slope, 0, slope)
        if has_gained:
            best += step
            error = left
        elif is_measured:
            break
        is_measured = True
    return Root(best, error, slope)
