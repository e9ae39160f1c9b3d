"""Timing single runs. Each contender has a process of its own, so that its memory is its own."""

import gc
import time
from dataclasses import dataclass

import numpy as np
from firedrake import *

from .contenders import CONTENDERS, Run
from .problems import CASES

# Start-up and the first factorisation fall in these steps, and count as set-up.
FIRST_STEPS = 2
# Time in these PETSc events is spent in solves, sparse products and compiled kernels.
EVENTS = {
    "triangular solves": ["MatSolve"],
    "factorisation": ["MatLUFactorSym", "MatLUFactorNum", "MatGetOrdering"],
    "sparse products": ["MatMultAdd"],
    "Krylov vectors": [
        "VecMDot",
        "VecMAXPY",
        "VecNorm",
        "VecScale",
        "VecCopy",
        "VecSet",
        "VecAXPY",
    ],
    "kernels": ["PAVFAssembly"],
}


@dataclass
class Point:
    """One run. `seconds` is the mean time of a step, times the number of steps."""

    steps: int
    seconds: float
    drift: float
    set_up: float
    iterations: float
    solution: np.ndarray | None
    error: float = np.nan


def started(name: str, contender: str, steps: int) -> tuple[Run, float, float]:
    """A run past its first steps, its invariant before them, and the time that all this took."""
    case = CASES[name]
    problem = case.build()
    start = time.perf_counter()
    run = CONTENDERS[contender].start(name, problem, case.end / steps)
    invariant = run.invariant()
    timed(run, FIRST_STEPS)
    return run, invariant, time.perf_counter() - start


def timed(run: Run, steps: int) -> float:
    start = time.perf_counter()
    for _ in range(steps):
        run.stepper.advance()
    return time.perf_counter() - start


def compile_kernels(name: str, contender: str) -> None:
    run = CONTENDERS[contender].start(name, CASES[name].build_small(), 1e-3)
    timed(run, 8)
    run.invariant()


def _event_times() -> np.ndarray:
    def seconds(event: str) -> float:
        return PETSc.Log.Event(event).getPerfInfo()["time"]

    return np.array([sum(map(seconds, events)) for events in EVENTS.values()])


def measure(name: str, contender: str, counts: list[int]) -> tuple[list[Point], float]:
    """A point for each number of steps that converges, and the peak memory in MB."""
    compile_kernels(name, contender)
    limit = None if name == "C" else CONTENDERS[contender].timed_steps
    points = []
    for steps in counts:
        try:
            run, invariant, set_up = started(name, contender, steps)
            taken = limit or steps - FIRST_STEPS
            seconds = timed(run, taken) / taken * steps
        except ConvergenceError:
            continue
        drift = abs(run.invariant() / invariant - 1)
        iterations = run.stepper.solver_stats()[2] / (taken + FIRST_STEPS)
        solution = None if limit else run.solution().dat.data_ro.copy()
        points.append(Point(steps, seconds, drift, set_up, iterations, solution))
        # Only one solver's memory should count at a time.
        del run
        gc.collect()
        PETSc.garbage_cleanup(COMM_WORLD)
    return points, _peak_megabytes()


def _peak_megabytes() -> float:
    # getrusage would include the peak of the process that started this one.
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def reference(name: str) -> np.ndarray:
    """Irksome's fourth-order scheme, at the finest step of the second-order ones."""
    (point,), _ = measure(name, "cPG(2) tuned", [CASES[name].steps[-1]])
    return point.solution


def head_to_head(name: str, counts: dict[str, int], rounds: int = 10) -> dict[str, float]:
    """Seconds for whole runs, taken in turns so that all meet the same load on the machine."""
    runs, seconds, taken = {}, dict.fromkeys(counts, 0.0), dict.fromkeys(counts, 0)
    for contender, steps in counts.items():
        compile_kernels(name, contender)
        runs[contender] = started(name, contender, steps)[0]
    for turn in range(1, rounds + 1):
        for contender, steps in counts.items():
            limit = None if name == "C" else CONTENDERS[contender].timed_steps
            share = (limit or steps - FIRST_STEPS) * turn // rounds - taken[contender]
            seconds[contender] += timed(runs[contender], share)
            taken[contender] += share
    return {who: seconds[who] / taken[who] * steps for who, steps in counts.items()}


def profile(name: str, contender: str, steps: int) -> dict[str, float]:
    """The share of stepping time in each group of events, in the guard, and in none."""
    compile_kernels(name, contender)
    PETSc.Log.begin()
    run = started(name, contender, steps)[0]
    guard = PETSc.Log.Event("PAVFGuard")
    before, guard_before = _event_times(), guard.getPerfInfo()["time"]
    seconds = timed(run, steps - FIRST_STEPS)
    shares = dict(zip(EVENTS, (_event_times() - before) / seconds, strict=True))
    in_guard = (guard.getPerfInfo()["time"] - guard_before) / seconds
    return shares | {"all else": 1 - sum(shares.values()), "guard (included)": in_guard}
