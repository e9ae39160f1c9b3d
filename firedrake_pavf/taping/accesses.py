"""Finding the values that a user's Python function reads, even where the tape does not follow."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from firedrake import Function
from pyadjoint import AdjFloat


@contextmanager
def accessed() -> Iterator[list[Function | AdjFloat]]:
    """A list that ends up with the Functions and taped numbers that calls in the block have read.

    pyadjoint loses a value that goes through `float` or `dat.data`, and it cannot list its
    controls, so this watches the arguments, closures and globals of all Python calls. A Function
    counts only with its `dat`, since a call may just have asked for its space.
    """
    named: dict[int, object] = {}

    def note(frame: FrameType, *_: object) -> None:
        values = [*frame.f_locals.values(), *map(frame.f_globals.get, frame.f_code.co_names)]
        named.update({id(value): value for value in values})

    found: list[Function | AdjFloat] = []
    usual = sys.gettrace()
    sys.settrace(note)
    try:
        yield found
    finally:
        sys.settrace(usual)
    found += [x for x in named.values() if isinstance(x, AdjFloat)]
    found += [x for x in named.values() if isinstance(x, Function) and id(x.dat) in named]
