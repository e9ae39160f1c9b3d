"""The error that a step may have in each field."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .. import roundoff
from ..magnitudes import SMALL, WRONG
from ..stepping.state.run_state import Motion
from ..stepping.steps.step import TakenStep
from ..symbolic.collocation import Tableau

_FADED = 1e-7  # of a field's largest motion: a decay is followed this far, as each e-fold costs
_FAST_TOLERANCES = 20  # the size of modes that may lose their phase, as that error does not add up
_FILTERED = 2  # above order 2, the filter for fast modes takes about half of the error of slow ones


def change_in(step: TakenStep, norm: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """How far each field moves. A mode that comes back shows only in the last stage."""
    whole = norm(step.after - step.before)
    return whole if len(step.increments) == 1 else np.maximum(whole, norm(step.increments[-1]))


class ErrorWeights(NamedTuple):
    """What the error norm of each field is held against.

    A step passes if it is small beside the field's motion. Where that motion has long ceased to
    grow it hides no instability, and a step that is `short` beside that time need only be small
    beside the field's variation in space, or change the field by a `harmless` amount.
    """

    by_motion: np.ndarray
    by_variation: np.ndarray
    harmless: np.ndarray  # the step's change, as a multiple of the size that fast modes may have
    short: np.ndarray  # the step's excess over that limit

    def error_ratios(self, errors: Sequence[np.ndarray], round_off: np.ndarray) -> list[float]:
        """The worst in each of `errors`, over what is allowed beside their `round_off`."""
        round_off = round_off + roundoff.TINY
        with np.errstate(over="ignore", invalid="ignore"):
            calm = np.minimum(np.divide(errors, self.by_variation + round_off), self.harmless)
            moving = np.divide(errors, self.by_motion + round_off)
            found = np.minimum(moving, np.maximum(calm, self.short))
        return [math.inf if math.isnan(x) else x for x in found.max(axis=1).tolist()]

    @property
    def largest(self) -> np.ndarray:
        return np.where(
            self.short <= 1, np.maximum(self.by_motion, self.by_variation), self.by_motion
        )


class Tolerance:
    """The error may grow by `relative` times the distance that the solution moves."""

    def __init__(self, relative: float, tableau: Tableau, damped: bool) -> None:
        self.relative = relative
        self._order = order = tableau.order
        # The step of an oscillator that meets the tolerance, in radians.
        self.angle = min((relative / tableau.error_constant) ** (1 / order), 1.0)
        self.per_step = relative * self.angle / (_FILTERED if order > 2 else 1)
        fast = relative if damped else max(min(_FAST_TOLERANCES * relative, SMALL), relative)
        self.for_fast_modes = fast / self.per_step
        self._harmless = min(fast, SMALL)

    def after(self, motion: Motion, change: np.ndarray, length: float) -> Motion:
        """`motion`, followed by a step in which the fields `change` by these norms."""
        # The remembered motion is spent twice as fast as the field moves, to follow a decay. Steps
        # of a radian pass over any pause, and a decay can outrun their spending.
        remembered = (1 - self.angle**2) * motion.sizes - 2 * change
        sizes = np.maximum(change / self.angle, remembered)
        with np.errstate(over="ignore"):
            speeds = change / abs(length)
            doubled = speeds > 2 * motion.speeds
        return Motion(
            sizes,
            np.maximum(motion.largest, sizes),
            np.where(doubled, speeds, motion.speeds),
            np.where(doubled, 0, motion.calm + abs(length)),
            motion.age + abs(length),
            motion.lag,
        )

    def weights(
        self,
        motion: Motion,
        length: float,
        change: np.ndarray,
        variation: np.ndarray,
        least: np.ndarray,
    ) -> ErrorWeights:
        """For the step that has led to `motion`. No field counts as smaller than `least`."""
        sizes = np.maximum(np.maximum(motion.sizes, least), _FADED * motion.largest)
        limit = self.angle * np.maximum(motion.calm - abs(length), 0)
        with np.errstate(over="ignore", divide="ignore"):
            short = (abs(length) / limit) ** (self._order + 1)
            harmless = change / (self._harmless * variation + roundoff.TINY)
        # Errors as large as the changes would feed fast modes, which must then be resolved.
        by_variation = np.minimum(self.per_step * variation, WRONG * change)
        return ErrorWeights(self.per_step * sizes, by_variation, harmless, short)
