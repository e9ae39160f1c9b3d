"""Steps chosen by a tolerance: python -m benchmarks.adaptive [NAME ...]."""

import sys
import time
from collections.abc import Callable

import numpy as np
from firedrake import *

from benchmarks.cases import CASES
from benchmarks.measure import fresh
from benchmarks.problems import Problem, two_solitons
from benchmarks.report import publish, table
from demos import spinodal
from firedrake_pavf import AVF, TimeStepper

REPEATS = 3  # in turns, as the machine's speed varies; the fastest counts


def breather() -> Problem:
    mesh = IntervalMesh(400, -10, 10)
    V, (x,) = VectorFunctionSpace(mesh, "CG", 4, dim=2), SpatialCoordinate(mesh)
    u = Function(V).interpolate(two_solitons(x, Constant(0)))
    return Problem(u, lambda u: (inner(grad(u), grad(u)) - inner(u, u) ** 2) / 2 * dx)


def timed_run(
    problem: Problem, order: int, dt: float, end: float, tolerance: float | None = None
) -> tuple[float, int, Function]:
    """The time, set-up included; the steps; and the solution."""
    run = fresh(problem)
    system, began = run.system(), time.perf_counter()
    stepper = TimeStepper(system, AVF(order=order), Constant(0), dt)
    stepper.run(end, tolerance, record_every=10**6)
    return time.perf_counter() - began, stepper.solver_stats().steps, run.u


def against_fixed_steps(
    build: Callable[[], Problem], end: float, runs: list[tuple[int, float]], reference_steps: int
) -> list[list[object]]:
    problem, rows = build(), []
    exact = timed_run(problem, 8, end / reference_steps, end)[2]
    for order, tolerance in runs:
        timed_run(problem, order, end / 200, end / 50, tolerance)  # This compiles the kernels.
        seconds, steps, u = timed_run(problem, order, end / 200, end, tolerance)
        error, count = errornorm(exact, u) / norm(exact), steps
        for _ in range(4):
            fixed, taken, u = timed_run(problem, order, end / count, end)
            ratio = errornorm(exact, u) / norm(exact) / error
            if abs(np.log(ratio)) < 0.2:
                break
            count = round(count * ratio ** (1 / order))
        for _ in range(REPEATS - 1):
            seconds = min(seconds, timed_run(problem, order, end / 200, end, tolerance)[0])
            fixed = min(fixed, timed_run(problem, order, end / taken, end)[0])
        figures = [f"{tolerance:.0e}", f"{error:.1e}", steps, f"{seconds:.2f}"]
        rows.append([order, *figures, taken, f"{fixed:.2f}", f"{seconds / fixed:.2f}"])
    return rows


def coarsening() -> str:
    began = time.perf_counter()
    histories = spinodal.main(t_end=spinodal.TIMES[-1])
    seconds = time.perf_counter() - began
    rise = max(np.diff(history.energy).max() for history in histories)
    rows = [["F", *(f"{history.energy[-1]:.1f}" for history in histories)]]
    summary = f"{sum(len(history) - 1 for history in histories)} steps in {seconds:.0f} s"
    return f"{table(['t', *map(str, spinodal.TIMES)], rows)}\n{summary}; F rose by {rise:.1e}.\n"


HEADER = ["order", "tolerance", "error", "steps", "s", "fixed steps", "fixed s", "ratio"]
RUNS = {
    "soliton": lambda: table(
        HEADER, against_fixed_steps(CASES["C"].build, 100, [(2, 1e-4), (4, 1e-5), (6, 1e-6)], 1000)
    ),
    "breather": lambda: table(
        HEADER, against_fixed_steps(breather, pi, [(4, 1e-6), (6, 1e-6)], 400)
    ),
    "spinodal": coarsening,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or RUNS:
        publish(f"adaptive_{name}.md", RUNS[name]())
