"""File operations whose errors reach all ranks."""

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


def on_every_rank(comm: MPI.Comm, action: Callable[[], object]) -> None:
    """Run `action` on all ranks, and raise on all of them if it cannot write on one."""
    failure = None
    try:
        action()
    except OSError as error:
        failure = error
    for found in comm.allgather(failure) if comm.size > 1 else [failure]:
        if found is not None:
            raise found
