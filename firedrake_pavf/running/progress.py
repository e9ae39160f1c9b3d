"""Showing how far a run has come."""

import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial

from firedrake import ProgressBar
from mpi4py import MPI

from .. import roundoff
from ..backend.kernels.notice import when_compiling

_LINES = 10


def compiler_notice(comm: MPI.Comm, shown: bool) -> Callable[[], AbstractContextManager[None]]:
    """Makes contexts that between them say once that the run is waiting for kernels."""

    @cache
    def say() -> None:
        over_the_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
        line = "Compiling kernels that are not yet cached. Later runs will start sooner."
        print(over_the_bar + line, file=sys.stderr, flush=True)

    return partial(when_compiling, say) if shown and comm.rank == 0 else nullcontext


class Progress:
    """A bar on a terminal. A log file, or the pipe of mpiexec, gets ten plain lines.

    It is called with the time after each step. `count` is the number of steps, if that is known.
    """

    def __init__(
        self, start: float, end: float, count: int | None, comm: MPI.Comm, shown: bool
    ) -> None:
        self._start = start
        self._end = end
        self._count = count
        self._comm = comm
        self._shown = shown and comm.rank == 0 and start != end
        self._steps = 0
        self._lines = 0
        self._bar = None

    def __enter__(self) -> None:
        self._began = time.perf_counter()
        if self._shown and sys.stderr.isatty():
            suffix = "%(reached)s, %(percent)d%% [%(elapsed_td)s]"
            self._bar = ProgressBar(
                "Stepping", comm=self._comm, file=sys.stderr, max=100, suffix=suffix, reached=""
            )

    def __exit__(self, *error: object) -> None:
        if self._bar:
            self._bar.finish()

    def __call__(self, now: float) -> None:
        if not self._shown:
            return
        self._steps += 1
        percent = int(100 * (now - self._start) / (self._end - self._start) + roundoff.SINGLE)
        steps = f"{self._steps}/{self._count}" if self._count else self._steps
        if self._bar:
            self._bar.reached = f"t = {now:.6g}, {steps} steps"
            self._bar.goto(percent)
        elif percent * _LINES // 100 > self._lines:
            self._lines = percent * _LINES // 100
            elapsed = time.perf_counter() - self._began
            line = f"Stepping t = {now:.6g} ({percent}%), {steps} steps, {elapsed:.1f} s"
            print(line, file=sys.stderr, flush=True)
