"""Arrays of numbers that depend on the controls, though no block says how."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from pyadjoint import AdjFloat, annotate_tape

from .refusals import Refusal

_CAUSE = (
    "The functional uses a column of a history, which is not recorded. Assemble its terms in a "
    "callback instead."
)


class UntapedArray(np.ndarray):
    """Can be printed and plotted, but any number taken or computed from it refuses a gradient."""

    source: AdjFloat | None = None  # a value on the tape that depends on all that the array does

    def __array_finalize__(self, parent: np.ndarray | None) -> None:
        self.source = getattr(parent, "source", None)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __str__(self) -> str:
        return str(np.asarray(self))

    def __getitem__(self, index: object) -> object:  # type: ignore[override]
        return untaped(np.asarray(self)[index], self.source)  # type: ignore[call-overload]

    def __iter__(self) -> Iterator[object]:  # type: ignore[override]
        return (self[i] for i in range(len(self)))

    def tolist(self) -> list[object]:  # type: ignore[override]
        return list(self)

    def dot(self, other: np.ndarray) -> object:  # type: ignore[override]
        return np.dot(self, other)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **more: object
    ) -> object:
        return self.__array_function__(getattr(ufunc, method), (), inputs, more)

    def __array_function__(  # type: ignore[override]
        self,
        function: Callable[..., object],
        types: Sequence[type],
        arguments: Sequence[object],
        keywords: Mapping[str, object],
    ) -> object:
        plain = {name: _plain(value) for name, value in keywords.items()}
        return untaped(function(*map(_plain, arguments), **plain), self.source)


def untaped(value: object, source: AdjFloat | None) -> object:
    """A number or an array that refuses a gradient, if the tape is on and has a `source`."""
    if source is None or not annotate_tape():
        return value
    if isinstance(value, float):
        result = AdjFloat(value)
        Refusal(result, [source], _CAUSE)
        return result
    if isinstance(value, np.ndarray) and value.dtype == float:
        array = value.view(UntapedArray)
        array.source = source
        return array
    return value


def _plain(value: object) -> object:
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return np.asarray(value) if isinstance(value, UntapedArray) else value
