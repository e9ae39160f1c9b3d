"""File operations that one rank performs for all."""

from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

Result = TypeVar("Result")


def on_first_rank(comm: MPI.Comm, action: Callable[[], Result]) -> Result:
    """Run `action` on rank 0, and return its result or raise its error on every rank."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as error:
            failure = error
    if comm.size > 1:
        result, failure = comm.bcast((result, failure))
    if failure is not None:
        raise failure
    return result  # type: ignore[return-value]
