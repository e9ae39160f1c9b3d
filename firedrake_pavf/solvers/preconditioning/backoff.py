"""When to try again something that has failed."""

import math


class Backoff:
    """Rests for `first` solves, and twice as long after each failure that it has not paid for."""

    def __init__(self, first: float = math.inf, longest: float = math.inf) -> None:
        self._first = first
        self._longest = longest
        self._span = first
        self._wait = 0.0
        self.solves = 0

    @property
    def resting(self) -> bool:
        return self._wait > 0

    def rest(self, wasted: bool = True) -> None:
        """Only `wasted` work makes the next rest longer."""
        self._wait = self._span
        self._span = min((1 + wasted) * self._span, self._longest)

    def count_solve(self, served: bool) -> None:
        """Each one that it has `served` for takes one off the next rest."""
        self._wait = self._wait - 1
        self.solves = self.solves + 1
        self._span = max(self._span - served, self._first)

    def wake(self) -> None:
        """End a rest, unless it is for good."""
        self._wait = 0 if self._wait < math.inf else self._wait
