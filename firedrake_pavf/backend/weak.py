"""Callbacks that do not keep their owner alive.

A cycle of references would hold a dropped stepper's factors until Python's collector next runs,
which counts objects and not bytes.
"""

import weakref
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def weakly(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A bound `method`, for a part of its object to call."""
    reference = weakref.WeakMethod(method)

    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        alive = reference()
        assert alive
        return alive(*arguments, **keywords)

    return call
