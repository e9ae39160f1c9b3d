"""The state at a time inside a step, which the run itself passes over."""

import numpy as np

from .. import roundoff
from ..backend.vectors import write
from ..stepping.integrator import Move
from ..stepping.state.horizon import same_time
from ..stepping.state.run_state import Onset, RunState
from .remedies import with_remedy
from .reports import Columns, columns
from .run import Run


class SideSteps:
    """Steps into the last step of a `run`.

    A shorter step from the same start is as accurate as the step, and conserves as well.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._is_multistep = run.discretisation.method.k > 1
        self._length = 0.0

    def __call__(self, time: float, start: Move | None = None) -> Move:
        """A step to `time`, from the start of the last step or the end of another side step."""
        run = self._run
        discretisation = run.discretisation
        assert run.move
        before, after, step = run.move
        if start:
            state = start.after
        elif self._is_multistep:
            state = RunState([step.before], step.time, after.dt)
        else:
            state = before._replace(dt=after.dt)
        reached = state.time + state.motion.lag
        # Times that are evenly spaced then share their matrices.
        if not (self._length and same_time(reached + self._length, time)):
            self._length = time - state.time - state.motion.lag
        uncounted = discretisation.work.uncounted()
        with run.protected(), uncounted, with_remedy(discretisation, state, run.steps):
            move = discretisation.aside.step(state, self._length, is_damped=step.is_damped)
        motion = state.motion._replace(lag=0.0)
        return move._replace(after=move.after._replace(time=time, motion=motion))

    def columns(self, side: Move) -> Columns:
        """The invariant, the energy and the budget at the end of a `side` step."""
        run = self._run
        discretisation = run.discretisation
        assert run.move
        before, _, step = run.move
        with run.protected():
            if not self._is_multistep:
                return columns(discretisation, side.after)
            # All but the energy belong to k levels, and are known only at the ends of steps.
            after = run.completed(run.state)
            share = (side.after.time - step.time) / step.length
            ends = [columns(discretisation, x) for x in (before if before.start else after, after)]
            between = Columns(*(np.array([1 - share, share]) @ ends).tolist())
            return between._replace(energy=discretisation.method.energy(side.after))

    def end_at(self, side: Move) -> None:
        """Let the last step end where a `side` step from its start does."""
        run = self._run
        assert run.move
        before, after, _ = run.move
        new = side.after._replace(motion=after.motion._replace(lag=0.0))
        if self._is_multistep:
            # A step taken again differs by round-off, but must still pass its event.
            length = (1 + roundoff.ACCUMULATED) * side.step.length
            with with_remedy(run.discretisation, before, run.steps):
                integrator = run.discretisation.integrator
                new = integrator.step(before, length, is_damped=side.step.is_damped).after
        # A step that is cut short may leave a rough start as rough as it was.
        new = new._replace(onset=Onset(before.onset.is_pending))
        run.move = Move(before, run.commit(new._replace(scale=after.scale)), side.step)
        write(run.t, np.array([new.time]))
        run.clock.note_step(before.values, new.values, side.step.length, is_ahead=False)
