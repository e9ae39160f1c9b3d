"""File names in any script, and file operations whose errors reach all ranks."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

Result = TypeVar("Result")


def native_path(path: str | os.PathLike[str]) -> Path:
    """A path that Python can open. A name that the locale cannot spell is taken as UTF-8.

    Give PETSc `os.fsencode` of the result, since it takes no notice of the locale.
    """
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        return Path(os.fsdecode(os.fspath(path).encode("utf-8", "surrogateescape")))
    return Path(path)


def on_first_rank(comm: MPI.Comm, action: Callable[[], Result]) -> Result:
    """Run `action` on rank 0, and return its result or raise its error on every rank."""
    result = None
    failure = None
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


def on_every_rank(
    comm: MPI.Comm, action: Callable[[], Result], errors: type[Exception] = OSError
) -> Result:
    """Run `action` on all ranks, and raise on all of them if one meets any of these `errors`."""
    result = None
    failure = None
    try:
        result = action()
    except errors as error:
        failure = error
    for found in comm.allgather(failure) if comm.size > 1 else [failure]:
        if found is not None:
            raise found
    return result  # type: ignore[return-value]
