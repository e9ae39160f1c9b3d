"""Noticing how u and the inputs of a stepper were assigned while pyadjoint recorded."""

import weakref
from collections.abc import Sequence

import numpy as np
from firedrake import Constant, Function
from pyadjoint import get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..backend.vectors import on_any_rank, read
from .foreign_blocks import is_component
from .refusals import ComponentWritten, Overwritten
from .variables import newest_variable, on_tape, saved


class Assignments:
    """Compares Functions and Constants with what the working tape has for them.

    Only the `compared` degrees of freedom of `u` count.
    """

    def __init__(self, u: Function, compared: np.ndarray) -> None:
        self._u = u
        self._compared = compared
        self._blocks = weakref.ref(get_working_tape().get_blocks())
        self._scanned = 0
        # The last known variable and values of each. A strong reference would leak.
        self._seen: dict[Function | Constant, tuple[weakref.ref[BlockVariable], np.ndarray]] = {}

    @property
    def is_of_working_tape(self) -> bool:
        return self._blocks() is get_working_tape().get_blocks()

    def changed(self, items: Sequence[Function | Constant]) -> list[bool]:
        """Whether each was assigned on the tape. Its variable is given its present value."""
        blocks = get_working_tape().get_blocks()
        written = [x.output for block in blocks[self._scanned :] for x in block.get_outputs()]
        self._scanned = len(blocks)
        return [
            self._changed(item, [x for x in written if is_component(x, item)]) for item in items
        ]

    def _changed(self, item: Function | Constant, components: Sequence[Function]) -> bool:
        """The tape has not linked `item` to any `components` that were assigned meanwhile."""
        values = read(item)
        taped = on_tape(item)
        variable = newest_variable(taped)
        reference, known = self._seen.get(item, (lambda: None, values))
        is_new = reference() is not variable
        if is_new:  # A part of a mixed Function is read from the whole.
            known = saved(variable) if variable is taped.block_variable else values
        differs = (known != values) & (self._compared if item is self._u else True)
        if on_any_rank(self._u.comm, differs.any()):
            blocks = get_working_tape().get_blocks()
            uses = (variable in (*x.get_dependencies(), *x.get_outputs()) for x in blocks)
            if not is_new or any(uses):
                Overwritten(variable.output, in_doubt=True)
            else:
                variable.save_output()
        if components:
            ComponentWritten(variable.output, dict.fromkeys(components))
        self.see(item, values)
        return (is_new or bool(components)) and not isinstance(item, Constant)

    def meet(self, items: Sequence[Function | Constant]) -> None:
        """Have the tape agree with those that have not been seen yet."""
        for item in items:
            if item not in self._seen:
                self._changed(item, ())

    def see(self, item: Function | Constant, values: np.ndarray | None = None) -> None:
        """Take the newest variable of `item` as known, with these `values` or those last seen."""
        values = self._seen[item][1] if values is None else values
        self._seen[item] = weakref.ref(newest_variable(on_tape(item))), values
