"""Noticing what the user has changed between steps."""

import math

import numpy as np
from firedrake import Function

from ..backend.internals import dats
from ..backend.vectors import on_any_rank
from ..backend.watching import Watch
from ..stepping.integrator import Integrator
from ..stepping.state.run_state import RunState

_SAME = 1e-6  # of dt: far above what adding up steps leaves, and below any change that is meant


def same_time(first: float, second: float, dt: float) -> bool:
    return abs(first - second) <= _SAME * abs(dt) + 4 * math.ulp(second)


def is_beyond(first: float, second: float, dt: float) -> bool:
    """Whether the first time comes after the second, in the direction of `dt`."""
    return (first - second) / dt > 0 and not same_time(first, second, dt)


class ChangeDetector:
    """Compares u, t, dt and all that the forms read with what a state was computed from."""

    def __init__(self, u: Function, integrator: Integrator) -> None:
        self._u = u
        self._autonomous = integrator.autonomous
        self._boundary = integrator.system.boundary
        self._data = self._boundary.data
        numbers = (~integrator.system.multipliers).numbers
        arrays = (dats(u)[number].data_ro.reshape(-1) for number in numbers)
        self._fields = list(zip(arrays, integrator.system.fields, strict=True))
        inputs = integrator.inputs()
        stand_ins = integrator.system.stand_ins
        self._watch = Watch(inputs)
        self.inputs = [x for x in inputs if x not in stand_ins]

    def inputs_changed_here(self) -> bool:
        return self._boundary.replaced(self._data) or self._watch.changed_here()

    def outdates(self, state: RunState, time: float, dt: float) -> bool:
        """Whether anything differs, on any rank."""
        changed = dt != state.dt or self.inputs_changed_here() or self._has_moved_here(state, time)
        return on_any_rank(self._u.comm, changed)

    def has_moved(self, state: RunState, time: float) -> bool:
        """Whether u differs on any rank, or the time does and matters."""
        return on_any_rank(self._u.comm, self._has_moved_here(state, time))

    def _has_moved_here(self, state: RunState, time: float) -> bool:
        if not (self._autonomous or same_time(time, state.time, state.dt)):
            return True
        return any(np.count_nonzero(array != state.values[field]) for array, field in self._fields)

    def expire_halos(self) -> None:
        """To be called before changed inputs are used."""
        self._watch.expire_halos()
