"""Refusing derivatives through the Python functions of `prescribed=`, which are only data."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
from firedrake import Function
from mpi4py import MPI
from pyadjoint import AdjFloat, OverloadedType, continue_annotation, stop_annotating
from pyadjoint.block_variable import BlockVariable
from ufl.classes import Expr

from ..backend.vectors import on_any_rank, read
from ..errors import NotDifferentiable
from ..magnitudes import VISIBLE
from ..stepping.equation.prescribed import Prescription
from ..symbolic.forms import terminals
from .variables import holding_values, saved

THROUGH_A_FUNCTION = (
    "A control reaches a step through prescribed=, whose Python functions are not differentiated. "
    "Write the control in the form, as a factor beside what is prescribed."
)


class Sources:
    """What is prescribed, and all that the tape knows of what the functions return at one time.

    `depend_on` makes them dependencies of a block, and returns their `variables`.
    """

    def __init__(
        self,
        prescriptions: Sequence[Prescription],
        time: float,
        depend_on: Callable[[Sequence[OverloadedType]], list[BlockVariable]],
    ) -> None:
        self._prescriptions = prescriptions
        self._time = time
        found: list[object] = []
        with stop_annotating():
            continue_annotation()
            for value in (each.function(time) for each in prescriptions):
                found += terminals(value) if isinstance(value, Expr) else [value]
        items = depend_on([each.item for each in prescriptions])
        returned = depend_on([x for x in found if isinstance(x, AdjFloat | Function)])
        self.variables = [*items, *returned]
        self._digests = {x: _digest(x) for x in returned}

    def have_changed(self, comm: MPI.Comm) -> bool:
        """Whether a replay has given any of them another value."""
        differ = (_digest(x) not in (None, digest) for x, digest in self._digests.items())
        is_control = any(x.is_control for x in self.variables)
        return is_control or (bool(self._digests) and on_any_rank(comm, any(differ)))

    def refuse_hidden(self, parameters: Collection[Function]) -> None:
        """Raise if a function reads one of the `parameters` where the tape cannot see it."""
        for each in self._prescriptions:
            usual = each.evaluated(self._time)
            with holding_values({x: _nudged(read(x)) for x in parameters}):
                differs = not np.array_equal(usual, each.evaluated(self._time))
            if any(on_any_rank(x.comm, differs) for x in parameters):
                raise NotDifferentiable(THROUGH_A_FUNCTION)


def _digest(variable: BlockVariable) -> int | None:
    """None while a checkpointing schedule has dropped the value."""
    return None if variable.checkpoint is None else hash(saved(variable).tobytes())


def _nudged(values: np.ndarray) -> np.ndarray:
    return np.where(values, (1 + VISIBLE) * values, VISIBLE)
