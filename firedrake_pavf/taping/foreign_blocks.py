"""Making the user's own blocks on the tape see what they saw when they were recorded.

pyadjoint does not track a Constant, so it would replay a misfit that contains t with the last value
of t. It does not link `u.sub(i)` to u on a vector space. And under a checkpointing schedule it
drops the values that a timestep began with before it takes that timestep's adjoint. Only the tape
learns of a block at the moment when it is made, so it is given a subclass that tells the steppers.
"""

from collections.abc import Iterable
from functools import cache, partial
from weakref import WeakSet

import numpy as np
from firedrake import Constant, Function
from pyadjoint import Block, Tape, get_working_tape

from ..backend.vectors import read
from .refusals import ComponentRead, Refusal
from .variables import Retained, holding_values

_SWEEPS = ("recompute", "evaluate_adj", "evaluate_tlm", "evaluate_hessian")
_observers: WeakSet["Observer"] = WeakSet()


class Observer:
    """Amends the blocks that are added to a tape while one stepper exists."""

    def __init__(
        self, u: Function, clocks: Iterable[Constant | Function], retained: Retained
    ) -> None:
        self._u = u
        self._constants = [item for item in clocks if isinstance(item, Constant)]
        self._retained = retained
        self._tape: Tape | None = None
        _observers.add(self)

    def attach(self) -> None:
        """Observe the working tape. Its earlier blocks are taken to have seen t as it is now."""
        tape = get_working_tape()
        if tape is None or tape is self._tape:
            return
        self._tape = tape
        if not hasattr(tape, "is_observed"):
            kind: type = type(tape)
            tape.__class__ = _observed(kind)
        for block in tape.get_blocks():
            self._pin(block)

    def _before_adding(self, tape: Tape, block: Block) -> None:
        if tape is not self._tape or isinstance(block, Refusal):
            return
        for variable in block.get_dependencies():
            if is_component(variable.output, self._u):
                ComponentRead(variable, self._u)
        self._pin(block)

    def _pin(self, block: Block) -> None:
        if type(block).__module__.startswith(__package__):
            return
        if not hasattr(block, "pinned_constants"):
            block.pinned_constants = {}
            for name in _SWEEPS:
                setattr(block, name, partial(_sweep, block, name, self._retained))
        pinned: dict[Constant, np.ndarray] = block.pinned_constants
        for constant in self._constants:
            pinned.setdefault(constant, read(constant))


def _sweep(block: Block, name: str, retained: Retained, *arguments: bool, **more: bool) -> None:
    """Run one of a block's sweeps, with the values that it needs in place."""
    outputs = block.get_outputs()
    if name == "recompute" and outputs:
        retained.keep(block.get_dependencies(), outputs[0].creation_timestep)
    elif name == "evaluate_adj":
        retained.restore(block.get_dependencies())
    with holding_values(block.pinned_constants):
        getattr(type(block), name)(block, *arguments, **more)


def is_component(item: object, whole: Constant | Function) -> bool:
    """Whether `item` is what `sub` returns for one entry of a vector or tensor field of `whole`."""
    if not (isinstance(item, Function) and isinstance(whole, Function)):
        return False
    index = item.function_space().component
    fields = (x for x in (whole, *whole.subfunctions) if len(x.function_space()) == 1)
    return index is not None and any(
        index < field.function_space().block_size and field.sub(index) is item for field in fields
    )


@cache
def _observed(kind: type[Tape]) -> type[Tape]:
    def add_block(tape: Tape, block: Block) -> int:
        for observer in list(_observers):
            observer._before_adding(tape, block)
        return int(kind.add_block(tape, block))

    members = {"__slots__": (), "is_observed": True, "add_block": add_block}
    return type(kind.__name__, (kind,), members)
