"""The present state of a run, kept consistent with whatever the user does between steps."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

import numpy as np
from firedrake import Constant, ConvergenceError, Function
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from ..backend.threads import firedrakes_blas_threads
from ..backend.vectors import on_any_rank, read, scalar, write
from ..derivatives.linearisation_point import AdjointCache
from ..errors import NotDifferentiable, Warner
from ..schemes import Scheme
from ..solvers.outcome import unsupported_operation
from ..solvers.plan import Decision
from ..solvers.planner import Planner
from ..stepping.equation.semi_discrete import SemiDiscreteSystem
from ..stepping.equation.work import Work
from ..stepping.integrator import Integrator
from ..stepping.manifold.manifold import Manifold
from ..stepping.multistep.integrator import MultistepIntegrator
from ..stepping.one_level import OneLevelIntegrator
from ..stepping.state.budget import EnergyBudget
from ..stepping.state.horizon import Horizon
from ..stepping.state.run_state import Change, Levels, RunState
from ..stepping.state.trace import TraceStore
from ..stepping.steps.step import Step
from ..system import HamiltonianSystem, check_finite
from ..taping.actions import Complete, Settle, Start
from ..taping.foreign_blocks import Observer
from ..taping.recorder import Recorder
from ..taping.replay import Loan
from ..taping.variables import Retained
from .changes import ChangeDetector
from .clock import Clock
from .interrupts import Interrupts
from .remedies import remedy
from .side_steps import Move

Result = TypeVar("Result")
_NO_END = Horizon()
_INSIDE_A_STEP = (
    "The functional uses u at a time inside a step, which is not recorded. Pass those times as "
    "stops, so that steps end on them."
)


def checked_step_size(dt: float) -> float:
    if dt == 0 or not math.isfinite(dt):
        raise ValueError(f"dt must be finite and not zero, but is {dt}. Assign it a step size.")
    return dt


class Present:
    """Holds the state of u, and starts afresh from u whenever an input has changed."""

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
        self._system = system
        self._scheme = scheme
        self._planner = planner
        self.state: RunState | None = None
        self.steps = 0
        self.interrupts = Interrupts(self.comm)
        self._work = Work()
        self._warner = Warner()
        self._stale = self._damaged = False  # the state; the solvers
        self._has_budget = self._has_read_options = False
        self._is_initial = True  # whether u is the user's, and not the result of a step
        self._horizon = _NO_END
        self.checksums: set[str] = set()  # of the checkpoints that this run wrote or loaded
        self.move: Move | None = None  # the last step, while the forms are those that it had
        self._last_shown: tuple[np.ndarray, np.ndarray] | None = None  # a level, and u for it
        self.trace_store = TraceStore()
        self.adjoint_cache = AdjointCache(planner)
        self.retained = Retained()
        self._recorder = Recorder(Observer(self.u, (t, dt), self.retained))
        self.loan: Loan | None = None  # while the solvers are set up for the values of a replay
        with stop_annotating():
            self._build()
        self._clock = Clock(t, self.u, self._integrator.system.stepped)
        if system.algebraic or system.multipliers:
            with suppress(ConvergenceError, ValueError), self._protected():
                self._settle()  # It may fail, as the user may yet set u and the data.

    def _settle(self) -> None:
        values = read(self.u)
        action = Settle(scalar(self.t), self.step_size)
        self._recorder.starts([values], action)
        write(self.u, self._integrator.with_unstepped_fields(values, action.time))
        self._recorder.settled(self, action)

    def _build(self) -> None:
        system = SemiDiscreteSystem(self._system, self.t, self.step_size, self._planner, self._work)
        manifold = Manifold(system, self._planner, self.trace_store)
        self._rule = self._scheme._rule(system.hamiltonian)
        self._build_solvers(manifold)
        self._changes = ChangeDetector(self.u, self._integrator)
        self.level_count = self._rule.levels
        self._has_budget |= system.has_budget

    @property
    def budget_columns(self) -> tuple[str, ...]:
        """The history's columns for the energy budget. They stay when a boundary closes again."""
        return ("dissipated", "supplied") if self._has_budget else ()

    def _build_solvers(self, manifold: Manifold) -> None:
        kind = OneLevelIntegrator if self._rule.levels == 1 else MultistepIntegrator
        self._integrator: Integrator = kind(manifold, self._rule, self._planner, self._warner)

    @property
    def integrator(self) -> Integrator:
        return self._integrator

    @property
    def inputs(self) -> list[Constant | Function]:
        """All of the user's that the forms and the data read, apart from u and t."""
        return self._changes.inputs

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
    def solver(self) -> Step:
        """What solves the next step."""
        return self._integrator.solver(self.state)

    def decisions(self) -> list[Decision]:
        """How the next step will be solved, and why."""
        k = self.level_count
        order = self._rule.order
        levels = "one level" if k == 1 else f"{k} levels, started and guarded by steps of AVF()"
        name = type(self._scheme).__name__
        first = Decision("Scheme", f"{name}, of order {order}, with {levels}")
        if self.state and self.state.memory.fallen_back:
            first = Decision("Scheme", "Furihata, of order 2", f"{name} has given up")
        with self._protected():
            unread = self._planner.usage.unread(self.comm) if self._has_read_options else []
            last = [Decision("Unused options", ", ".join(unread))] if unread else []
            return [first, *self.solver.decisions(), *last]

    def describe_scheme(self) -> dict[str, object]:
        return {**self._scheme._describe(), "levels": self.level_count}

    @contextmanager
    def showing(self, state: RunState, shown: np.ndarray | None = None) -> Iterator[None]:
        """Let the user's functions see another state for a while, with any `shown` values of u."""
        assert self.state
        is_present = state.values is self.state.values
        is_whole = state.memory.fallen_back or len(state.levels) == self.level_count
        if state.start is None or not is_whole:
            state = self._integrator.started([state.values], state.time, state.dt, self.state)
        kept = self.state, self._stale, self.move, self._clock, self._last_shown
        values = [read(item) for item in (self.u, self.t, self.dt)]
        try:
            self._clock = Clock(self.t, self.u, self._integrator.system.stepped)
            if shown is not None:
                self._last_shown = state.values, shown
            self._commit(state)
            write(self.t, np.array([state.time]))
            write(self.dt, np.array([state.dt]))
            with self._recorder.aside(self, None if is_present else _INSIDE_A_STEP):
                yield
        finally:
            self.state, self._stale, self.move, self._clock, self._last_shown = kept
            for item, value in zip((self.u, self.t, self.dt), values, strict=True):
                write(item, value)

    def catch_up(self, end: float | None = None) -> None:
        """Take in all changes, with t at the time of u unless the caller's steps never move it.

        A run that begins gives its `end`, beyond which no load is read.
        """
        with self._protected():
            behind = self._clock.steps_behind
            if self.state and (behind == 1 or (behind and not self._integrator.autonomous)):
                self.t.assign(self.state.time)
            if end is not None:
                self._horizon = Horizon(scalar(self.t), end)
            self._commit(self._current(stepping=True, begins_run=True))
            self._clock.caught_up()

    def record(self) -> list[float]:
        """t, the invariant, the energy and the budget, right after `catch_up` or a step."""
        with self._protected():
            assert self.state
            return [scalar(self.t), *self._integrator.columns(self._completed(self.state))]

    def budget(self) -> list[float]:
        """The energy dissipated and supplied."""
        with self._protected():
            if not self.budget_columns:
                return [0.0, 0.0]
            return self._completed(self._current()).budget.reported.tolist()

    def invariant(self) -> float:
        with self._protected():
            return self._integrator.checked_value(self._completed(self._current()))

    def energy(self) -> float:
        with self._protected():
            state = self._current()
            value = self._integrator.energy(state.values, state.time)
            return self._recorder.energy(self, state, value)

    def levels(self) -> Levels:
        with self._protected():
            state = self._completed(self._current())
            now = len(state.memory.past) if state.memory.fallen_back else state.cursor
            levels = enumerate(self._integrator.levels(state), -now)
            return [self._integrator.shown(x, state.time + j * state.dt) for j, x in levels]

    def set_levels(self, levels: Sequence[Function]) -> None:
        with self._protected(levels):
            self._open_a_budget_if_set_back(begins_run=True)
            self._start(list(map(read, levels)), scalar(self.t), self.step_size, Change.STATE)
            self._clock.caught_up()

    def outdate(self, change: Change) -> None:
        """Have the run start afresh from u, as after this change."""
        self._stale = True
        self._is_initial |= change is Change.STATE

    @contextmanager
    def lent(self) -> Iterator[Loan]:
        """Let a replay use the solvers. The state of the run is not touched."""
        loan = self.loan or Loan()
        self.loan = None
        try:
            with self._protected(), self._work.uncounted():
                yield loan
        finally:
            self.loan = loan

    def follow_borrowed_inputs(self, dt: float) -> None:
        if not self._integrator.follow_coefficients():
            changes = self._changes  # It knows the values that the state was computed from.
            self._build()
            self._changes = changes
        self._integrator.use_step_size(dt)

    def _take_back(self) -> None:
        self.loan = None
        self.follow_borrowed_inputs(self.state.dt if self.state else self.step_size)

    @contextmanager
    def _protected(self, given: Sequence[Function] = ()) -> Iterator[None]:
        """Keep Ctrl-C out, record for pyadjoint, and mend what an unforeseen error leaves."""
        with self.interrupts:
            is_taped = annotate_tape()
            try:
                with stop_annotating(), firedrakes_blas_threads():
                    if self._damaged:
                        self._repair()
                    if self.loan:
                        self._take_back()
                    if is_taped:
                        with self._recorder.recording(self, given):
                            yield
                    else:
                        yield
            except (ConvergenceError, NotDifferentiable, OSError, ValueError, Warning):
                raise
            except BaseException:
                self._damaged = True  # An exception inside a solve leaves PETSc's vectors locked.
                raise

    def _repair(self) -> None:
        self._stale |= on_any_rank(self.comm, self._changes.inputs_changed_here())
        self._build()
        self._integrator.use_step_size(self.state.dt if self.state else self.step_size)
        self._damaged = False

    def _current(self, stepping: bool = False, begins_run: bool = False) -> RunState:
        """The state, started afresh if the user has changed u, dt, t or a coefficient."""
        state = self._up_to_date(stepping, begins_run)
        is_bounded = self.level_count > 1 and not self._integrator.autonomous
        horizon = self._horizon if is_bounded and self._horizon.covers(state.time) else _NO_END
        return state if state.horizon is horizon else state._replace(horizon=horizon)

    def _up_to_date(self, stepping: bool, begins_run: bool) -> RunState:
        dt = self.step_size
        now = scalar(self.t)
        if not math.isfinite(now):
            raise ValueError(f"t must be finite, but is {now}. Assign it the time of u.")
        if not self._clock.is_unmoved:
            self._open_a_budget_if_set_back(begins_run)
        state = self.state
        if state and not stepping and self._clock.steps_behind:
            now = state.time
        if state and not (self._stale or self._changes.outdates(state, now, dt)):
            return state._replace(time=now) if now != state.time else state
        if self._clock.is_unmoved:  # Then only a change in u can have undone the steps.
            self._open_a_budget_if_set_back(begins_run)
        if state is None or self._changes.has_moved(state, now):
            change = Change.STATE
        elif self._stale or self._changes.outdates(state, now, state.dt):
            change = Change.STATE if self._is_initial else Change.INPUTS
        else:
            change = Change.DT
        return self._start([read(self.u)], now, dt, change)

    def _open_a_budget_if_set_back(self, begins_run: bool) -> None:
        if self.state and self._clock.is_set_back(begins_run):
            self.state = self.state._replace(budget=EnergyBudget(), impulse=None)
            self.outdate(Change.STATE)
            self._clock.forget()
            self.checksums = set()

    def _start(self, levels: Levels, time: float, dt: float, change: Change) -> RunState:
        """Forget the past, and continue from `levels`, the first of which becomes u."""
        for level in levels:
            check_finite(self.u, level)
        if change is Change.DT:
            self._stale = True
            self._integrator.change_step_size(dt)
        else:
            self._refresh(dt)
        self._recorder.starts(levels, Start(time, dt, change))
        state = self._integrator.begun(levels, time, dt, self.state, change)
        if change is not Change.DT and not math.isfinite(
            self._integrator.energy(state.values, time)
        ):
            raise ValueError(
                f"H is not finite at t = {time:.12g}: its energy density is NaN or infinite "
                "somewhere. Look for a logarithm, a root or a division at a value of u that it "
                "cannot take, such as c ln c at c = 0, and keep the data away from that value."
            )
        self._has_budget |= bool(state.budget.size)
        self._is_initial |= change is Change.STATE
        if self._clock.steps_behind:
            self._clock.adjusted(state.values)
        return self._commit(state)

    def _refresh(self, dt: float) -> None:
        """Bring the solvers up to date. The caller must then commit a state."""
        self._changes.expire_halos()
        if not self._integrator.follow_coefficients():
            self._build()
        self._stale = True
        self.move = None
        self._changes = ChangeDetector(self.u, self._integrator)
        self._integrator.use_step_size(dt)

    def _commit(self, state: RunState) -> RunState:
        shown = self._attempt(self._shown, state)
        try:
            write(self.u, shown)
        except KeyboardInterrupt:
            # Half of one level and half of another would pass for a change by the user.
            write(self.u, (self.state or state).values)
            raise
        self.state = state
        self._stale = False
        return state

    def _shown(self, state: RunState) -> np.ndarray:
        if self._last_shown is None or self._last_shown[0] is not state.values:
            shown = self._integrator.shown(state.values, state.time, state.impulse)
            self._last_shown = state.values, shown
        return self._last_shown[1]

    def _completed(self, state: RunState) -> RunState:
        new = self._attempt(self._integrator.completed, state)
        if new is state:
            return state
        self._commit(new)
        if self._recorder and self.level_count > 1:
            self._recorder.moved(
                Complete(state.time, state.dt, self._integrator.verdict(state, new))
            )
        return new

    def _attempt(self, move: Callable[[RunState], Result], state: RunState) -> Result:
        try:
            return move(state)
        except PETSc.Error as error:
            missing = unsupported_operation(error)
            if missing is None or self.solver.plan.direct:
                raise
            self._damaged = True
            raise ConvergenceError(
                f"The solver that solver_parameters choose needs an operation that this step does "
                f"not have ({missing}). Choose another snes_type, ksp_type or pc_type."
            ) from error
        except ConvergenceError as error:
            advice = remedy(error, self._integrator.system, state)
            raise ConvergenceError(
                f"Step {self.steps + 1}, from t = {state.time:.12g} with dt = {state.dt:.6g}, "
                f"failed: {error}. u and the stored levels are unchanged. {advice}"
            ) from error
