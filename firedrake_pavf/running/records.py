"""Filling the history and the output: after steps, or at times that the user chose."""

import math
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from ..backend.vectors import scalar
from ..stepping.state.horizon import time_roundoff
from ..stepping.state.run_state import RunState
from .changes import is_beyond
from .loop import Action
from .steps import NO_STEP
from .trajectory import Trajectory


class Rows(Protocol):
    """What a run needs of a `History`."""

    def _append(self, row: Iterable[float]) -> None: ...

    def _drop_last(self, is_discarded: Callable[[float], bool]) -> None: ...


class Recorder:
    """Adds a row to the history when called."""

    def __init__(
        self,
        trajectory: Trajectory,
        rows: Rows,
        functionals: Sequence[Callable[[], float]],
        with_dt: bool,
    ) -> None:
        self._trajectory = weakref.proxy(trajectory)  # It keeps this object for its fallback.
        self._rows = rows
        self._functionals = functionals
        self._with_dt = with_dt
        self._first_step = trajectory.steps

    def __call__(self, standard: list[float] | None = None) -> None:
        trajectory = self._trajectory
        row = (standard or trajectory.record())[: 3 + len(trajectory.budget_columns)]
        if self._with_dt:
            row.append(trajectory.last_length if trajectory.steps > self._first_step else 0.0)
        self._rows._append([*row, *(float(functional()) for functional in self._functionals)])

    def discard_after(self, time: float, dt: float) -> None:
        self._rows._drop_last(lambda recorded: is_beyond(recorded, time, dt))


class SaveAt:
    """Records and writes at given times, with u and t set to each in turn."""

    def __init__(self, trajectory: Trajectory, times: Sequence[float], record: Recorder) -> None:
        self._trajectory = weakref.proxy(trajectory)  # It keeps this object for its fallback.
        self._times = deque(times)
        self._record = record
        self._first_step = trajectory.steps
        self._saved = math.nan
        self._passed: list[float] = []
        self.write: Callable[[], None] = lambda: None

    @property
    def actions(self) -> list[Action]:
        regular = Action(self._catch_up, 1, first=True, last=True, rescue=True, repeats=True)
        return [regular, Action(self._rescue, rescue=True)]

    def discard_after(self, time: float, dt: float) -> None:
        while self._passed and is_beyond(self._passed[-1], time, dt):
            self._times.appendleft(self._passed.pop())

    def _catch_up(self) -> None:
        trajectory = self._trajectory
        times = self._times
        side = None
        now = scalar(trajectory.t)
        dt = trajectory.step_size
        move = trajectory.move if trajectory.steps > self._first_step else None
        slack = time_roundoff(now) / 4 + NO_STEP * abs(move.step.length if move else 0)
        while times and math.copysign(1, dt) * (times[0] - now) <= slack:
            time = times.popleft()
            self._passed.append(time)
            assert trajectory.state
            if abs(time - now) <= slack:
                row = [time, *trajectory.record()[1:]]
                self._save(row, trajectory.state._replace(time=time))
            elif move and 0 < (time - move.step.time) / move.step.length < 1:
                side = trajectory.side_step(time, side)
                self._save(trajectory.record_inside(side), side.after)

    def _save(self, row: list[float], state: RunState) -> None:
        with self._trajectory.showing(state):
            self._saved = state.time
            self._record(row)
            self.write()

    def _rescue(self) -> None:
        now = scalar(self._trajectory.t)
        if not abs(self._saved - now) <= time_roundoff(now):
            self._record()
            self.write()
