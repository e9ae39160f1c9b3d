"""Moving the state of a run: by fixed or chosen steps, aside, or to a snapshot."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from firedrake import Constant, ConvergenceError, Function
from pyadjoint import stop_annotating

from ..backend.vectors import has_real, scalar, write
from ..errors import warn
from ..schemes import Scheme
from ..solvers.planner import Planner
from ..stepping.invariants.fingerprint import Fingerprint, agree, fingerprint
from ..stepping.manifold.manifold import Manifold
from ..stepping.one_level import OneLevelIntegrator
from ..stepping.state.horizon import Horizon, time_roundoff
from ..stepping.state.run_state import Change, Motion, RunState
from ..stepping.state.scale import Scale
from ..system import HamiltonianSystem
from ..taping.actions import Advance, Chosen
from ..taping.events import EventWatch
from ..taping.saved_states import saved_copy
from .changes import same_time
from .present import Present
from .replayed_steps import ReplayedSteps
from .settings import Accuracy
from .side_steps import Move, SideSteps
from .step_check import StepCheck
from .step_control import StepControl


class Snapshot(NamedTuple):
    """All that another trajectory needs to go on in the same way."""

    state: RunState
    t: float
    steps: int
    iterations: tuple[int, int]
    fingerprint: Fingerprint
    rejected_steps: int


class Keeper(Protocol):
    """Holds records or frames of the steps of one run."""

    def discard_after(self, time: float, dt: float) -> None:
        """Drop those from beyond `time`, in the direction of `dt`."""


class Trajectory(Present):
    """Moves u along."""

    def __init__(
        self,
        system: HamiltonianSystem,
        scheme: Scheme,
        t: Constant | Function,
        dt: Constant | Function,
        planner: Planner,
    ) -> None:
        super().__init__(system, scheme, t, dt, planner)
        self._is_inexact = self._integrator.projects or self.solver.plan.loose
        # Whether what the solvers remember now shapes the results, and whether it must go.
        self._remembering = self._forgetting = False
        self.rejected_steps = 0
        self.last_length = 0.0
        self._check = StepCheck(self._warner, 0)
        self._accuracy: Accuracy | None = None
        self._replays: ReplayedSteps | None = None
        self._keepers: list[tuple[int, Keeper]] = []  # each with the step at which its run began
        self.last_event = math.nan, math.nan  # its time, and what was left of its condition

    def _build_solvers(self, manifold: Manifold) -> None:
        super()._build_solvers(manifold)
        self._control: StepControl | None = None
        self._side: SideSteps | None = None

    def _refresh(self, dt: float) -> None:
        super()._refresh(dt)
        self._control = None
        if self._side:
            self._side.expire()

    def advance(self) -> None:
        """Take a step of dt, after which the caller moves t."""
        with self._protected():
            if not self._integrator.autonomous:
                self._clock.require_moved()
            self._horizon = Horizon()
            move = self._next()
            # After Ctrl-C the caller will not move t, so u must not move either.
            if not self.interrupts.pending():
                self._accept(move, None)
                self._note(move, ())

    def step_to(self, time: float, length: float | None, may_jump: bool) -> None:
        """Take a step of dt, or a shorter one that leaves dt and the invariant be, and move t."""
        with self._protected():
            lengths = [] if length is None else [length]
            boundary = self._integrator.system.boundary
            if may_jump and boundary.moving:
                margin = math.copysign(time_roundoff(time, self.step_size), self.step_size)
                if boundary.jump(time, margin):
                    # A step would spread the jump over its length, so one of no length crosses it.
                    lengths = [time - scalar(self.t) - margin, 2 * margin]
            move = self._next(*lengths)
            self._accept(move, time)
            self._note(move, tuple(lengths))

    def control_steps(self, accuracy: Accuracy) -> None:
        """Prepare for a run of `step_towards`."""
        if self.level_count > 1:
            raise ValueError(
                f"{type(self._scheme).__name__} is a multistep scheme, which cannot change its "
                "step as it goes. For a tolerance use AVF() or Furihata(), at any order; otherwise "
                "leave tolerance out."
            )
        measured = np.delete(accuracy.absolute, self._system.multipliers)
        self._accuracy = accuracy._replace(absolute=measured)
        self._control = None
        self._replays = None

    def step_towards(self, stop: float, end: float) -> None:
        """Take one step that meets the tolerance, move t, and put the next length into dt."""
        with self._protected():
            state = self._completed(self._before_a_step())
            integrator = self._integrator
            self._remembering = True
            assert self._accuracy and isinstance(integrator, OneLevelIntegrator)
            control = self._control or StepControl(integrator, self._accuracy, state, end)
            self._control = control
            try:
                new, step = control.step(state, stop)
            finally:
                self.rejected_steps += control.rejections
            new = integrator.scaled(new)
            integrator.check_drift(new)
            self._accept(Move(state, new, step), new.time)
            if self._recorder:
                self._replays = self._replays or ReplayedSteps(self._accuracy, state.time, end)
                part = self._replays.note(control.part(step))
                self._recorder.moved(Chosen(state.time, part, self._replays, [part]))
            write(self.dt, np.array([new.dt]))

    def side_step(self, time: float, start: Move | None = None) -> Move:
        """To a time in the last step, from its start or another side step. The run ignores it."""
        with self._protected():
            assert self.move
            self._side = self._side or SideSteps(self._integrator)
            state = start.after if start else self._side.start_of(self.move)
            return self._attempt(partial(self._side, time=time), state)

    def end_at_event(self, side: Move | None, inputs: Sequence[Constant | Function]) -> None:
        """Let the last step end where any `side_step` from its start does.

        The time of the event depends on u and on the `inputs` of its condition.
        """
        with self._protected():
            if side:
                assert self.move and self._side
                before = self.move.before
                new = self._attempt(partial(self._side.in_place_of, self.move, side), before)
                self._commit(new)
                self.move = Move(before, new, side.step)
                self.last_length = side.step.length
                write(self.t, np.array([new.time]))
                self._clock.caught_up()
            self._recorder.ended_by_event(self, inputs)

    def watch_replays(
        self, fires: Callable[[], bool], inputs: Sequence[Constant | Function]
    ) -> None:
        """Have a replay refused if `fires` says that it meets an event at the present time."""
        time = scalar(self.t)
        dt = self.step_size

        def fires_at(shown: np.ndarray) -> bool:
            level = np.where(self._integrator.system.multipliers.dofs, 0, shown)
            with self.showing(RunState([level], time, dt), shown):
                return fires()

        EventWatch(self.u, inputs, fires_at, time)

    def record_inside(self, side: Move) -> list[float]:
        """t, the invariant, the energy and the budget at the end of a `side_step`."""
        with self._protected():
            assert self.move and self.state and self._side
            move = self.move._replace(after=self._completed(self.state))
            return [side.after.time, *self._side.columns(move, side.after)]

    def add_keepers(self, keepers: Iterable[Keeper]) -> None:
        """Register those of a run that begins, and forget those that no fallback can reach."""
        assert self.state
        rollback_point = self.state.memory.rollback_point
        rollback = self.steps - (self.state.steps - rollback_point.steps if rollback_point else 0)
        first = max((step for step, _ in self._keepers if step <= rollback), default=0)
        kept = [pair for pair in self._keepers if pair[0] >= first and rollback < self.steps]
        self._keepers = [*kept, *((self.steps, keeper) for keeper in keepers)]

    @property
    def _discarded_steps(self) -> int:
        """How many steps before the last a fallback has just taken again."""
        if not (self.move and self.move.after.memory.fallen_back):
            return 0
        rollback_point = self.move.before.memory.rollback_point
        return self.move.before.steps - rollback_point.steps if rollback_point else 0

    def revisit_discarded_steps(self, visit: Callable[[int], None]) -> None:
        """After a fallback, show each step that it took again as if it were the last.

        `visit` is told how many steps ago that was.
        """
        if not (count := self._discarded_steps):
            return
        assert self.move
        steps = self.steps
        states = self._integrator.retaken(self.move.before, self.move.after)

        def following() -> RunState:
            with self._protected(), self._work.uncounted():
                return next(states)

        try:
            with stop_annotating():
                before = following()
                for ago in range(count, 0, -1):
                    after = following()
                    with self.showing(after):
                        step = self._integrator.taken(before, after, after.dt)
                        self.move = Move(before, after, step)
                        self.steps = steps - ago
                        visit(ago)
                    before = after
        finally:
            self.steps = steps

    def error_estimate(self) -> float:
        with self._protected(), self._work.uncounted():
            state = self._current()
            try:
                if self.move:
                    step = self.move.step
                else:
                    self._integrator.change_step_size(state.dt)
                    before = state
                    state = self._integrator.advanced(state)
                    step = self._integrator.taken(before, state, state.dt)
                error = self._integrator.estimator(state).error(step)
            except ConvergenceError:
                return math.inf
            relative = self._integrator.relative_error
            return float(relative(error, step, relative.sizes(step)).max())

    def snapshot(self) -> Snapshot:
        with self._protected():
            state = self._current()
            energy = state.scale.of_energy(self._integrator.invariant.size)
            state = self._commit(state._replace(scale=Scale(state.scale.fields, energy)))
            state = self._integrator.without_look_ahead(state)
            prints = self._prints(state)
            self._forgetting = self._remembering
            counts = (self.steps, self.iterations)
            levels = list(state.levels)
            levels[state.cursor] = self._shown(state)
            state = state._replace(levels=levels)
            return Snapshot(state, scalar(self.t), *counts, prints, self.rejected_steps)

    def _prints(self, state: RunState) -> Fingerprint:
        return fingerprint(self._integrator.system, self._integrator.invariant, state)

    def resume(self, snapshot: Snapshot, checksum: str) -> bool:
        """Go on from `snapshot`. False means from its u alone, because the forms differ."""
        state = snapshot.state
        multipliers = self._integrator.system.multipliers.dofs
        state = state._replace(levels=[np.where(multipliers, 0, x) for x in state.levels])
        with self._protected():
            self._refresh(state.dt)
            self.t.assign(snapshot.t)
            self.dt.assign(state.dt)
            self.steps = snapshot.steps
            self._clock.forget()
            self._horizon = Horizon()
            self._keepers = []
            is_ahead = not same_time(snapshot.t, state.time, state.dt)
            self.rejected_steps = snapshot.rejected_steps
            self._forgetting = self._remembering
            self._check = StepCheck(self._warner, self.steps)
            self._work.resume(snapshot.iterations)
            self._has_budget |= bool(state.budget.size)
            if not has_real(self.u.function_space()):  # A checkpoint leaves those fields out.
                self._last_shown = state.values, snapshot.state.values
            self._commit(state)
            if not (agrees := agree(self._prints(state), snapshot.fingerprint)):
                state = self._start([state.values], state.time, state.dt, Change.STATE)
            self._is_initial = not state.steps
            self._clock.note_step(np.zeros_like(state.values), state.values, state.dt, is_ahead)
            self._recorder.loaded(self, saved_copy(checksum))
            return agrees

    def _before_a_step(self) -> RunState:
        """The present state. After a save or a load, the solvers are as a new stepper's."""
        self._stale |= self._recorder.has_to_start
        state = self._current(stepping=True)
        if self._forgetting:
            self._build_solvers(self._integrator.manifold)
            self._integrator.use_step_size(state.dt)
            self._check = StepCheck(self._warner, self.steps)
            self._remembering = self._forgetting = False
        self._remembering |= self._is_inexact
        return state

    def _next(self, *lengths: float) -> Move:
        state = self._before_a_step()
        integrator = self._integrator
        integrator.change_step_size(state.dt)  # An adaptive run leaves that of its last step.
        if lengths:
            new = self._attempt(lambda s: integrator.shortened(s, *lengths), state)
        else:
            new = self._attempt(integrator.advanced, state)
        new = integrator.scaled(new._replace(motion=Motion()) if new.motion.sizes else new)
        integrator.check_drift(new)
        step = integrator.taken(state, new, sum(lengths) or state.dt)
        if not lengths:
            self._check(integrator, new, step)
        return Move(state, new, step)

    def _note(self, move: Move, lengths: tuple[float, ...]) -> None:
        if self._recorder:
            verdict = self._integrator.verdict(move.before, move.after)
            self._recorder.moved(Advance(move.before.time, move.before.dt, verdict, lengths))

    def _accept(self, move: Move, time: float | None) -> None:
        """Make a step's result the present state. Without a `time`, the caller moves t."""
        self._commit(move.after)
        self.move = move
        self._is_initial = False
        if time is not None:
            write(self.t, np.array([time]))
        self._clock.note_step(move.before.values, move.after.values, move.step.length, time is None)
        self.steps = self.steps + 1
        self.last_length = move.step.length
        if count := self._discarded_steps:
            for _, keeper in self._keepers:
                keeper.discard_after(move.before.time - count * move.before.dt, move.before.dt)
        # Once the guard has measured a step of the scheme's own, all the usual solvers have run.
        guard = move.after.memory.guard
        if not self._has_read_options and (self.level_count == 1 or 0 < guard.checked == guard.age):
            self._has_read_options = True
            if unread := self._planner.usage.unread(self.comm):
                warn(
                    f"No solver has used these options: {', '.join(unread)}. Check their spelling, "
                    "and that they belong to a method that stepper.explain() shows."
                )
