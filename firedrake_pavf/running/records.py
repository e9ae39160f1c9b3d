"""Filling the history and the output: after steps, or at times that the user chose."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol

from .. import roundoff
from ..backend.vectors import scalar
from ..stepping.state.horizon import is_beyond, same_time
from ..stepping.state.run_state import RunState
from .loop import Action
from .reports import Columns, columns
from .run import Run
from .side_steps import SideSteps


class Rows(Protocol):
    """What a run needs of a `History`."""

    def _append(self, own: Mapping[str, float], functionals: Iterable[float]) -> None: ...

    def _drop_last(self, is_discarded: Callable[[float], bool]) -> None: ...


def own_columns(run: Run, with_dt: bool) -> list[str]:
    """The names of the stepper's own columns, for the run as it is now."""
    assert run.state
    names = ["time", "invariant", "energy"]
    if run.discretisation.has_budget:
        names += ["dissipated", "supplied"]
    if run.discretisation.method.rule.tableau.damping or run.state.budget.numerical:
        names.append("numerical_dissipation")
    return [*names, "dt"] if with_dt else names


class RowWriter:
    """Adds a row to the history when called, right after `Run.catch_up` or a step."""

    def __init__(
        self, run: Run, rows: Rows, functionals: Sequence[Callable[[], float]], with_dt: bool
    ) -> None:
        self._run = run
        self._rows = rows
        self._functionals = functionals
        self._with_dt = with_dt
        self._first_step = run.steps

    def own(self, found: Columns | None = None) -> dict[str, float]:
        """The stepper's own columns, from those that were `found` or else the present ones."""
        run = self._run
        if found is None:
            with run.protected():
                found = columns(run.discretisation, run.completed(run.state))
        length = run.clock.length if run.steps > self._first_step else 0.0
        values = {"time": scalar(run.t), **found._asdict(), "dt": length}
        return {name: values[name] for name in own_columns(run, self._with_dt)}

    def __call__(self, own: dict[str, float] | None = None) -> None:
        own = (own or self.own()) | {"time": scalar(self._run.t)}
        self._rows._append(own, [float(functional()) for functional in self._functionals])

    def discard_after(self, time: float, dt: float) -> None:
        self._rows._drop_last(lambda recorded: is_beyond(recorded, time, dt, roundoff.SINGLE))


class SaveAt:
    """Records and writes at given times, with u and t set to each in turn."""

    def __init__(self, run: Run, times: Sequence[float], record: RowWriter) -> None:
        self._run = run
        self._times = deque(times)
        self._record = record
        self._side_steps = SideSteps(run)
        self._first_step = run.steps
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
        run = self._run
        times = self._times
        side = None
        now = scalar(run.t)
        step = run.move.step if run.move and run.steps > self._first_step else None
        length = step.length if step else 0.0
        while times and (same_time(times[0], now, length) or (now - times[0]) / scalar(run.dt) > 0):
            time = times.popleft()
            self._passed.append(time)
            if same_time(time, now, length):
                own = self._record.own()
                assert run.state
                self._save(own, run.state._replace(time=time))
            elif step and 0 < (time - step.time) / length < 1:
                side = self._side_steps(time, side)
                self._save(self._record.own(self._side_steps.columns(side)), side.after)

    def _save(self, own: dict[str, float], state: RunState) -> None:
        with self._run.showing(state):
            self._saved = state.time
            self._record(own)
            self.write()

    def _rescue(self) -> None:
        if not same_time(self._saved, scalar(self._run.t), self._run.clock.length):
            self._record()
            self.write()
