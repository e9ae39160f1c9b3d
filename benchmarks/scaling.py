"""The iterative preset under mesh refinement: [mpiexec -n 2] python -m benchmarks.scaling."""

import time

from firedrake import *

from firedrake_pavf import PAVF, presets

from .contenders import ours
from .problems import gross_pitaevskii
from .report import publish, table

DT, STEPS = 0.01, 4
MESHES = [(2, cells) for cells in (44, 88, 177, 354)] + [(3, cells) for cells in (6, 12, 18)]
SOLVES = {
    "round-off": {"solver_parameters": presets.ITERATIVE},
    "1e-6, corrected": {
        "solver_parameters": presets.ITERATIVE | {"ksp_rtol": 1e-6},
        "restore_invariant": True,
    },
}


def measure(dimension: int, cells: int, options: dict) -> tuple[int, list[str]]:
    mesh = SquareMesh(cells, cells, 12) if dimension == 2 else CubeMesh(cells, cells, cells, 12)
    mesh.coordinates.dat.data[:] -= 6
    problem = gross_pitaevskii(mesh)
    run = ours(problem, DT, PAVF(), **options)
    first = run.invariant()
    for _ in range(3):
        run.stepper.advance()
    before, start = run.stepper.solver_stats().linear_iterations, time.perf_counter()
    for _ in range(STEPS):
        run.stepper.advance()
    seconds = (time.perf_counter() - start) / STEPS
    iterations = (run.stepper.solver_stats().linear_iterations - before) / STEPS
    figures = [f"{iterations:.0f}", f"{seconds:.2f}", f"{abs(run.invariant() / first - 1):.0e}"]
    return problem.u.function_space().dim(), figures


def main() -> None:
    rows = []
    for dimension, cells in MESHES:
        (unknowns, exact), (_, loose) = (measure(dimension, cells, o) for o in SOLVES.values())
        rows.append([f"{dimension}D", unknowns, *exact, *loose])
        PETSc.Sys.Print(*rows[-1])
    header = ["mesh", "unknowns"]
    for name in SOLVES:
        header += [f"{name}: iterations", "s/step", "drift"]
    if COMM_WORLD.rank == 0:
        publish(f"scaling_{COMM_WORLD.size}.md", table(header, rows))


if __name__ == "__main__":
    main()
