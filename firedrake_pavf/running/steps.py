"""The steps of a run. Each generator says of each step whether it was the last."""

import math
from collections.abc import Generator, Sequence
from typing import TypeAlias

from firedrake import ConvergenceError

from ..backend.vectors import scalar
from .progress import TimeProgress, with_progress
from .trajectory import Trajectory

Steps: TypeAlias = Generator[bool, None, None]
NO_STEP = 1e-9  # of dt: a remainder that is only the round-off of a division
_ULPS = 8  # of t, which a few sums and products can be off by


def plan(start: float, end: float, dt: float) -> tuple[int, float]:
    """The number of whole steps from `start` to `end`, and the length of a last, shorter one."""
    if not math.isfinite(end):
        raise ValueError(f"t_end must be finite, but is {end}.")
    steps = (end - start) / dt
    slack = NO_STEP + _ULPS * math.ulp(max(abs(start), abs(end))) / abs(dt)
    if steps < -slack:
        raise ValueError(
            f"t_end = {end} cannot be reached from t = {start} with dt = {dt}. t_end is a time, "
            "not a duration; to go backwards, give dt a negative value."
        )
    whole = math.floor(steps + slack)
    return whole, 0.0 if steps - whole <= slack else end - (start + whole * dt)


def adaptive_steps(
    trajectory: Trajectory, end: float, stops: Sequence[float], progress: bool
) -> Steps:
    """Steps that meet the trajectory's tolerance, until t is exactly `end`."""
    t = trajectory.t
    route = _Route(stops, end)
    first_try = trajectory.step_size
    with TimeProgress(scalar(t), end, trajectory.comm, progress) as show:
        while abs(end - scalar(t)) > _ULPS * math.ulp(end):
            # A callback may have moved t or turned dt round.
            plan(scalar(t), end, math.copysign(end - scalar(t), trajectory.step_size))
            try:
                trajectory.step_towards(route.after(scalar(t), trajectory.step_size), end)
            except ConvergenceError:
                trajectory.dt.assign(first_try)  # No run could go on from one that has collapsed.
                raise
            show(scalar(t))
            yield scalar(t) == end
    t.assign(end)


def fixed_steps(
    trajectory: Trajectory, end: float, stops: Sequence[float], progress: bool
) -> Steps:
    """Steps of dt, from a trajectory that has caught up, with a shorter one before each stop."""
    t = trajectory.t
    route = _Route(stops, end)
    counted = progress and not stops
    with TimeProgress(scalar(t), end, trajectory.comm, progress and not counted) as show:
        while scalar(t) != end:
            start = scalar(t)
            dt = trajectory.step_size
            stop = route.after(start, dt)
            whole, part = plan(start, stop, dt)
            steps = range(1, whole + bool(part) + 1)
            if not steps:
                t.assign(stop)
            for n in with_progress(steps, trajectory.comm) if counted else steps:
                # Multiplying keeps round-off from gathering in t.
                now = stop if n == steps[-1] else start + n * dt
                trajectory.step_to(now, None if n <= whole else part, now == stop and now in stops)
                show(now)
                yield now == end
                if (scalar(t), scalar(trajectory.dt)) != (now, dt):
                    counted = False  # A callback has changed the plan, and may do so at every step.
                    break


class _Route:
    """Passes the stops in turn."""

    def __init__(self, stops: Sequence[float], end: float) -> None:
        self._stops = [*stops, end]
        self._next = 0

    def after(self, time: float, dt: float) -> float:
        """The first stop that is more than round-off ahead of `time`, or else the last."""

        def is_ahead(stop: float) -> bool:
            return math.copysign(1, dt) * (stop - time) > _ULPS * math.ulp(stop)

        while self._next and is_ahead(self._stops[self._next - 1]):
            self._next -= 1  # A callback has turned t back.
        while self._next + 1 < len(self._stops) and not is_ahead(self._stops[self._next]):
            self._next += 1
        return self._stops[self._next]
