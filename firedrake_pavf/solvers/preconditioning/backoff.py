"""When to try again something that has failed."""

import math

from ...schedule import SPELL

_LONGEST_REST = 512  # solves, among which one wasted try is no longer noticed


class Backoff:
    """Rests for `first` solves, and twice as long after each failure that it has not paid for."""

    def __init__(self, first: float = SPELL) -> None:
        self._first = first
        self._span = first
        self._wait = 0.0
        self.solves = 0

    @property
    def resting(self) -> bool:
        return self._wait > 0

    def rest(self, wasted: bool = True) -> None:
        """Begin a rest. Only `wasted` work makes the next one longer."""
        self._wait = self._span
        self._span = min((1 + wasted) * self._span, _LONGEST_REST)

    def count_solve(self, served: bool) -> None:
        """Let a solve pass. One that it has `served` for takes one off the next rest."""
        self._wait -= 1
        self.solves += 1
        self._span = max(self._span - served, self._first)

    def wake(self) -> None:
        """End a rest, unless it is for good."""
        self._wait = 0 if self._wait < math.inf else self._wait
