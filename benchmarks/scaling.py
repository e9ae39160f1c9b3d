"""Large problems and two ranks: [mpiexec -n 2] python -m benchmarks.scaling NAME ..."""

import sys
import time
from collections.abc import Callable

from firedrake import *

from firedrake_pavf import PAVF, presets

from .contenders import ours
from .problems import CASES, Problem, gross_pitaevskii, on_a_disc
from .report import publish, table

TWO_LEVEL = {"solver_parameters": presets.TWO_LEVEL}


def in_a_box(*cells: int) -> Callable[[], Problem]:
    def build() -> Problem:
        mesh = (SquareMesh if len(cells) == 2 else CubeMesh)(*cells, 12)
        mesh.coordinates.dat.data[:] -= 6
        return gross_pitaevskii(mesh)

    return build


# The problem, dt, the steps to time, and the options. Peak memory is that of the process so far.
RUNS = {
    "A120k": (on_a_disc(gross_pitaevskii, 0.094), 0.01, 40, {}),
    "A300k": (on_a_disc(gross_pitaevskii, 0.0592), 0.01, 10, {}),
    "B": (CASES["B"].build, 0.03, 60, {}),
    **{f"square{n}": (in_a_box(n, n), 0.01, 4, TWO_LEVEL) for n in (44, 88, 177, 354)},
    **{f"cube{n}": (in_a_box(n, n, n), 0.01, 4, TWO_LEVEL) for n in (6, 12, 18)},
}


def measure(name: str) -> list[object]:
    build, dt, steps, options = RUNS[name]
    problem = build()
    began = time.perf_counter()
    run = ours(problem, dt, PAVF(), **options)
    first = run.invariant()
    for _ in range(3):
        run.stepper.advance()
    before, start = run.stepper.solver_stats().linear_iterations, time.perf_counter()
    for _ in range(steps):
        run.stepper.advance()
    seconds = (time.perf_counter() - start) / steps
    iterations = (run.stepper.solver_stats().linear_iterations - before) / steps
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return [
        name,
        problem.u.function_space().dim(),
        f"{iterations:.1f}",
        f"{1e3 * seconds:.0f}",
        f"{start - began:.1f}",
        COMM_WORLD.allreduce(peak) // 1024,
        f"{abs(run.invariant() / first - 1):.0e}",
    ]


if __name__ == "__main__":
    rows = [measure(name) for name in sys.argv[1:] or RUNS]
    header = ["run", "unknowns", "iterations", "ms/step", "set-up s", "MB", "drift"]
    if COMM_WORLD.rank == 0:
        publish(f"scaling_{COMM_WORLD.size}.md", table(header, rows))
