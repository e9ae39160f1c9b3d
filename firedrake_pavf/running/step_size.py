"""The length of the next step, from the error of the last.

An error ratio is the error over what is allowed. At order p it grows like the power p + 1 of dt.
"""

import math

from .. import roundoff

AIM = 0.5  # the error ratio at which a new dt aims
_CLOSE = 0.85  # the one at which a shorter dt is due
MINOR = 0.04  # one below this decides nothing: it may be round-off, or from fast modes
# Beyond these factors in dt, the order no longer predicts the error.
MIN_FACTOR = 0.1
_MAX_FACTOR = 3
TRIES = 4  # ever shorter steps, after which shortening is taken not to help
_LEAST_GROWTH = 1.3  # that pays for spoiling the solver's guess, and soon its factors
_RUNGS = 8  # dt changes by whole powers of 2^(1/8), so that round-off seldom decides it
_RECOVERY = 1.03  # in each step, of the ceiling that a failed solve puts on dt


def step_factor(error_ratio: float, order: int) -> float:
    """The factor by which to change a step that has this error ratio."""
    return _on_ladder(_ideal(error_ratio, order))


class StepSize:
    """Follows the trend of the error, and keeps dt where that is nearly as good."""

    def __init__(self, order: int) -> None:
        self._order = order
        self._last = math.nan, math.nan  # the length and the error ratio of the last step
        self._ceiling = math.inf
        self._has_rejected = False

    def rejected(self, length: float, error_ratio: float | None) -> float:
        """The length to try after a step that was too inaccurate, or with None, was not solved."""
        self._has_rejected = True
        if error_ratio is not None:
            return length * step_factor(error_ratio, self._order)
        self._ceiling = abs(length) / math.sqrt(2)
        return length / _MAX_FACTOR

    def accepted(self, wanted: float, length: float, error_ratio: float) -> float:
        """The length to try after a step of `length`, which a stop may have cut from `wanted`."""
        power = self._order + 1
        last_length, last_ratio = self._last
        self._last = length, error_ratio
        self._ceiling *= _RECOVERY
        may_grow = not self._has_rejected
        self._has_rejected = False
        if error_ratio > MINOR and last_ratio > 0:
            # An error that is rising at a fixed dt will go on rising.
            trend = (error_ratio / last_ratio) ** (1 / power) * last_length / length
            error_ratio *= min(max(trend, 1), 2) ** power
        factor = length / wanted * _ideal(error_ratio, self._order)
        if factor < _ideal(_CLOSE, self._order) and error_ratio > MINOR:
            return wanted * _on_ladder(factor)
        factor = min(factor, self._ceiling / abs(wanted))
        return wanted * _on_ladder(factor) if may_grow and factor >= _LEAST_GROWTH else wanted


def _ideal(error_ratio: float, order: int) -> float:
    return float((AIM / max(error_ratio, roundoff.EPSILON)) ** (1 / (order + 1)))


def _on_ladder(factor: float) -> float:
    factor = min(max(factor, MIN_FACTOR), _MAX_FACTOR)
    return float(2 ** (math.floor(_RUNGS * math.log2(factor)) / _RUNGS))
