"""The steps of one call of `TimeStepper.run`: fixed or chosen, and clipped to the stops."""

import math
from bisect import bisect_left
from collections.abc import Generator, Sequence
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np
from firedrake import ConvergenceError

from ..backend.vectors import scalar, write
from ..stepping.state.horizon import is_beyond, same_time, time_roundoff
from ..taping.actions import Chosen
from .progress import Progress
from .replayed_steps import ReplayedSteps
from .run import Run, checked_step_size
from .settings import Accuracy
from .step_control import StepControl
from .stepping import Stepping

Steps: TypeAlias = Generator[bool, None, None]  # says of each step whether it was the last


def plan(start: float, end: float, dt: float) -> tuple[int, float]:
    """The number of whole steps from `start` to `end`, and the length of a last, shorter one."""
    if not math.isfinite(end):
        raise ValueError(f"t_end must be finite, but is {end}.")
    if is_beyond(start, end, dt):
        raise ValueError(
            f"t_end = {end} cannot be reached from t = {start} with dt = {dt}. t_end is a time, "
            "not a duration; to go backwards, give dt a negative value."
        )
    nearest = max(round((end - start) / dt), 0)
    # The round-off is that of the span or that of the end, whichever is larger.
    if same_time(nearest * dt, end - start, dt) or same_time(start + nearest * dt, end, dt):
        return nearest, 0.0
    whole = math.floor((end - start) / dt)
    return whole, end - (start + whole * dt)


class Controller(Protocol):
    """Decides the length of each step, and takes it."""

    def step(self, now: float, stop: float) -> bool:
        """Take a step from `now` that does not pass `stop`, and move t. False if t is there."""


def steps_of(
    run: Run, controller: Controller, end: float, stops: Sequence[float], progress: Progress
) -> Steps:
    """Steps until t is exactly `end`, of which one ends on each of the `stops`."""
    sign = end - scalar(run.t)
    with progress:
        while (now := scalar(run.t)) != end:
            stop = _next_of(stops, now, sign, end)
            if controller.step(now, stop):
                now = scalar(run.t)
                progress(now)
                yield now == end
            else:
                run.t.assign(stop)


def _next_of(times: Sequence[float], now: float, sign: float, default: float) -> float:
    """The first of the sorted `times` that is beyond `now`, in the direction of `sign`."""
    is_ahead = partial(is_beyond, second=now, dt=math.copysign(1, sign), level=0)
    ahead = bisect_left(times, True, key=is_ahead)
    return times[ahead] if ahead < len(times) else default


class FixedSteps:
    """The `Controller` for steps of dt, with a shorter one before each stop."""

    def __init__(self, stepping: Stepping, stops: Sequence[float]) -> None:
        self._stepping = stepping
        self._stops = stops
        self._expected = math.nan, math.nan, math.nan  # t, dt and the stop, unless a user steps in
        self._start = math.nan
        self._count = 0
        self._whole = 0
        self._part = 0.0

    def step(self, now: float, stop: float) -> bool:
        run = self._stepping.run
        dt = checked_step_size(run.dt)
        if (now, dt, stop) != self._expected:
            self._start = now
            self._count = 0
            self._whole, self._part = plan(now, stop, dt)
        left = self._whole + bool(self._part) - self._count
        if not left:
            return False
        self._count += 1
        # Multiplying keeps round-off from gathering in t.
        time = stop if left == 1 else self._start + self._count * dt
        self._expected = time, dt, stop
        lengths = [self._part] if self._count > self._whole else []
        with run.protected():
            system = run.discretisation.system
            may_jump = left == 1 and stop in self._stops
            if may_jump and system.has_moving_data:
                margin = math.copysign(time_roundoff(time, dt), dt)
                if any(boundary.jump(time, margin) for boundary in system.boundaries):
                    # A step would spread the jump over its length, so one of no length crosses it.
                    lengths = [time - now - margin, 2 * margin]
            self._stepping.fixed(time, *lengths, may_jump=may_jump)
        return True


class AdaptiveSteps:
    """The `Controller` for steps that meet a tolerance. It puts the next length to try into dt.

    Between stops the user looks at the solution at the times `looks`, or with None, at any time.
    """

    def __init__(
        self, stepping: Stepping, accuracy: Accuracy, end: float, looks: Sequence[float] | None
    ) -> None:
        self._looks = looks
        self._stepping = stepping
        self._accuracy = accuracy
        self._end = end
        self._first_try = scalar(stepping.run.dt)
        self._control: StepControl | None = None
        self._replays: ReplayedSteps | None = None

    def step(self, now: float, stop: float) -> bool:
        run = self._stepping.run
        if same_time(now, stop):
            return False
        # A callback may have moved t or turned dt round.
        plan(now, self._end, math.copysign(self._end - now, checked_step_size(run.dt)))
        try:
            with run.protected():
                self._step(stop)
        except ConvergenceError:
            run.dt.assign(self._first_try)  # No run could go on from one that has collapsed.
            raise
        return True

    def _step(self, stop: float) -> None:
        stepping = self._stepping
        run = stepping.run
        discretisation = run.discretisation
        state = run.completed(stepping.begin())
        stepping.remembers = True
        if not (self._control and self._control.suits(discretisation)):
            self._control = StepControl(discretisation, self._accuracy, state, self._end)
        try:
            move = self._control.step(state, stop, self._reach(state.time, stop))
        finally:
            stepping.rejected_steps += self._control.rejections
        discretisation.method.check_drift(move.after)
        stepping.accept(move, move.after.time)
        if run.recorder:
            self._replays = self._replays or ReplayedSteps(self._accuracy, state.time, self._end)
            part = self._replays.note(self._control.part(move.step))
            run.recorder.moved(Chosen(state.time, part, self._replays, [part]))
        write(run.dt, np.array([move.after.dt]))

    def _reach(self, now: float, stop: float) -> float:
        """The time until the user's next look."""
        if self._looks is None:
            return 0.0
        return min(_next_of(self._looks, now, stop - now, stop) - now, stop - now, key=abs)
