"""Comparing times, and the interval of a run, outside which loads need not be defined."""

import math
from typing import NamedTuple

from ... import roundoff

BLUR = 32  # units in the last place of t, within which a jump may be on either side


def time_roundoff(*times: float) -> float:
    """The distance from a jump in the data at which these times are surely on one side of it."""
    return BLUR * math.ulp(max(map(abs, times)))


def same_time(
    first: float, second: float, dt: float = 0.0, level: float = roundoff.ACCUMULATED
) -> bool:
    """Whether two times differ only by their own round-off, and that of adding up steps of `dt`.

    The margin lies well within `time_roundoff`, so the two sides of a jump are not the same.
    """
    return abs(first - second) <= level * abs(dt) + time_roundoff(second) / 4


def is_beyond(first: float, second: float, dt: float, level: float = roundoff.ACCUMULATED) -> bool:
    """Whether the first time comes after the second, in the direction of `dt`."""
    return (first - second) / dt > 0 and not same_time(first, second, dt, level)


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
        if not is_beyond(time + span, self.end, span):
            return time
        later = max if span > 0 else min
        return later(self.end - span, self.start - span / 2)
