"""Holding Ctrl-C back until the stepper is in a state that it can go on from."""

import signal
import threading
from typing import Any

from mpi4py import MPI

from .vectors import on_any_rank


class Interrupts:
    """A context, which may be nested, in which a first Ctrl-C is noted. A second acts at once.

    What was noted and not yet raised is raised, on all ranks, when the outermost context ends.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._depth = self._received = 0
        self._installed = False

    def __enter__(self) -> None:
        self._depth += 1
        if self._depth > 1 or threading.current_thread() is not threading.main_thread():
            return
        self._installed = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._installed:
            signal.signal(signal.SIGINT, self._note)

    def _note(self, number: int, frame: object) -> None:
        self._received += 1
        if self._received > 1:
            raise KeyboardInterrupt

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._depth -= 1
        if self._depth:
            return
        try:
            if error is None:
                self.check()
            elif self._received > 1 or _caused_by_interrupt(error):
                # PETSc and ctypes turn an exception in a callback into one of their own.
                if not isinstance(error, KeyboardInterrupt):
                    raise KeyboardInterrupt from None
            elif self._received and self._comm.size == 1:
                raise KeyboardInterrupt from error
        finally:
            if error is not None:
                self._received = 0
            if self._installed:
                self._installed = False
                signal.signal(signal.SIGINT, signal.default_int_handler)
        # With more ranks, one that arrives this late waits for the next call.
        if self._received and self._comm.size == 1:
            self.check()

    @property
    def outermost(self) -> bool:
        return self._depth == 1

    def pending(self) -> bool:
        """Whether any rank has been interrupted."""
        return on_any_rank(self._comm, self._received)

    def check(self) -> None:
        """Raise KeyboardInterrupt on all ranks if any has been interrupted."""
        if self.pending():
            self._received = 0
            raise KeyboardInterrupt


def _caused_by_interrupt(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None
