"""Values that are computed again when the user's inputs have changed."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Generic, TypeVar

Value = TypeVar("Value")


class _Cached(Generic[Value]):
    def __init__(self, version: str, compute: Callable[..., Value]) -> None:
        self._version = attrgetter(version)
        self._compute = compute

    def __get__(self, owner: object, kind: type | None = None) -> Value:
        version = self._version(owner)
        known = vars(owner).get(self._compute.__qualname__)
        if known is None or known[0] != version:
            known = version, self._compute(owner)
            vars(owner)[self._compute.__qualname__] = known
        return known[1]


def cached_by(version: str) -> Callable[[Callable[..., Value]], _Cached[Value]]:
    """A `cached_property` that lasts while an attribute, such as "_system.version", is the same."""
    return partial(_Cached, version)
