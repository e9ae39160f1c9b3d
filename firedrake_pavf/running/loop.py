"""The time loop."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from firedrake.petsc import PETSc
from ufl import Form
from ufl.classes import Expr

from ..backend.assembly import ScalarAssembler
from ..backend.vectors import scalar
from ..symbolic.forms import require_form
from .progress import TimeProgress, with_progress
from .trajectory import Trajectory

_CLEANUP = 64  # steps
Functional: TypeAlias = Form | Callable[[], float]


class Action(NamedTuple):
    """Something to do every so many steps, and perhaps at the two ends of a run."""

    do: Callable[[], Any]
    every: int
    first: bool
    last: bool


def plan(start: float, end: float, dt: float) -> tuple[int, float]:
    """The number of whole steps from `start` to `end`, and the length of a last, shorter one."""
    if not math.isfinite(end):
        raise ValueError(f"t_end must be finite, but is {end}.")
    steps = (end - start) / dt
    # A remainder that is only round-off in t is no step.
    slack = 1e-9 + 8 * math.ulp(max(abs(start), abs(end))) / abs(dt)
    if steps < -slack:
        raise ValueError(
            f"t_end = {end} cannot be reached from t = {start} with dt = {dt}. t_end is a time, "
            "not a duration; to go backwards, give dt a negative value."
        )
    whole = math.floor(steps + slack)
    return whole, 0.0 if steps - whole <= slack else end - (start + whole * dt)


def run(trajectory: Trajectory, steps: Iterator[bool], actions: Sequence[Action]) -> None:
    """Take the `steps`, each of which says whether it was the last."""
    interrupts = trajectory.interrupts
    with interrupts:
        for action in actions:
            if action.first:
                action.do()
        for count, finished in enumerate(steps, 1):
            stopping = interrupts.pending()
            for action in actions:
                if count % action.every == 0 or (action.last and (finished or stopping)):
                    action.do()
            if stopping:
                return
            if count % _CLEANUP == 0:
                # In parallel, PETSc frees what Python has dropped only when asked to.
                PETSc.garbage_cleanup(trajectory.comm)


def adaptive_steps(trajectory: Trajectory, end: float, progress: bool) -> Iterator[bool]:
    """Steps that meet the trajectory's tolerance, until t is exactly `end`."""
    t = trajectory.t
    with TimeProgress(scalar(t), end, trajectory.comm, progress) as show:
        while abs(end - scalar(t)) > 8 * math.ulp(end):
            # A callback may have moved t or turned dt round.
            plan(scalar(t), end, math.copysign(end - scalar(t), trajectory.step_size))
            trajectory.step_towards(end)
            show(scalar(t))
            yield scalar(t) == end
    t.assign(end)


def fixed_steps(trajectory: Trajectory, end: float, progress: bool) -> Iterator[bool]:
    """Steps of dt, from a trajectory that has caught up, until t is exactly `end`."""
    t = trajectory.t
    while scalar(t) != end:
        start, dt = scalar(t), trajectory.step_size
        whole, part = plan(start, end, dt)
        steps = range(1, whole + bool(part) + 1)
        if not steps:
            t.assign(end)
        for n in with_progress(steps, trajectory.comm) if progress else steps:
            # Multiplying keeps round-off from gathering in t.
            now = end if n == steps[-1] else start + n * dt
            trajectory.step_to(now, None if n <= whole else part)
            yield now == end
            if (scalar(t), scalar(trajectory.dt)) != (now, dt):
                progress = False  # A callback has changed the plan, and may do so at every step.
                break


def evaluators(
    functionals: Mapping[str, Functional], parameters: Mapping[str, Any]
) -> list[Callable[[], float]]:
    """A callable for each functional to track."""
    found: list[Callable[[], float]] = []
    for name, functional in functionals.items():
        if isinstance(functional, Form | Expr) or not callable(functional):
            require_form(f"The functional {name!r}", functional, 0, "u**2 * dx")
        is_form = isinstance(functional, Form)
        found.append(ScalarAssembler(functional, parameters) if is_form else functional)
    return found
