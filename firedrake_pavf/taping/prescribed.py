"""Refusing derivatives through the Python functions of `prescribed=`, which are only data."""

from collections.abc import Callable, Sequence

from firedrake import Function
from mpi4py import MPI
from pyadjoint import AdjFloat, OverloadedType, continue_annotation, stop_annotating
from pyadjoint.block_variable import BlockVariable
from ufl.classes import Expr

from ..backend.vectors import on_any_rank
from ..stepping.equation.prescribed import Prescription
from ..symbolic.forms import terminals
from .accesses import accessed
from .variables import saved

THROUGH_A_FUNCTION = (
    "A control reaches a step through prescribed=, whose Python functions are not differentiated. "
    "Write the control in the form, as a factor beside what is prescribed."
)


class Sources:
    """What is prescribed, and all that the functions read and return at one time.

    `depend_on` makes them dependencies of a block, and returns their `variables`.
    """

    def __init__(
        self,
        prescriptions: Sequence[Prescription],
        time: float,
        depend_on: Callable[[Sequence[OverloadedType]], list[BlockVariable]],
    ) -> None:
        found = [x for each in prescriptions for x in _involved(each, time)]
        items = depend_on([each.item for each in prescriptions])
        returned = depend_on([x for x in found if isinstance(x, AdjFloat | Function)])
        self.variables = [*items, *returned]
        self._digests = {x: _digest(x) for x in returned}

    def have_changed(self, comm: MPI.Comm) -> bool:
        """Whether a replay has given any of them another value."""
        differ = (_digest(x) not in (None, digest) for x, digest in self._digests.items())
        is_control = any(x.is_control for x in self.variables)
        return is_control or (bool(self._digests) and on_any_rank(comm, any(differ)))


def _involved(prescription: Prescription, time: float) -> list[object]:
    with stop_annotating(), accessed() as read:
        continue_annotation()
        value = prescription.function(time)
    return [*read, *(terminals(value) if isinstance(value, Expr) else [value])]


def _digest(variable: BlockVariable) -> int | None:
    """None while a checkpointing schedule has dropped the value."""
    return None if variable.checkpoint is None else hash(saved(variable).tobytes())
