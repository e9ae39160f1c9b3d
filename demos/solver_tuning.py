"""Compare sets of PETSc options on the Gross-Pitaevskii equation, iψₜ = −Δψ/2 + |ψ|²ψ."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_pavf import PAVF, HamiltonianSystem, compare_solvers, presets


def main(cells=48, steps=20, dt=0.01, output=Path("output")):
    mesh = SquareMesh(cells, cells, 12)
    x, y = SpatialCoordinate(mesh)
    V = VectorFunctionSpace(mesh, "CG", 2)
    psi = Function(V).interpolate(as_vector([2 * exp(-((x - 6) ** 2 + (y - 6) ** 2) / 2), 0]))

    H = (inner(grad(psi), grad(psi)) + inner(psi, psi) ** 2) / 4 * dx
    mu, v = TrialFunction(V), TestFunction(V)
    system = HamiltonianSystem(H, psi, (mu[1] * v[0] - mu[0] * v[1]) * dx)

    loose = presets.ITERATIVE | {"ksp_rtol": 1e-6}
    candidates = {
        "fresh LU": presets.FRESH_LU,
        "reused LU": presets.KEPT_LU,
        "iterative": presets.ITERATIVE,
        "iterative, loose": loose,
        "Jacobi, 5 iterations": {"pc_type": "jacobi", "ksp_max_it": 5},  # a failure is a row
    }
    problem = (system, PAVF(), Constant(0), dt)
    trials = compare_solvers(*problem, candidates, steps=steps)
    corrected = {"iterative, loose, corrected": loose}
    trials += compare_solvers(*problem, corrected, steps=steps, restore_invariant=True)
    PETSc.Sys.Print(trials)

    finished = [trial for trial in trials if not trial.failure]
    figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
    bars = axes.barh([t.name for t in finished], [1e3 * t.seconds_per_step for t in finished])
    axes.bar_label(bars, [f" drift {t.drift:.0e}" for t in finished])
    axes.set(xlabel="milliseconds per step")
    axes.margins(x=0.3)
    axes.invert_yaxis()
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "solver_tuning.png")
    return trials


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--cells", type=int, help="the number of cells along a side")
    parser.add_argument("--steps", type=int, help="the steps to time")
    parser.add_argument("--dt", type=float, help="the time step")
    parser.add_argument("--output", type=Path, help="the folder for the picture")
    main(**vars(parser.parse_known_args()[0]))  # Other arguments are PETSc's.
