"""The present state of a run, kept consistent with whatever the user does between steps."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from firedrake import Constant, ConvergenceError, Function
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from ..backend.threads import firedrakes_blas_threads
from ..backend.vectors import on_any_rank, read, scalar, write
from ..errors import Warner
from ..schemes import Scheme
from ..solvers.options import SolverOptions
from ..solvers.outcome import OptionsError, unsupported_operation
from ..stepping.clocked_system import ClockedSystem
from ..stepping.fingerprint import Fingerprint, agree, fingerprint
from ..stepping.loads import blur
from ..stepping.multistep.propagator import MultistepPropagator
from ..stepping.one_level import OneLevelPropagator
from ..stepping.propagator import Propagator
from ..stepping.scale import Scale
from ..stepping.state import Levels, Motion, RunState
from ..stepping.step_solver import StepSolver
from ..stepping.work import Work
from ..system import HamiltonianSystem, check_finite
from .changes import ChangeDetector, same_time
from .interrupts import Interrupts
from .settings import Accuracy
from .side_steps import Move, SideSteps
from .step_check import StepCheck
from .step_control import StepControl

Result = TypeVar("Result")


def checked_step_size(dt: float) -> float:
    if dt == 0 or not math.isfinite(dt):
        raise ValueError(f"dt must be finite and not zero, but is {dt}. Assign it a step size.")
    return dt


class Snapshot(NamedTuple):
    """All that another trajectory needs to go on in the same way."""

    state: RunState
    t: float
    steps: int
    iterations: tuple[int, int]
    fingerprint: Fingerprint
    rejected_steps: int


class Trajectory:
    """Moves u along, and starts afresh from u whenever an input has changed."""

    def __init__(
        self,
        system: HamiltonianSystem,
        scheme: Scheme,
        t: Constant | Function,
        dt: Constant | Function,
        options: SolverOptions,
    ) -> None:
        self.u, self.t, self.dt, self.comm = system.u, t, dt, system.u.comm
        self._system, self._scheme = system, scheme
        self._options, self._is_inexact = options, options.restore_invariant or options.is_loose
        self.state: RunState | None = None
        self.steps = self.rejected_steps = 0
        self.interrupts = Interrupts(self.comm)
        self._work, self._warner = Work(), Warner()
        self._stale = self._damaged = False  # the state; the solvers
        self._steps_ahead_of_t, self._has_budget = 0, False
        # Whether what the solvers remember now shapes the results, and whether it must go.
        self._remembering = self._forgetting = False
        self.move: Move | None = None  # the last step, while the forms are those that it had
        self.last_length = 0.0
        self._check = StepCheck(self._warner, 0)
        self._accuracy: Accuracy | None = None
        with stop_annotating():
            self._build()
            if system.algebraic:
                with suppress(ConvergenceError):  # The user may yet set u.
                    write(self.u, self._propagator.with_algebraic_fields(read(self.u), scalar(t)))

    def _build(self) -> None:
        system = ClockedSystem(self._system, self.t, self.step_size, self._options, self._work)
        self._rule = self._scheme._rule(system.hamiltonian)
        self._build_solvers(system)
        self._changes = ChangeDetector(self.u, self._propagator)
        self.level_count = self._rule.levels
        self._has_budget |= system.exchanges_energy

    @property
    def budget_columns(self) -> tuple[str, ...]:
        """They stay when a wall closes again."""
        return ("dissipated", "supplied") if self._has_budget else ()

    def _build_solvers(self, system: ClockedSystem) -> None:
        kind = OneLevelPropagator if self._rule.levels == 1 else MultistepPropagator
        self._propagator: Propagator = kind(system, self._rule, self._options, self._warner)
        self._control: StepControl | None = None
        self._side: SideSteps | None = None

    @property
    def step_size(self) -> float:
        return checked_step_size(scalar(self.dt))

    @property
    def iterations(self) -> tuple[int, int]:
        return self._work.iterations

    @property
    def restarts(self) -> int:
        return self.state.memory.restarts if self.state else 0

    @property
    def solver(self) -> StepSolver:
        """What solves the next step."""
        return self._propagator.solver(self.state)

    def describe_scheme(self) -> dict[str, Any]:
        return {**self._scheme._describe(), "levels": self.level_count}

    def advance(self) -> None:
        """Take a step of dt, after which the caller moves t."""
        with self._protected():
            ahead = self._steps_ahead_of_t if self._t_is_behind() else 0
            move = self._next()
            # After Ctrl-C the caller will not move t, so u must not move either.
            if not self.interrupts.pending():
                self._accept(move, ahead + 1)

    def step_to(self, time: float, length: float | None, may_jump: bool) -> None:
        """Take a step of dt, or a shorter one that leaves dt and the invariant be, and move t."""
        with self._protected():
            lengths = [] if length is None else [length]
            boundary = self._propagator.system.boundary
            if may_jump and boundary.moving:
                margin = math.copysign(blur(time, self.step_size), self.step_size)
                if boundary.jump(time, margin):
                    # A step would spread the jump over its length, so one of no length crosses it.
                    lengths = [time - scalar(self.t) - margin, 2 * margin]
            self._accept(self._next(*lengths), 1)
            write(self.t, np.array([time]))
            self._steps_ahead_of_t = 0

    def control_steps(self, accuracy: Accuracy) -> None:
        """Prepare for a run of `step_towards`."""
        if self.level_count > 1:
            raise ValueError(
                f"{type(self._scheme).__name__} is a multistep scheme, which cannot change its "
                "step as it goes. For a tolerance use AVF() or Furihata(), at any order; otherwise "
                "leave tolerance out."
            )
        self._accuracy, self._control = accuracy, None

    def step_towards(self, stop: float, end: float) -> None:
        """Take one step that meets the tolerance, move t, and put the next length into dt."""
        with self._protected():
            state = self._completed(self._before_a_step())
            propagator, self._remembering = self._propagator, True
            assert self._accuracy and isinstance(propagator, OneLevelPropagator)
            control = self._control or StepControl(propagator, self._accuracy, state, end)
            self._control = control
            try:
                new, step = control.step(state, stop)
            finally:
                self.rejected_steps += control.rejections
            new = propagator.scaled(new)
            propagator.check_drift(new)
            self._accept(Move(state, new, step), 0)
            write(self.t, np.array([new.time]))
            write(self.dt, np.array([new.dt]))

    def side_step(self, time: float, start: Move | None = None) -> Move:
        """To a time in the last step, from its start or another side step. The run ignores it."""
        with self._protected():
            assert self.move
            self._side = self._side or SideSteps(self._propagator)
            state = start.after if start else self._side.start_of(self.move)
            return self._attempt(partial(self._side, time=time), state)

    def cut_short(self, side: Move) -> None:
        """Let the last step end where a `side_step` from its start does."""
        with self._protected():
            assert self.move and self._side
            before = self.move.before
            new = self._attempt(partial(self._side.in_place_of, self.move, side), before)
            self._commit(new)
            self.move, self.last_length = Move(before, new, side.step), side.step.length
            write(self.t, np.array([new.time]))

    @contextmanager
    def showing(self, state: RunState) -> Iterator[None]:
        """Let the user's functions see another state for a while."""
        assert self.state
        if state.start is None or len(state.levels) < self.level_count:
            state = self._propagator.started([state.values], state.time, state.dt, self.state)
        kept = self.state, self._stale, self.move
        values = [read(item) for item in (self.u, self.t, self.dt)]
        try:
            self._commit(state)
            write(self.t, np.array([state.time]))
            write(self.dt, np.array([state.dt]))
            yield
        finally:
            self.state, self._stale, self.move = kept
            for item, value in zip((self.u, self.t, self.dt), values, strict=True):
                write(item, value)

    def error_estimate(self) -> float:
        with self._protected(), self._work.uncounted():
            state = self._current()
            try:
                if self.move:
                    step = self.move.step
                else:
                    self._propagator.change_step_size(state.dt)
                    before, state = state, self._propagator.advanced(state)
                    step = self._propagator.taken(before, state, state.dt)
                error = self._propagator.estimator(state).error(step)
            except ConvergenceError:
                return math.inf
            relative = self._propagator.relative_error
            return float(relative(error, step, relative.sizes(step)).max())

    def catch_up(self) -> None:
        """Take in all changes, with t at the time of u unless the caller's steps never move it."""
        with self._protected():
            if self.state and self._steps_ahead_of_t == 1 and self._t_is_behind():
                self.t.assign(self.state.time)
            self._steps_ahead_of_t = 0
            self._commit(self._current())

    def record(self) -> list[float]:
        """t, the invariant, the energy and the budget, right after `catch_up` or a step."""
        with self._protected():
            assert self.state
            return [scalar(self.t), *self._propagator.columns(self._completed(self.state))]

    def record_inside(self, side: Move) -> list[float]:
        """The same at the end of a `side_step`."""
        with self._protected():
            assert self.move and self.state and self._side
            move = self.move._replace(after=self._completed(self.state))
            return [side.after.time, *self._side.columns(move, side.after)]

    def budget(self) -> list[float]:
        """The energy dissipated and supplied."""
        with self._protected():
            if not self.budget_columns:
                return [0.0, 0.0]
            return self._completed(self._current()).ledger.reported.tolist()

    def invariant(self) -> float:
        with self._protected():
            return self._propagator.checked_value(self._completed(self._current()))

    def energy(self) -> float:
        with self._protected():
            state = self._current()
            return self._propagator.energy(state.values, state.time)

    def levels(self) -> Levels:
        with self._protected():
            return self._propagator.levels(self._completed(self._current()))

    def set_levels(self, levels: Levels) -> None:
        with self._protected():
            self._start(levels, scalar(self.t), self.step_size)

    def snapshot(self) -> Snapshot:
        with self._protected():
            state = self._current()
            prints, energy = self._prints(state), state.scale.of_energy(self._magnitude)
            state = self._commit(state._replace(scale=Scale(state.scale.fields, energy)))
            self._forgetting = self._remembering
            counts = self.steps, self.iterations
            return Snapshot(state, scalar(self.t), *counts, prints, self.rejected_steps)

    def _magnitude(self, level: np.ndarray) -> float:
        return self._propagator.invariant.magnitude(level)

    def _prints(self, state: RunState) -> Fingerprint:
        return fingerprint(self._propagator.system, self._propagator.invariant, state)

    def resume(self, snapshot: Snapshot) -> bool:
        """Go on from `snapshot`. False means from its u alone, because the forms differ."""
        state = snapshot.state
        with self._protected():
            self._refresh(state.dt)
            self.t.assign(snapshot.t)
            self.dt.assign(state.dt)
            self.steps, self._steps_ahead_of_t = snapshot.steps, 1
            self.rejected_steps, self._forgetting = snapshot.rejected_steps, self._remembering
            self._check = StepCheck(self._warner, self.steps)
            self._work.resume(snapshot.iterations)
            self._has_budget |= bool(state.ledger.size)
            self._commit(state)
            if not agree(self._prints(state), snapshot.fingerprint):
                self._start([state.values], state.time, state.dt)
                return False
            return True

    @contextmanager
    def _protected(self) -> Iterator[None]:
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
                with stop_annotating(), firedrakes_blas_threads():
                    if self._damaged:
                        self._repair()
                    yield
            except (ConvergenceError, OSError, ValueError, Warning):
                raise
            except BaseException:
                self._damaged = True  # An exception inside a solve leaves PETSc's vectors locked.
                raise

    def _repair(self) -> None:
        self._stale |= on_any_rank(self.comm, self._changes.inputs_changed_here())
        self._build()
        self._propagator.use_step_size(self.state.dt if self.state else self.step_size)
        self._damaged = False

    def _before_a_step(self) -> RunState:
        """The present state. After a save or a load, the solvers are as a new stepper's."""
        state = self._current(stepping=True)
        if self._forgetting:
            self._build_solvers(self._propagator.system)
            self._propagator.use_step_size(state.dt)
            self._check = StepCheck(self._warner, self.steps)
            self._remembering = self._forgetting = False
        self._remembering |= self._is_inexact
        return state

    def _current(self, stepping: bool = False) -> RunState:
        """The state, started afresh if the user has changed u, dt, t or a coefficient."""
        state, dt, now = self.state, self.step_size, scalar(self.t)
        if not math.isfinite(now):
            raise ValueError(f"t must be finite, but is {now}. Assign it the time of u.")
        if state and not stepping and self._t_is_behind():
            now = state.time
        if state is None or self._stale or self._changes.outdates(state, now, dt):
            same = state and not (self._stale or self._changes.outdates(state, now, state.dt))
            return self._start([read(self.u)], now, dt, only_dt=bool(same))
        return state._replace(time=now) if now != state.time else state

    def _t_is_behind(self) -> bool:
        """Whether the caller has yet to move t after the last step."""
        state = self.state
        if state is None or not self._steps_ahead_of_t:
            return False
        return same_time(scalar(self.t), state.time - state.dt, state.dt)

    def _start(self, levels: Levels, time: float, dt: float, only_dt: bool = False) -> RunState:
        """Forget the past, and continue from `levels`, the first of which becomes u."""
        for level in levels:
            check_finite(self.u, level)
        if only_dt:
            self._stale = True
            self._propagator.change_step_size(dt)
        else:
            self._refresh(dt)
        consistent = self._propagator.consistent(levels, time)
        if not only_dt and not math.isfinite(self._propagator.energy(consistent[0], time)):
            raise ValueError(
                f"H is not finite at t = {time:.12g}: its density is NaN or infinite somewhere. "
                "Look for a logarithm, a root or a division at a value of u that it cannot take, "
                "such as c ln c at c = 0, and keep the data away from that value."
            )
        state = self._propagator.started(consistent, time, dt, self.state)
        if only_dt and self.state:
            state = state._replace(scale=self.state.scale, motion=self.state.motion)
        return self._commit(self._propagator.scaled(state))

    def _refresh(self, dt: float) -> None:
        """Bring the solvers up to date. The caller must then commit a state."""
        self._changes.expire_halos()
        if not self._propagator.follow_coefficients():
            self._build()
        self._stale, self.move, self._control = True, None, None
        if self._side:
            self._side.expire()
        self._changes = ChangeDetector(self.u, self._propagator)
        self._propagator.use_step_size(dt)

    def _commit(self, state: RunState) -> RunState:
        try:
            write(self.u, state.values)
        except KeyboardInterrupt:
            # Half of one level and half of another would pass for a change by the user.
            write(self.u, (self.state or state).values)
            raise
        self.state, self._stale = state, False
        return state

    def _completed(self, state: RunState) -> RunState:
        new = self._attempt(self._propagator.completed, state)
        return state if new is state else self._commit(new)

    def _next(self, *lengths: float) -> Move:
        state, propagator = self._before_a_step(), self._propagator
        propagator.change_step_size(state.dt)  # An adaptive run leaves that of its last step.
        if lengths:
            new = self._attempt(lambda s: propagator.shortened(s, *lengths), state)
        else:
            new = self._attempt(propagator.advanced, state)
        new = propagator.scaled(new._replace(motion=Motion()) if new.motion.sizes else new)
        propagator.check_drift(new)
        step = propagator.taken(state, new, sum(lengths) or state.dt)
        if not lengths:
            self._check(propagator, new, step)
        return Move(state, new, step)

    def _accept(self, move: Move, steps_ahead_of_t: int) -> None:
        self._steps_ahead_of_t, self.move = steps_ahead_of_t, move
        self._commit(move.after)
        self.steps, self.last_length = self.steps + 1, move.step.length

    def _attempt(self, move: Callable[[RunState], Result], state: RunState) -> Result:
        try:
            return move(state)
        except PETSc.Error as error:
            missing = unsupported_operation(error)
            if missing is None or self._options.direct:
                raise
            self._damaged = True
            raise ConvergenceError(
                f"The solver that solver_parameters choose needs an operation that this step does "
                f"not have ({missing}). Choose another snes_type, ksp_type or pc_type."
            ) from error
        except ConvergenceError as error:
            remedy = "Lower dt, or change solver_parameters, and go on."
            if isinstance(error, OptionsError):
                remedy = "Change solver_parameters and go on. Lower dt if the default fails too."
            raise ConvergenceError(
                f"Step {self.steps + 1}, from t = {state.time:.12g} with dt = {state.dt:.6g}, "
                f"failed: {error}. u and the stored levels are unchanged. {remedy}"
            ) from error
