"""The package's own warning."""

import contextlib
import inspect
import warnings
from pathlib import Path


class PAVFWarning(UserWarning):
    """A run goes on, but its result may not be what was intended."""


def warn(message: str) -> None:
    """Issue a `PAVFWarning` that points at the user's line, however deep the call."""
    package = Path(__file__).parent
    frame = inspect.currentframe()
    level = 1
    while frame and (
        Path(frame.f_code.co_filename).is_relative_to(package)
        or frame.f_code.co_filename == contextlib.__file__
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, PAVFWarning, stacklevel=level)


class Warner:
    """Gives each kind of warning once."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def has_given(self, topic: str) -> bool:
        return topic in self._given

    def once(self, topic: str, message: str) -> None:
        if topic not in self._given:
            self._given.add(topic)
            warn(message)


class NotDifferentiable(NotImplementedError):
    """pyadjoint has asked for a derivative or a replay that would not be right."""
