"""Search for Irksome's fastest options: python -m benchmarks.tune_irksome CASE [DEGREE ...]."""

import sys
import time
from typing import Any

from firedrake import ConvergenceError, PETSc

from benchmarks.cases import CASES
from benchmarks.contenders import in_irksome
from benchmarks.irksome_options import CHOICES, FOR_FLOWS, FOR_LINEAR
from benchmarks.kinds import Equation

SECONDS = 15  # for each choice: old factors get worse, so this should cover most of a run


def candidates(name: str, problem: Any, degree: int) -> list[str]:
    """The choices that stand a chance."""
    hopeless = [*FOR_FLOWS, *["Rana"] * (degree == 1)]
    if problem.system().multipliers:
        by_values = [f"Gauss by values: {choice}" for choice in FOR_FLOWS if choice.endswith("30")]
        return [*(f"Gauss: {choice}" for choice in FOR_FLOWS), *by_values]
    if problem.u.function_space().mesh().unique().topological_dimension == 3:
        return [c for c in CHOICES if "ILU" in c or c == "kept MUMPS"]
    if isinstance(problem, Equation):
        hopeless += ["quadratic", "300"]
    if getattr(problem, "second_order", None):
        direct = ["kept LU", "kept LU, PETSc's ordering", "kept MUMPS"]
        return [
            *(f"{m}: {c}" for m in FOR_LINEAR for c in direct),
            "Nyström: kept ILU(1)",
            "kept LU",
        ]
    # In 2D a factorisation is so dear that it pays only where a kept one fails.
    hopeless += ["every", "Krylov"] * (name in "ABDI")
    return [choice for choice in CHOICES if not any(word in choice for word in hopeless)]


def search(name: str, degrees: list[int]) -> None:
    case = CASES[name]
    problem = case.build()
    start = problem.u.copy(deepcopy=True)
    runs = {order // 2: n for guesses in case.steps for order, n in guesses.items() if order > 1}
    for degree in degrees or runs:
        steps = runs[degree]
        for choice in candidates(name, problem, degree):
            problem.u.assign(start)
            label = f"{name}, degree {degree}, {steps} steps, {choice:42}"
            try:
                run = in_irksome(problem, case.end / steps, degree, choice)
                before = run.invariant()
                run.stepper.advance()
                began, taken = time.perf_counter(), 0
                while taken < steps - 1 and (taken < 2 or time.perf_counter() < began + SECONDS):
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
    search(sys.argv[1], list(map(int, sys.argv[2:])))
