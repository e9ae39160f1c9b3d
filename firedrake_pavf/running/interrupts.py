"""Holding Ctrl-C and SIGTERM back until the stepper is in a state that it can go on from."""

import signal
import threading
from collections.abc import Callable
from types import FrameType

from mpi4py import MPI

from ..backend.vectors import on_any_rank

_USUAL: dict[int, Callable[[int, FrameType | None], object] | signal.Handlers] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}
_TERMINATED = 128 + signal.SIGTERM  # the exit status by which shells report that signal


class Interrupts:
    """A context, which may be nested, in which a first Ctrl-C is noted. A second acts at once.

    What was noted and not yet raised is raised, on all ranks, when the outermost context ends.
    SIGTERM is raised as SystemExit. It may come twice, from a scheduler and from mpiexec.
    A signal for which the user has a handler is left to that.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._depth = 0
        self._received = 0
        self._is_terminated = False
        self._held: list[int] = []  # the signals whose handlers are ours

    def __enter__(self) -> None:
        if not self._depth and threading.current_thread() is threading.main_thread():
            self._received %= 2  # Two have been raised already.
            for number, usual in _USUAL.items():
                if signal.getsignal(number) is usual:
                    self._held.append(number)
                    signal.signal(number, self._note)
        self._depth += 1

    def _note(self, number: int, frame: object) -> None:
        self._is_terminated |= number == signal.SIGTERM
        self._received += number == signal.SIGINT
        if self.urgent and number == signal.SIGINT:
            # This can strike anywhere, even in `__exit__`, so it ends all the contexts itself.
            self._received = 2
            self._depth = 0
            self._uninstall()
            raise KeyboardInterrupt

    def _uninstall(self) -> None:
        for number in self._held:
            signal.signal(number, _USUAL[number])
        self._held = []

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._depth = max(self._depth - 1, 0)
        if self._depth:
            return
        alone = self._comm.size == 1
        try:
            stopped = self.urgent or _caused_by_interrupt(error)
            if not stopped and error is None and self.pending():
                stopped = True
                self._is_terminated = on_any_rank(self._comm, self._is_terminated)
        finally:
            self._uninstall()
        if self._is_terminated and (stopped or alone):
            self._received = 0
            self._is_terminated = False
            raise SystemExit(_TERMINATED)
        # With more ranks, one that arrives too late to be shared waits for the next call.
        if stopped or (alone and self._received):
            self._received = 0
            if not isinstance(error, KeyboardInterrupt):
                # PETSc and ctypes turn an exception in a callback into one of their own.
                raise KeyboardInterrupt from None

    @property
    def urgent(self) -> bool:
        """Whether a second Ctrl-C has asked for no more work."""
        return self._received > 1

    def pending(self) -> bool:
        """Whether any rank has been interrupted."""
        if signal.SIGTERM in self._held:
            # METIS borrows this signal, and hands our handler back as one that serves only once.
            signal.signal(signal.SIGTERM, self._note)
        return on_any_rank(self._comm, self._received or self._is_terminated)


def _caused_by_interrupt(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None
