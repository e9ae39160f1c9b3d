"""The conditions that end a run, and the checks that make them functions of the state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from firedrake import Constant, Function
from mpi4py import MPI
from pyadjoint import stop_annotating
from ufl import Form
from ufl.classes import Expr

from .. import roundoff
from ..backend.vectors import scalar
from ..backend.watching import inputs
from .loop import Functional, evaluator


@dataclass(frozen=True)
class Event:
    """A condition for ``run(until=...)``, with the direction in which it must cross zero.

    Parameters
    ----------
    condition
        A 0-form, or a callable without arguments that returns a number or a truth value. It must
        depend on nothing that changes but ``u`` and ``t``, and be the same on all ranks.
    direction
        1 counts only crossings from below, or from false to true, and −1 only those from above.
        0 counts both.
    """

    condition: Functional
    direction: int = 0

    def __post_init__(self) -> None:
        if self.direction not in (-1, 0, 1):
            raise ValueError(
                f"The direction of an Event must be 1, -1 or 0, but is {self.direction!r}."
            )


Until: TypeAlias = Event | Functional | Sequence[Event | Functional]


class Conditions:
    """Evaluates all conditions of a run at the present u and t. A truth value counts as ±1."""

    def __init__(
        self, until: Until, t: Constant | Function, comm: MPI.Comm, parameters: Mapping[str, object]
    ) -> None:
        listed = until if isinstance(until, list | tuple) else [until]
        events = [each if isinstance(each, Event) else Event(each) for each in listed]
        self._names = [
            "until" if listed is not until else f"until[{i}]" for i in range(len(events))
        ]
        self._functions = [
            evaluator(name, event.condition, parameters)
            for name, event in zip(self._names, events, strict=True)
        ]
        self._t = t
        self._comm = comm
        self._directions = np.array([event.direction for event in events])
        self.inputs = inputs([x.condition for x in events if isinstance(x.condition, Form)], t)

    def __len__(self) -> int:
        return len(self._functions)

    def unchecked(self) -> np.ndarray:
        """The values, of which some may be NaN."""
        with stop_annotating():
            results = [function() for function in self._functions]
            found = [np.asarray(float(x) if isinstance(x, Expr) else x) for x in results]
        everywhere = self._comm.allgather(found) if self._comm.size > 1 else [found]
        values = np.array([list(map(_number, self._names, own)) for own in everywhere])
        for name, column in zip(self._names, values.T, strict=True):
            if not _agree(column, column[0]).all():
                raise ValueError(
                    f"{name} differs between ranks: it has the values {column.tolist()}. Use a "
                    "form, or combine the ranks' own values, as with comm.allreduce."
                )
        return np.asarray(values[0])

    def __call__(self) -> np.ndarray:
        values = self.unchecked()
        for index in np.flatnonzero(np.isnan(values)):
            raise ValueError(
                f"{self._names[index]} is NaN at t = {scalar(self._t):.12g}. Check it."
            )
        return values

    def crossed(self, signs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Which have reached zero from the side of their `signs`, in a direction that counts."""
        return (signs != 0) & (signs * np.sign(values) <= 0) & (self._directions != signs)

    def require_repeatable(self, values: np.ndarray) -> None:
        """Raise unless the conditions have these `values` again."""
        for index in np.flatnonzero(~_agree(self(), values)):
            raise ValueError(
                f"{self._names[index]} has given two values for the state at t = "
                f"{scalar(self._t):.12g}. It is called several times in a step, so it must depend "
                "on u and t alone. Keep any memory in a callback, and let until read the result."
            )


def _number(name: str, found: np.ndarray) -> float:
    if found.size != 1 or found.dtype.kind not in "bfiu":
        raise TypeError(
            f"{name} must return one number or truth value, but returned {found.tolist()!r:.60}. "
            "For several conditions, pass a list of them."
        )
    return 2.0 * found.item() - 1 if found.dtype == bool else float(found.item())


def _agree(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    return np.isclose(first, second, rtol=roundoff.ACCUMULATED, atol=0, equal_nan=True)
