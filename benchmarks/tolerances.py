"""Whether a tolerance can be trusted: python -m benchmarks.tolerances [WORD ...].

Each small problem is run over first steps, tolerances and orders, and compared with SciPy.
"""

import sys
import warnings
from itertools import product

from benchmarks.report import publish, table
from benchmarks.small_problems import PROBLEMS, Problem
from firedrake_pavf import AVF, PAVFWarning, TimeStepper

FIRST_STEPS = (1e-6, 1e-2, 1)  # as shares of the run
TOLERANCES = {2: (1e-3, 1e-4), 4: (1e-3, 1e-6), 6: (1e-4, 1e-8), 8: (1e-4, 1e-8)}


def outcome(problem: Problem, order: int, share: float, tolerance: float, **options):
    """The solution, and the numbers of steps taken and rejected."""
    system, t = problem.build()
    stepper = TimeStepper(system, AVF(order=order), t, share * problem.end, **options)
    stepper.run(problem.start + problem.end, tolerance, record_every=10**6)
    return system.u, stepper.solver_stats().steps, stepper.rejected_steps


def row(name: str) -> list[object]:
    problem, errors, steps, rejections = PROBLEMS[name], [], [], 0
    reference = problem.reference()
    for order, tolerances in TOLERANCES.items():
        for (i, share), (j, tolerance) in product(enumerate(FIRST_STEPS), enumerate(tolerances)):
            inexact = bool((i + j) % 2)
            u, taken, rejected = outcome(
                problem, order, share, tolerance, restore_invariant=inexact
            )
            errors.append(problem.error(u, reference) / tolerance)
            steps, rejections = [*steps, taken], rejections + rejected
    median = sorted(errors)[len(errors) // 2]
    shown = [f"{median:.2g}", f"{max(errors):.2g}", f"{min(steps)} to {max(steps)}"]
    return [name, *shown, f"{rejections / (rejections + sum(steps)):.0%}"]


if __name__ == "__main__":
    warnings.simplefilter("error", PAVFWarning)
    words = sys.argv[1:]
    names = [name for name in PROBLEMS if not words or any(word in name for word in words)]
    header = ["problem", "median error / tolerance", "worst", "steps", "rejected"]
    publish("tolerances.md", table(header, list(map(row, names))))
