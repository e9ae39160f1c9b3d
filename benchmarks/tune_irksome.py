"""Search for Irksome's fastest options: python -m benchmarks.tune_irksome CASE DEGREE:STEPS ..."""

import sys
import time

from firedrake import ConvergenceError, PETSc

from benchmarks.contenders import in_irksome
from benchmarks.irksome_options import CHOICES
from benchmarks.problems import CASES

SECONDS = 2.5  # for each choice: only their order matters


def search(name: str, runs: list[list[int]]) -> None:
    case = CASES[name]
    problem = case.build()
    start = problem.u.copy(deepcopy=True)
    for degree, steps in runs:
        for choice in CHOICES:
            # Refactorising a 2D matrix that often costs more than all else, and one stage needs
            # no splitting.
            if (name != "C" and ("every" in choice or "Krylov" in choice)) or (
                degree == 1 and "Rana" in choice
            ):
                continue
            problem.u.assign(start)
            label = f"{name} cPG({degree}), {steps} steps, {choice:30}"
            try:
                run = in_irksome(problem, case.end / steps, degree, choice)
                before = run.invariant()
                run.stepper.advance()
                began, taken = time.perf_counter(), 0
                while taken < steps - 1 and time.perf_counter() < began + SECONDS:
                    run.stepper.advance()
                    taken += 1
            except (ConvergenceError, PETSc.Error):
                print(label, "failed", flush=True)
                continue
            milliseconds = 1e3 * (time.perf_counter() - began) / taken
            iterations = run.stepper.solver_stats()[2] / (taken + 1)
            drift = abs(run.invariant() / before - 1)
            print(
                f"{label} {milliseconds:8.1f} ms/step over {taken:4}, "
                f"{iterations:5.1f} iterations, drift {drift:.0e}",
                flush=True,
            )


if __name__ == "__main__":
    search(sys.argv[1], [list(map(int, run.split(":"))) for run in sys.argv[2:]])
