"""Letting all ranks know that one of them has failed."""

import time

import numpy as np
from mpi4py import MPI

_PATIENCE = 60  # seconds, after which the others are taken to be stuck in a call that it has left
_POLL = 1e-3  # seconds: no user notices the delay, and the core is left to the other ranks


class Rendezvous:
    """A context with its own communicator, which no half-finished collective call can reach."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm.Dup() if comm.size > 1 else None
        self._met = self._abandoned = False

    def __enter__(self) -> "Rendezvous":
        return self

    def __exit__(self, *error: object) -> None:
        if self._comm and not self._abandoned:
            self._comm.Free()

    def all_is_well(self) -> None:
        """Raise if another rank has failed meanwhile."""
        if self._comm:
            self._report(-1).Wait()
            if (rank := int(self._failed[0])) >= 0:
                self._met = True
                raise RuntimeError(f"The run has failed on rank {rank}. Its error gives the cause.")

    def all_have_failed(self) -> bool:
        """After an error here: whether all ranks now know of one, and can act together."""
        if not self._comm or self._met:
            return True
        request = self._report(self._comm.rank)
        deadline = time.monotonic() + _PATIENCE
        self._abandoned = True
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(_POLL)
        self._abandoned = False
        return True

    def _report(self, rank: int) -> MPI.Request:
        assert self._comm
        self._failed = np.array([rank])
        return self._comm.Iallreduce(MPI.IN_PLACE, self._failed, MPI.MAX)
