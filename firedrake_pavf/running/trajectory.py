"""Moving the state of a run: by fixed or chosen steps, aside, or to a snapshot."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from firedrake import Constant, ConvergenceError, Function

from ..backend.vectors import scalar, write
from ..errors import warn
from ..schemes import Scheme
from ..solvers.planner import Planner
from ..stepping.equation.clocked_system import ClockedSystem
from ..stepping.equation.loads import blur
from ..stepping.invariants.fingerprint import Fingerprint, agree, fingerprint
from ..stepping.one_level import OneLevelPropagator
from ..stepping.scale import Scale
from ..stepping.state import Motion, RunState
from ..system import HamiltonianSystem
from ..taping.actions import Advance, Chosen
from .present import Present
from .settings import Accuracy
from .side_steps import Move, SideSteps
from .step_check import StepCheck
from .step_control import StepControl

_ENDED_BY_AN_EVENT = (
    "The run was ended by until=, at a time that depends on the controls and is not "
    "differentiated. Record a run to a fixed time instead."
)


class Snapshot(NamedTuple):
    """All that another trajectory needs to go on in the same way."""

    state: RunState
    t: float
    steps: int
    iterations: tuple[int, int]
    fingerprint: Fingerprint
    rejected_steps: int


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
        self._is_inexact = self._propagator.corrects or self.solver.plan.loose
        # Whether what the solvers remember now shapes the results, and whether it must go.
        self._remembering = self._forgetting = False
        self.rejected_steps, self.last_length = 0, 0.0
        self._check = StepCheck(self._warner, 0)
        self._accuracy: Accuracy | None = None

    def _build_solvers(self, system: ClockedSystem) -> None:
        super()._build_solvers(system)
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
            ahead = self._steps_ahead_of_t if self._t_is_behind() else 0
            move = self._next()
            # After Ctrl-C the caller will not move t, so u must not move either.
            if not self.interrupts.pending():
                self._accept(move, ahead + 1)
                self._note(move, ())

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
            self._accept(move := self._next(*lengths), 1)
            self._note(move, tuple(lengths))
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
        measured = np.delete(accuracy.absolute, self._system.multipliers)
        self._accuracy, self._control = accuracy._replace(absolute=measured), None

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
            self._recorder.moved(Chosen(state.time, step.length, control.allowed))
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
            self._recorder.replaced(self, _ENDED_BY_AN_EVENT)
            self.move, self.last_length = Move(before, new, side.step), side.step.length
            write(self.t, np.array([new.time]))

    def record_inside(self, side: Move) -> list[float]:
        """The same at the end of a `side_step`."""
        with self._protected():
            assert self.move and self.state and self._side
            move = self.move._replace(after=self._completed(self.state))
            return [side.after.time, *self._side.columns(move, side.after)]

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

    def snapshot(self) -> Snapshot:
        with self._protected():
            state = self._current()
            prints, energy = self._prints(state), state.scale.of_energy(self._magnitude)
            state = self._commit(state._replace(scale=Scale(state.scale.fields, energy)))
            self._forgetting = self._remembering
            counts, levels = (self.steps, self.iterations), list(state.levels)
            levels[state.cursor] = self._shown(state)
            state = state._replace(levels=levels)
            return Snapshot(state, scalar(self.t), *counts, prints, self.rejected_steps)

    def _magnitude(self, level: np.ndarray) -> float:
        return self._propagator.invariant.magnitude(level)

    def _prints(self, state: RunState) -> Fingerprint:
        return fingerprint(self._propagator.system, self._propagator.invariant, state)

    def resume(self, snapshot: Snapshot) -> bool:
        """Go on from `snapshot`. False means from its u alone, because the forms differ."""
        state, multipliers = snapshot.state, self._propagator.system.multipliers.dofs
        state = state._replace(levels=[np.where(multipliers, 0, x) for x in state.levels])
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
            if not (agrees := agree(self._prints(state), snapshot.fingerprint)):
                self._start([state.values], state.time, state.dt)
            self._recorder.replaced(self, None)
            return agrees

    def _before_a_step(self) -> RunState:
        """The present state. After a save or a load, the solvers are as a new stepper's."""
        self._stale |= self._recorder.has_to_start
        state = self._current(stepping=True)
        if self._forgetting:
            self._build_solvers(self._propagator.system)
            self._propagator.use_step_size(state.dt)
            self._check = StepCheck(self._warner, self.steps)
            self._remembering = self._forgetting = False
        self._remembering |= self._is_inexact
        return state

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

    def _note(self, move: Move, lengths: tuple[float, ...]) -> None:
        if self._recorder:
            verdict = self._propagator.verdict(move.before, move.after)
            self._recorder.moved(Advance(move.before.time, move.before.dt, verdict, lengths))

    def _accept(self, move: Move, steps_ahead_of_t: int) -> None:
        self._commit(move.after)
        self._steps_ahead_of_t, self.move = steps_ahead_of_t, move
        self.steps, self.last_length = self.steps + 1, move.step.length
        # Once the guard has measured a step of the scheme's own, all the usual solvers have run.
        guard = move.after.memory.guard
        if not self._has_read_options and (self.level_count == 1 or 0 < guard.checked == guard.age):
            self._has_read_options = True
            if unread := self._planner.usage.unread(self.comm):
                warn(
                    f"No solver has used these options: {', '.join(unread)}. Check their spelling, "
                    "and that they belong to a method that stepper.explain() shows."
                )
