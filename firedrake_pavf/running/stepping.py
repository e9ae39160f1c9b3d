"""Moving a run by one step, with the checks that follow each."""

import numpy as np

from ..backend.vectors import write
from ..errors import warn
from ..stepping.integrator import Move
from ..stepping.state.run_state import Motion, Onset, RunState
from ..taping.actions import Advance
from .keepers import Keepers
from .remedies import with_remedy
from .rough_start import step_from
from .run import NO_END, Run
from .step_check import StepCheck


class Stepping:
    """Takes the steps of a `run`.

    Inexact solves and chosen steps depend on what the solvers remember, which no checkpoint holds.
    So the solvers of such a run are made anew after a save or a load.

    Attributes
    ----------
    remembers
        Whether what the solvers remember now shapes the results.
    must_forget
        Whether they must be replaced before the next step.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.keepers = Keepers()
        self._check = StepCheck()
        self.rejected_steps = 0
        self.remembers = False
        self.must_forget = False
        self._has_read_options = False

    def advance(self) -> None:
        """Take a step of dt, after which the caller moves t."""
        run = self.run
        with run.protected():
            if not run.changes.inputs.is_autonomous:
                run.clock.require_moved()
            run.horizon = NO_END
            self.fixed(None)

    def fixed(self, time: float | None, *lengths: float, may_jump: bool = False) -> None:
        """Take a step of dt, or of these shorter `lengths`, after which the data `may_jump`.

        Without a `time`, t is not moved.
        """
        run = self.run
        discretisation = run.discretisation
        state = self.begin()._replace(motion=Motion())
        with with_remedy(discretisation, state, run.steps):
            move = step_from(discretisation, state, *lengths)
        if may_jump:
            move = move._replace(after=move.after._replace(onset=Onset(True)))
        discretisation.integrator.active(move.after).check_drift(move.after)
        if not lengths:
            self._check(discretisation, move, run.steps + 1)
        # After Ctrl-C the caller will not move t, so u must not move either.
        if time is None and run.interrupts.pending():
            return
        self.accept(move, time)
        if run.recorder:
            verdict = move.after.verdict(state)
            run.recorder.moved(Advance(state.time, state.dt, verdict, lengths, move.step.is_damped))

    def begin(self) -> RunState:
        """The state from which to step."""
        run = self.run
        run.changes.is_stale |= run.recorder.has_to_start
        state = run.current(stepping=True)
        if self.must_forget:
            run.discretisation.forget()
            self._check = StepCheck()
            self.remembers = False
            self.must_forget = False
        method = run.discretisation.method
        self.remembers |= method.projects or method.step.plan.loose
        return state

    def accept(self, move: Move, time: float | None) -> None:
        """Make a step's result the present state. Without a `time`, the caller moves t."""
        run = self.run
        run.commit(move.after)
        run.move = move
        run.changes.is_initial = False
        if time is not None:
            write(run.t, np.array([time]))
        run.clock.note_step(move.before.values, move.after.values, move.step.length, time is None)
        run.steps += 1
        self.keepers.follow(move)
        # Once the guard has measured a step of the scheme's own, all the usual solvers have run.
        guard = move.after.memory.guard
        has_used_all = run.discretisation.method.k == 1 or 0 < guard.checked == guard.age
        if has_used_all and not self._has_read_options:
            self._has_read_options = True
            if unused := self.unused_options():
                warn(
                    f"No solver has used these options: {', '.join(unused)}. Check their spelling, "
                    "and that they belong to a method that stepper.explain() shows."
                )

    def resume(self, rejected_steps: int) -> None:
        """Go on from a checkpoint, which no earlier record or look at the error leads to."""
        self.keepers = Keepers()
        self._check = StepCheck()
        self.rejected_steps = rejected_steps
        self.must_forget = self.remembers

    def unused_options(self) -> list[str]:
        """The user's options that no solver has read, once all have had their turn."""
        usage = self.run.discretisation.planner.usage
        return usage.unread(self.run.comm) if self._has_read_options else []
