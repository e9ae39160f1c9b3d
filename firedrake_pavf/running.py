"""The time loop."""

import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike, fspath
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from firedrake import Function
from ufl import Form
from ufl.classes import Expr

from .assembly import ScalarAssembler
from .history import STANDARD_COLUMNS
from .integrator import Integrator
from .optional import require
from .progress import with_progress
from .symbolic.forms import require_form
from .vectors import on_any_rank, scalar, write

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


def run(integrator: Integrator, end: float, actions: Sequence[Action], progress: bool) -> None:
    """Step until t is exactly `end`."""
    comm = integrator.method.model.comm
    integrator.synchronise(stepping=True)
    with _deferred_interrupts() as interrupts:
        for action in actions:
            if action.first:
                action.do()
        for count, finished in enumerate(_steps(integrator, end, progress), 1):
            stopping = on_any_rank(comm, interrupts)
            for action in actions:
                if count % action.every == 0 or (action.last and (finished or stopping)):
                    action.do()
            if stopping:
                raise KeyboardInterrupt


def _steps(integrator: Integrator, end: float, progress: bool) -> Iterator[bool]:
    """Take the steps, yielding after each whether it was the last."""
    t = integrator.t
    while scalar(t) != end:
        start, dt = scalar(t), integrator.synchronise(stepping=True).dt
        whole, part = plan(start, end, dt)
        steps = range(1, whole + bool(part) + 1)
        if not steps:
            t.assign(end)
        for n in with_progress(steps, integrator.method.model.comm) if progress else steps:
            if n <= whole:
                integrator.advance()
            else:
                integrator.advance_part(part)
            # Multiplying keeps round-off from gathering in t.
            now = end if n == steps[-1] else start + n * dt
            write(t, np.array([now]))
            yield now == end
            if (scalar(t), scalar(integrator.dt)) != (now, dt):
                progress = False  # A callback has changed the plan, and may do so at every step.
                break


@contextmanager
def _deferred_interrupts() -> Iterator[list[int]]:
    """Note a first Ctrl-C instead of raising it in mid-step. A second one acts at once."""
    received: list[int] = []
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield received
        return

    def note(number: int, frame: object) -> None:
        received.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def evaluators(
    functionals: Mapping[str, Functional], parameters: Mapping[str, Any]
) -> list[Callable[[], float]]:
    """A callable for each functional to track."""
    found: list[Callable[[], float]] = []
    for name, functional in functionals.items():
        if name in STANDARD_COLUMNS:
            raise ValueError(f"The history already has a column {name!r}. Choose another name.")
        if isinstance(functional, Form | Expr) or not callable(functional):
            require_form(f"The functional {name!r}", functional, 0, "u**2 * dx")
        is_form = isinstance(functional, Form)
        found.append(ScalarAssembler(functional, parameters) if is_form else functional)
    return found


def paraview_writer(path: str | PathLike[str], u: Function, t: Any) -> Callable[[], None]:
    """A callable that appends the fields of `u` to a ParaView file."""
    require("vtkmodules", "vtk", "ParaView output")
    from firedrake.output import VTKFile

    if not fspath(path).endswith(".pvd"):
        raise ValueError(f"output must be a path that ends in .pvd, but got {fspath(path)!r}.")
    file = VTKFile(fspath(path), comm=u.comm)
    return lambda: file.write(*u.subfunctions, time=scalar(t))
