"""Letting a run know that it is waiting for the compiler."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[], None]] = []


@contextmanager
def when_compiling(listener: Callable[[], None]) -> Iterator[None]:
    """Within this, call `listener` for each kernel that is not known to have been cached."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def compiling() -> None:
    for listener in _listeners:
        listener()
