"""Filling the history and the output: after steps, or at times that the user chose."""

import math
from collections import deque
from collections.abc import Callable, Sequence

from ..backend.vectors import scalar
from ..stepping.equation.loads import blur
from ..stepping.state import RunState
from .loop import Action
from .steps import NO_STEP
from .trajectory import Trajectory


class Recorder:
    """Passes each row of the history to `append`."""

    def __init__(
        self,
        trajectory: Trajectory,
        append: Callable[[list[float]], None],
        functionals: Sequence[Callable[[], float]],
        with_dt: bool,
    ) -> None:
        self._trajectory, self._append, self._functionals = trajectory, append, functionals
        self._with_dt, self._first_step = with_dt, trajectory.steps

    def __call__(self, standard: list[float] | None = None) -> None:
        trajectory = self._trajectory
        row = (standard or trajectory.record())[: 3 + len(trajectory.budget_columns)]
        if self._with_dt:
            row.append(trajectory.last_length if trajectory.steps > self._first_step else 0.0)
        self._append([*row, *(float(functional()) for functional in self._functionals)])


class SaveAt:
    """Records and writes at given times, with u and t set to each in turn."""

    def __init__(self, trajectory: Trajectory, times: Sequence[float], record: Recorder) -> None:
        self._trajectory, self._times, self._record = trajectory, deque(times), record
        self._first_step, self._saved = trajectory.steps, math.nan
        self.write: Callable[[], None] = lambda: None

    @property
    def actions(self) -> list[Action]:
        regular = Action(self._catch_up, 1, first=True, last=True, rescue=True)
        return [regular, Action(self._rescue, rescue=True)]

    def _catch_up(self) -> None:
        trajectory, times, side = self._trajectory, self._times, None
        now, dt = scalar(trajectory.t), trajectory.step_size
        move = trajectory.move if trajectory.steps > self._first_step else None
        slack = blur(now) / 4 + NO_STEP * abs(move.step.length if move else 0)
        while times and math.copysign(1, dt) * (times[0] - now) <= slack:
            time = times.popleft()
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
        if not abs(self._saved - now) <= blur(now):
            self._record()
            self.write()
