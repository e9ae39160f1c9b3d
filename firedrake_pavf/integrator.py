"""The state of a run, kept consistent with whatever the user does between steps."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake import Constant, ConvergenceError, Function
from pyadjoint import annotate_tape, stop_annotating

from .errors import Warner
from .interrupts import Interrupts
from .method import Method, OneLevelMethod
from .model import Model
from .multistep import MultistepMethod
from .schemes import Scheme
from .solvers.options import SolverOptions
from .solvers.outcome import OptionsError
from .state import Levels, State
from .step import Step
from .system import HamiltonianSystem, check_finite
from .vectors import on_any_rank, read, scalar, write
from .watching import Watch, inputs


def checked_step_size(dt: float) -> float:
    if dt == 0 or not math.isfinite(dt):
        raise ValueError(f"dt must be finite and not zero, but is {dt}. Assign it a step size.")
    return dt


class Integrator:
    """Moves u along, and starts afresh from u whenever an input has changed.

    Callers work inside `protected`.
    """

    def __init__(
        self,
        system: HamiltonianSystem,
        scheme: Scheme,
        t: Constant | Function,
        dt: Constant | Function,
        options: SolverOptions,
        restore_invariant: bool,
    ) -> None:
        self.system, self.scheme, self.t, self.dt = system, scheme, t, dt
        self._options, self._restore = options, restore_invariant
        self.state: State | None = None
        self.steps = 0
        self.iterations = np.zeros(2, dtype=int)  # nonlinear and linear
        self.interrupts = Interrupts(system.u.comm)
        self._warner = Warner()
        self._stale = self._damaged = False  # the state; the solvers
        self._steps_ahead_of_t = 0
        with stop_annotating():
            self._build()

    def _build(self) -> None:
        dt = checked_step_size(scalar(self.dt))
        model = Model(self.system, self.t, dt, self._options, self.iterations)
        scheme = self.scheme._discretise(model.hamiltonian)
        kind = OneLevelMethod if scheme.levels == 1 else MultistepMethod
        self.method: Method = kind(model, scheme, self._options, self._restore, self._warner)
        self._watch_inputs()

    def _watch_inputs(self) -> None:
        method, model = self.method, self.method.model
        ours = (model.u, self.t, model.clock, *method.invariant.fields)
        watched = inputs([*method.forms, *model.boundary.expressions], *ours)
        self._watch = Watch([*watched, *model.extra_inputs])

    @property
    def solver(self) -> Step:
        """What solves the next step."""
        return self.method.solver(self.state)

    @contextmanager
    def protected(self) -> Iterator[None]:
        """Keep pyadjoint and Ctrl-C out, and mend what an unforeseen error leaves behind."""
        with self.interrupts:
            if annotate_tape():
                self._warner.once(
                    "taping",
                    "pyadjoint is recording, but the steps of a TimeStepper are not taped, so "
                    "derivatives through them will be wrong. Call pause_annotation() if you need "
                    "none, or write the step yourself with pavf_derivative() and solve().",
                )
            try:
                with stop_annotating():
                    if self._damaged:
                        self._build()
                        self._damaged = False
                        if self.state:
                            self._use_step_size(self.state.dt)
                    yield
            except (ConvergenceError, OSError, ValueError, Warning):
                raise
            except BaseException:
                # An exception inside a solve leaves PETSc's vectors locked.
                self._stale |= self._watch.changed_here() or self.method.model.boundary.replaced()
                self._damaged = True
                raise

    def synchronise(self, stepping: bool = False) -> State:
        """The state, started afresh if the user has changed u, dt, t or a coefficient."""
        state, dt, now = self.state, checked_step_size(scalar(self.dt)), scalar(self.t)
        if not math.isfinite(now):
            raise ValueError(f"t must be finite, but is {now}. Assign it the time of u.")
        values, model = read(self.system.u), self.method.model
        if state is None:
            return self.start([values], now, dt)
        if not stepping and self._t_is_behind():
            now = state.time
        changed = (
            self._stale
            or dt != state.dt
            or not (self.method.autonomous or _same_time(now, state.time, dt))
            or model.boundary.replaced()
            or self._watch.changed_here()
            or not np.array_equal(values, state.values)
        )
        if on_any_rank(model.comm, changed):
            return self.start([values], now, dt)
        return state._replace(time=now) if now != state.time else state

    def _t_is_behind(self) -> bool:
        """Whether the caller has yet to move t after the last step."""
        state = self.state
        return bool(
            state
            and self._steps_ahead_of_t
            and _same_time(scalar(self.t), state.time - state.dt, state.dt)
        )

    def catch_up(self) -> None:
        """Move t to the time of u, unless the caller's own steps never move it."""
        if self.state and self._steps_ahead_of_t == 1 and self._t_is_behind():
            self.t.assign(self.state.time)
        self._steps_ahead_of_t = 0

    def move_t(self, time: float) -> None:
        write(self.t, np.array([time]))
        self._steps_ahead_of_t = 0

    def start(self, levels: Levels, time: float, dt: float) -> State:
        """Forget the past, and continue from `levels`, the first of which becomes u."""
        for level in levels:
            check_finite(self.system.u, level)
        self._refresh(dt)
        model = self.method.model
        imposed = [model.boundary.imposed(x, time + j * dt) for j, x in enumerate(levels)]
        if (model.norms(imposed[0] - levels[0]) > 1e-3 * model.norms(levels[0])).any():
            self._warner.once(
                "boundary",
                "u does not meet the Dirichlet conditions, so its boundary values were replaced. "
                "Apply the conditions to u first, and write data that move in terms of t.",
            )
        return self.commit(self.method.started(imposed, time, dt, self.state))

    def resume(self, state: State, t: float, steps: int, iterations: Any) -> None:
        """Continue from a saved state and its counters."""
        self._refresh(state.dt)
        self.t.assign(t)
        self.dt.assign(state.dt)
        self.steps, self.iterations[:] = steps, iterations
        self._steps_ahead_of_t = 1
        self.commit(state)

    def _refresh(self, dt: float) -> None:
        """Bring the solvers up to date. The caller must then commit a state."""
        self._watch.expire_halos()
        if not self.method.model.refresh():
            self._build()
        self._stale = True
        self._watch_inputs()
        self._use_step_size(dt)

    def _use_step_size(self, dt: float) -> None:
        self.method.model.set_step_size(dt)
        self.method.refresh()

    def commit(self, state: State) -> State:
        try:
            write(self.system.u, state.values)
        except KeyboardInterrupt:
            # Half of one level and half of another would pass for a change by the user.
            write(self.system.u, (self.state or state).values)
            raise
        self.state, self._stale = state, False
        return state

    def completed(self, state: State) -> State:
        """The same state, with all that its invariant needs."""
        if state.start:
            return state
        return self.commit(self._attempt(self.method.completed, state))

    def invariant(self, state: State) -> float:
        state = self.completed(state)
        value = self.method.value(state)
        self.method.check_drift(state, value)
        return value

    def energy(self, state: State) -> float:
        return self.method.energy(state.values, state.time)

    def advance(self, length: float | None = None) -> None:
        """Take a step of dt, or a shorter one after which dt and the invariant are as before."""
        ahead = self._steps_ahead_of_t if self._t_is_behind() else 0
        state = self.synchronise(stepping=True)
        if length is None:
            new = self._attempt(self.method.advanced, state)
        else:
            new = self._attempt(lambda s: self.method.shortened(s, length), state)
        self.method.check_drift(new)
        # The caller will not move t, so u must not move either. `run` finishes its step instead.
        if self.interrupts.outermost and self.interrupts.pending():
            return
        self._steps_ahead_of_t = ahead + 1
        self.commit(new)
        self.steps += 1

    def _attempt(self, move: Callable[[State], State], state: State) -> State:
        try:
            return move(state)
        except ConvergenceError as error:
            remedy = "Lower dt, or change solver_parameters, and go on."
            if isinstance(error, OptionsError):
                remedy = "Change solver_parameters, or leave them out, and go on. " + (
                    "Lower dt if the default solver fails too."
                )
            raise ConvergenceError(
                f"Step {self.steps + 1}, from t = {state.time:.12g} with dt = {state.dt:.6g}, "
                f"failed: {error}. u and the stored levels are unchanged. {remedy}"
            ) from error


def _same_time(first: float, second: float, dt: float) -> bool:
    return abs(first - second) <= 1e-6 * abs(dt) + 4 * math.ulp(second)
