"""The interval of a run, outside which loads need not be defined, and the round-off in times."""

import math
from typing import NamedTuple

_ROUND_OFF = 1e-9  # of a step, by which a sum of steps may pass the end
BLUR = 32  # units in the last place of t, within which a jump may be on either side


def time_roundoff(*times: float) -> float:
    """The distance within which two times near these are the same."""
    return BLUR * math.ulp(max(map(abs, times)))


class Horizon(NamedTuple):
    """The times at which a run starts and ends. By default there is no end."""

    start: float = math.nan
    end: float = math.nan

    def covers(self, time: float) -> bool:
        return min(self) <= time <= max(self)

    def latest(self, time: float, span: float) -> float:
        """`time`, or an earlier one if a step of length `span` from there would pass the end.

        The middle of that step, at which the forms are read, is never before the start.
        """
        if not (time + span - self.end) / span > _ROUND_OFF + time_roundoff(time) / abs(span):
            return time
        later = max if span > 0 else min
        return later(self.end - span, self.start - span / 2)
