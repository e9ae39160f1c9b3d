"""Counting the iterations that a run takes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class Work:
    """Nonlinear and linear iterations so far. It outlives the solvers that add to it."""

    def __init__(self) -> None:
        self.iterations = (0, 0)

    def add(self, nonlinear: int, linear: int) -> None:
        self.iterations = (self.iterations[0] + nonlinear, self.iterations[1] + linear)

    def resume(self, iterations: Sequence[int]) -> None:
        self.iterations = (iterations[0], iterations[1])

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Leave some solves out."""
        counted = self.iterations
        try:
            yield
        finally:
            self.resume(counted)
