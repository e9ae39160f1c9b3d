"""Noticing what the user has changed between steps."""

import numpy as np
from firedrake import Function
from mpi4py import MPI

from .. import roundoff
from ..backend.internals import dats
from ..stepping.discretisation import Discretisation
from ..stepping.state.horizon import same_time
from ..stepping.state.run_state import Change, RunState


class ChangeDetector:
    """Compares u, t, dt and the inputs with what a state was computed from.

    Attributes
    ----------
    inputs
        The values of the inputs for that state.
    is_stale
        Whether the run must start afresh although they and u are the same.
    is_initial
        Whether u is the user's, and not the result of a step.
    """

    def __init__(self, u: Function, discretisation: Discretisation) -> None:
        self._comm = u.comm
        system = discretisation.system
        arrays = (dats(u)[number].data_ro.reshape(-1) for number in system.measured.numbers)
        self._fields = list(zip(arrays, system.fields, strict=True))
        self.inputs = discretisation.inputs
        self.is_stale = False
        self.is_initial = True

    def outdate(self, change: Change) -> None:
        """Have the run start afresh from u, as after this change."""
        self.is_stale = True
        self.is_initial |= change is Change.STATE

    def since(self, state: RunState | None, time: float, dt: float) -> Change | None:
        """The most that differs from `state` on any rank."""
        found = 0
        if state is None or self._has_moved(state, time):
            found = Change.STATE
        elif change := Change.INPUTS if self.is_stale else self.inputs.changed_here():
            found = change if dt == state.dt else Change.INPUTS
            found = Change.STATE if self.is_initial else found
        elif dt != state.dt:
            found = Change.DT
        if self._comm.size > 1:
            found = self._comm.allreduce(int(found), MPI.MAX)
        return Change(found) if found else None

    def _has_moved(self, state: RunState, time: float) -> bool:
        # The user may have rounded t.
        if not (
            self.inputs.is_autonomous or same_time(time, state.time, state.dt, roundoff.SINGLE)
        ):
            return True
        return any(np.count_nonzero(array != state.values[field]) for array, field in self._fields)
