"""Showing how far a run has come."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial

from firedrake import ProgressBar
from mpi4py import MPI

from ..backend.kernels.notice import when_compiling

_LINES = 10
_TICKS = 1000


def compiler_notice(comm: MPI.Comm, shown: bool) -> Callable[[], AbstractContextManager[None]]:
    """Makes contexts that between them say once that the run is waiting for kernels."""

    @cache
    def say() -> None:
        over_the_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
        line = "Compiling kernels that are not yet cached. Later runs will start sooner."
        print(over_the_bar + line, file=sys.stderr, flush=True)

    return partial(when_compiling, say) if shown and comm.rank == 0 else nullcontext


def with_progress(steps: range, comm: MPI.Comm) -> Iterable[int]:
    """Show a bar on a terminal. A log file, or the pipe of mpiexec, gets ten plain lines."""
    if comm.rank > 0 or not steps:
        return steps
    if sys.stderr.isatty():
        return ProgressBar("Stepping", comm=comm, file=sys.stderr).iter(steps)
    return _with_lines(steps)


def _with_lines(steps: range) -> Iterator[int]:
    start = time.perf_counter()
    count = len(steps)
    for done, step in enumerate(steps, 1):
        yield step
        if done * _LINES // count > (done - 1) * _LINES // count:
            elapsed = time.perf_counter() - start
            line = f"Stepping {done}/{count} ({100 * done // count}%), {elapsed:.1f} s"
            print(line, file=sys.stderr, flush=True)


class TimeProgress:
    """Progress by the time reached, for steps whose number is not known in advance."""

    def __init__(self, start: float, end: float, comm: MPI.Comm, shown: bool) -> None:
        self._start = start
        self._end = end
        self._shown = shown and comm.rank == 0
        self._began = time.perf_counter()
        self._steps = 0
        self._lines = 0
        self._bar = None
        if self._shown and sys.stderr.isatty():
            suffix = "t = %(now).6g, %(percent)d%% [%(elapsed_td)s]"
            self._bar = ProgressBar(
                "Stepping", comm=comm, file=sys.stderr, max=_TICKS, suffix=suffix, now=start
            )

    def __enter__(self) -> "TimeProgress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar:
            self._bar.finish()

    def __call__(self, now: float) -> None:
        self._steps += 1
        share = (now - self._start) / (self._end - self._start)
        if self._bar:
            self._bar.now = now
            self._bar.goto(int(_TICKS * share))
        elif self._shown and int(_LINES * share) > self._lines:
            self._lines = int(_LINES * share)
            elapsed = time.perf_counter() - self._began
            line = f"Stepping t = {now:.6g} ({int(100 * share)}%), {self._steps} steps"
            print(f"{line}, {elapsed:.1f} s", file=sys.stderr, flush=True)
