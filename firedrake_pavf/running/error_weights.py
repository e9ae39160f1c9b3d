"""The error that a step may have in each field."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from ..stepping.state.run_state import Motion
from ..symbolic.collocation import error_constant

_FADED = 1e-7  # of a field's largest motion: a decay is followed this far, as each e-fold costs
_SPENDING = 2  # a remembered motion shrinks by this multiple of the distance moved, to follow that
# Modes far too fast for a step lose their phase, but that error does not add up. They may be this
# many tolerances large, up to the second size.
_FAST_TOLERANCES = 20
_FAST_SIZE = 1e-3
_FILTERED = 2  # above order 2, the filter for fast modes takes about half of the error of slow ones
_MOST_OF_A_CHANGE = 0.1  # that a larger variation can excuse
_TINY = sys.float_info.min


class ErrorWeights(NamedTuple):
    """Norms in the mass form, for each field.

    A step passes if it is small beside the field's motion. Where that motion has long ceased to
    grow it hides no instability, and a step that is `short` beside that time need only be small
    beside the field's variation in space, or change the field by a `harmless` amount.
    """

    by_motion: np.ndarray
    by_variation: np.ndarray
    harmless: np.ndarray  # the step's change, as a multiple of the size that fast modes may have
    short: np.ndarray  # the step's excess over that limit

    def error_ratio(self, errors: np.ndarray, round_off: np.ndarray) -> list[float]:
        """The worst in each row of `errors`, over what is allowed beside their `round_off`."""
        round_off = round_off + _TINY
        with np.errstate(over="ignore", invalid="ignore"):
            calm = np.minimum(errors / (self.by_variation + round_off), self.harmless)
            found = np.minimum(errors / (self.by_motion + round_off), np.maximum(calm, self.short))
        return [math.inf if math.isnan(x) else x for x in found.max(axis=1).tolist()]

    @property
    def largest(self) -> np.ndarray:
        return np.where(
            self.short <= 1, np.maximum(self.by_motion, self.by_variation), self.by_motion
        )


class Tolerance:
    """The error may grow by `relative` times the distance that the solution moves."""

    def __init__(self, relative: float, order: int, damped: bool) -> None:
        self.relative = relative
        self._order = order
        # The step of an oscillator that meets the tolerance, in radians.
        self.angle = min((relative / error_constant(order // 2)) ** (1 / order), 1.0)
        self.per_step = relative * self.angle / (_FILTERED if order > 2 else 1)
        fast = relative if damped else max(min(_FAST_TOLERANCES * relative, _FAST_SIZE), relative)
        self.for_fast_modes = fast / self.per_step
        self._harmless = min(fast, _FAST_SIZE)

    def after(self, motion: Motion, change: np.ndarray, length: float) -> Motion:
        """`motion`, followed by a step in which the fields `change` by these norms."""
        sizes, largest, speeds, calm = (np.array(x or 0.0) for x in motion[:4])
        # Steps of a radian pass over any pause, and a decay can outrun their spending.
        remembered = (1 - self.angle**2) * sizes - _SPENDING * change
        sizes = np.maximum(change / self.angle, remembered)
        with np.errstate(over="ignore"):
            doubled = change / abs(length) > 2 * speeds
            speeds = np.where(doubled, change / abs(length), speeds)
        calm = np.where(doubled, 0, calm + abs(length))
        rows = {
            "sizes": sizes,
            "largest": np.maximum(largest, sizes),
            "speeds": speeds,
            "calm": calm,
        }
        found: dict[str, Any] = {name: tuple(row.tolist()) for name, row in rows.items()}
        return Motion(**found, age=motion.age + abs(length), lag=motion.lag)

    def error_weights(
        self,
        motion: Motion,
        length: float,
        change: np.ndarray,
        variation: np.ndarray,
        least: np.ndarray,
    ) -> ErrorWeights:
        """For the step that has led to `motion`. No field counts as smaller than `least`."""
        sizes = np.maximum(np.maximum(motion.sizes, least), _FADED * np.array(motion.largest))
        limit = self.angle * np.maximum(np.array(motion.calm) - abs(length), 0)
        with np.errstate(over="ignore", divide="ignore"):
            short = (abs(length) / limit) ** (self._order + 1)
            harmless = change / (self._harmless * variation + _TINY)
        # Errors as large as the changes would feed fast modes, which must then be resolved.
        by_variation = np.minimum(self.per_step * variation, _MOST_OF_A_CHANGE * change)
        return ErrorWeights(self.per_step * sizes, by_variation, harmless, short)
