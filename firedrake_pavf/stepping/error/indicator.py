"""Guessing the error of a step from the last few, at the cost of some norms."""

import math
import sys
from collections.abc import Callable, Sequence

import numpy as np

from ...symbolic.collocation import error_constant, stage_scale
from ..steps.step import TakenStep

STEPS = 3


def indicated_error(
    steps: Sequence[TakenStep], norms: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """cₛ |dt²ˢ⁺¹ u⁽²ˢ⁺¹⁾| for each field, in the last of three steps with s stages.

    The last stage gives derivative s, and its differences two more. The others are extrapolated.
    This follows the true error as the solution changes, but can miss it by a large factor.
    """
    s, dt = len(steps[-1].increments), steps[-1].length
    first, second, third = (step.length / dt for step in steps)
    gaps = (first + second) / 2, (second + third) / 2
    a, b, c = (step.increments[-1] for step in steps)
    wa, wb, wc = ((dt / step.length) ** s / stage_scale(s - 1) for step in steps)
    earlier, later = (2 / (gap * sum(gaps)) for gap in gaps)
    highest = norms(earlier * wa * a - (earlier + later) * wb * b + later * wc * c)
    if s == 1:
        return error_constant(s) * highest
    last = np.maximum(abs(wc) * norms(c), highest / 4 + sys.float_info.min)
    return error_constant(s) * highest * math.sqrt((highest / last).max()) ** (s - 1)
