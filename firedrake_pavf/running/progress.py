"""Showing how far a run has come."""

import sys
import time
from collections.abc import Iterable, Iterator

from firedrake import ProgressBar
from mpi4py import MPI

_LINES = 10


def with_progress(steps: range, comm: MPI.Comm) -> Iterable[int]:
    """Show a bar on a terminal. A log file, or the pipe of mpiexec, gets ten plain lines."""
    if comm.rank > 0 or not steps:
        return steps
    if sys.stderr.isatty():
        return ProgressBar("Stepping", comm=comm, file=sys.stderr).iter(steps)
    return _with_lines(steps)


def _with_lines(steps: range) -> Iterator[int]:
    start, count = time.perf_counter(), len(steps)
    for done, step in enumerate(steps, 1):
        yield step
        if done * _LINES // count > (done - 1) * _LINES // count:
            elapsed = time.perf_counter() - start
            line = f"Stepping {done}/{count} ({100 * done // count}%), {elapsed:.1f} s"
            print(line, file=sys.stderr, flush=True)
