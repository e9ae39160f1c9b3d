"""The present state of a run, kept consistent with whatever the user does between steps."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
from firedrake import Constant, ConvergenceError, Function
from pyadjoint import annotate_tape, stop_annotating

from ..backend.vectors import read, scalar, write
from ..schemes import Scheme
from ..solvers.planner import Planner
from ..stepping import initial
from ..stepping.discretisation import Discretisation
from ..stepping.equation.prescribed import Prescription
from ..stepping.integrator import Move
from ..stepping.state.budget import EnergyBudget
from ..stepping.state.horizon import Horizon
from ..stepping.state.run_state import Change, RunState
from ..system import HamiltonianSystem, check_finite
from ..taping.actions import Complete, Settle, Start
from ..taping.recorder import Recorder
from .changes import ChangeDetector
from .clock import Clock
from .interrupts import Interrupts
from .remedies import with_remedy

NO_END = Horizon()


def checked_step_size(dt: Constant | Function) -> float:
    value = scalar(dt)
    if value == 0 or not math.isfinite(value):
        raise ValueError(f"dt must be finite and not zero, but is {value}. Assign it a step size.")
    return value


class Run:
    """Holds the state of u, and starts afresh from u whenever an input has changed.

    Whatever uses the solvers or changes the state does so within `protected`.

    Attributes
    ----------
    move
        The last step, while the forms are those that it had.
    checksums
        Those of the checkpoints that this run wrote or loaded.
    known_u
        A level, and the values that u shows for it.
    """

    def __init__(
        self,
        system: HamiltonianSystem,
        scheme: Scheme,
        t: Constant | Function,
        dt: Constant | Function,
        planner: Planner,
    ) -> None:
        self.u = system.u
        self.t = t
        self.dt = dt
        self.comm = system.u.comm
        self.state: RunState | None = None
        self.move: Move | None = None
        self.steps = 0
        self.horizon = NO_END
        self.checksums: set[str] = set()
        self.known_u: tuple[np.ndarray, np.ndarray] | None = None
        self.interrupts = Interrupts(self.comm)
        if any(item is t or item is dt for item in system.prescribed):
            raise ValueError("t and dt cannot be prescribed. Leave them out of prescribed=.")
        for item, function in system.prescribed.items():  # The checks of the forms read these.
            with stop_annotating():
                write(item, Prescription(item, function, t, dt)(scalar(t)))
        self.discretisation = Discretisation(
            system, scheme, t, checked_step_size(dt), planner, self.interrupts
        )
        self.recorder = Recorder(self.discretisation, dt)
        self.changes = ChangeDetector(self.u, self.discretisation)
        self.clock = Clock(t, self.u, self.discretisation.system.stepped)
        if self.discretisation.system.unstepped:
            # This may fail, as the user may yet set u and the data.
            with suppress(ConvergenceError, ValueError), self.protected():
                values = read(self.u)
                self.recorder.starts([values], Settle(scalar(t), scalar(dt)), None)
                manifold = self.discretisation.manifold
                write(self.u, initial.with_unstepped_fields(manifold, values, scalar(t)))
                self.recorder.settled()

    @contextmanager
    def protected(self, given: Sequence[Function] = ()) -> Iterator[None]:
        """Have the solvers ready, and record for pyadjoint. Any start is from `given` levels."""
        is_taped = annotate_tape()
        with self.discretisation.in_use():
            if not self.discretisation.is_current:
                self.discretisation.refresh()
            if not is_taped:
                yield
                return
            with self.recorder.recording(lambda: self.state, self.changes.outdate, given):
                yield

    def catch_up(self, end: float | None = None) -> RunState:
        """Take in all changes, with t at the time of u unless the caller's steps never move it.

        A run that begins gives its `end`, beyond which no load is read.
        """
        with self.protected():
            behind = self.clock.steps_behind
            if self.state and (behind == 1 or (behind and not self.changes.inputs.is_autonomous)):
                self.t.assign(self.state.time)
            if end is not None:
                self.horizon = Horizon(scalar(self.t), end)
            state = self.commit(self.current(stepping=True, begins_run=True))
            self.clock.caught_up()
            return state

    def current(self, stepping: bool = False, begins_run: bool = False) -> RunState:
        """The state, started afresh if the user has changed u, dt, t or a coefficient."""
        dt = checked_step_size(self.dt)
        now = scalar(self.t)
        if not math.isfinite(now):
            raise ValueError(f"t must be finite, but is {now}. Assign it the time of u.")
        if self.state and not stepping and self.clock.steps_behind:
            now = self.state.time
        change = self.changes.since(self.state, now, dt)
        # While t has not moved, only a change in u can have undone the steps.
        if (change or not self.clock.is_unmoved) and self.clock.is_set_back(begins_run):
            self.begin_anew()
            change = Change.STATE
        self.discretisation.system.time.set_step_size(dt)
        self.discretisation.system.time.set_horizon(self.horizon)
        state = self.state
        if state and change is Change.SOURCE:
            self.refresh(dt)
            state = self.commit(state.after_a_jump())
        elif change:
            state = self.start(RunState([read(self.u)], now, dt), change)
        assert state
        is_bounded = self.discretisation.method.k > 1 and not self.changes.inputs.is_autonomous
        horizon = self.horizon if is_bounded and self.horizon.covers(now) else NO_END
        if state.time == now and state.horizon is horizon:
            return state
        return state._replace(time=now, horizon=horizon)

    def begin_anew(self) -> None:
        """Drop the energy budget and the claim to checkpoints, after a jump back in time."""
        assert self.state
        self.state = self.state._replace(budget=EnergyBudget(), impulse=None)
        self.changes.outdate(Change.STATE)
        self.clock.forget()
        self.checksums = set()

    def refresh(self, dt: float) -> None:
        """Take up the present values of the inputs. The caller must then commit a state."""
        self.changes.is_stale = True
        self.move = None
        self.discretisation.refresh()
        self.discretisation.system.time.set_step_size(dt)
        self.discretisation.system.time.set_horizon(self.horizon)
        self.changes.inputs = self.discretisation.inputs

    def start(self, given: RunState, change: Change) -> RunState:
        """Forget the past, and continue from the `given` levels, the first of which becomes u."""
        for level in given.levels:
            check_finite(self.u, level)
        self.changes.outdate(change)
        if change is not Change.DT:
            self.refresh(given.dt)
        discretisation = self.discretisation
        self.recorder.starts(given.levels, Start(given.time, given.dt, change), self.state)
        integrator = discretisation.integrator
        state = initial.started(integrator, given, self.state, change, discretisation.warner)
        if change is not Change.DT and not math.isfinite(integrator.method.energy(state)):
            raise ValueError(
                f"H is not finite at t = {state.time:.12g}: its energy density is NaN or infinite "
                "somewhere. Look for a logarithm, a root or a division at a value of u that it "
                "cannot take, such as c ln c at c = 0, and keep the data away from that value."
            )
        discretisation.has_budget |= bool(state.budget.size)
        if self.clock.steps_behind:
            self.clock.adjusted(state.values)
        return self.commit(state)

    def commit(self, state: RunState) -> RunState:
        """Make `state` the present one, and write it to u with its multipliers."""
        if self.known_u is None or self.known_u[0] is not state.values:
            manifold = self.discretisation.manifold
            with with_remedy(self.discretisation, state, self.steps):
                shown = initial.shown(manifold, state.values, state.time, state.impulse)
            self.known_u = state.values, shown
        self.discretisation.system.time.show(state.time)
        try:
            write(self.u, self.known_u[1])
        except KeyboardInterrupt:
            # Half of one level and half of another would pass for a change by the user.
            write(self.u, (self.state or state).values)
            raise
        self.state = state
        self.changes.is_stale = False
        return state

    def completed(self, state: RunState | None = None) -> RunState:
        """The `current` state, or this one, with all that its invariant needs."""
        state = state or self.current()
        with with_remedy(self.discretisation, state, self.steps):
            new = self.discretisation.integrator.completed(state)
        if new is state:
            return state
        self.commit(new)
        if self.recorder and self.discretisation.method.k > 1:
            self.recorder.moved(Complete(state.time, state.dt, new.verdict(state)))
        return new

    @contextmanager
    def showing(self, state: RunState, shown: np.ndarray | None = None) -> Iterator[None]:
        """Let the user's functions see another state for a while, with any `shown` values of u."""
        assert self.state
        integrator = self.discretisation.integrator
        is_present = state.values is self.state.values
        if state.start is None or len(state.levels) < integrator.active(state).k:
            state = integrator.init([state.values], state.time, state.dt, self.state)
        kept = self.state, self.changes.is_stale, self.move, self.clock, self.known_u
        items = self.u, self.t, self.dt, *self.discretisation.system.time.followers
        values = list(map(read, items))
        try:
            self.clock = Clock(self.t, self.u, self.discretisation.system.stepped)
            if shown is not None:
                self.known_u = state.values, shown
            self.commit(state)
            write(self.t, np.array([state.time]))
            write(self.dt, np.array([state.dt]))
            with self.recorder.aside(is_present):
                yield
        finally:
            self.state, self.changes.is_stale, self.move, self.clock, self.known_u = kept
            for item, value in zip(items, values, strict=True):
                write(item, value)
