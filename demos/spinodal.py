"""Spinodal decomposition by the Cahn-Hilliard equation cₜ = ∇·(5∇ δF/δc): PFHub's benchmark 1b.

This gradient flow has a dissipation and no operator. It slows down as its domains coarsen, so the
stepper chooses the steps.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper, plot_field

TIMES = (20, 50, 100, 1000, 10000)  # at which F is reported


def build(cells):
    mesh = SquareMesh(cells, cells, 200, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 2)
    ripples = cos(0.105 * x) * cos(0.11 * y) + (cos(0.13 * x) * cos(0.087 * y)) ** 2
    ripples += cos(0.025 * x - 0.15 * y) * cos(0.07 * x - 0.02 * y)
    c = Function(V, name="c").interpolate(0.5 + 0.01 * ripples)

    F = (5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + inner(grad(c), grad(c))) * dx
    mu, v = TrialFunction(V), TestFunction(V)
    return HamiltonianSystem(F, c, dissipation=5 * inner(grad(mu), grad(v)) * dx)


def main(cells=64, t_end=1000.0, tolerance=1e-3, output=Path("output")):
    system = build(cells)
    c = system.u
    stepper = TimeStepper(system, AVF(), Constant(0), 0.1, restore_invariant=True)
    histories = []
    for end in [*(t for t in TIMES if t < t_end), t_end]:
        histories.append(stepper.run(end, tolerance, functionals={"mass": c * dx}))
        steps = stepper.solver_stats().steps
        PETSc.Sys.Print(f"t = {end:5g}: F = {stepper.energy():6.2f} after {steps} steps")
    time, energy, dt = (
        np.concatenate([history[name][1:] for history in histories])
        for name in ("time", "energy", "dt")
    )
    first = histories[0].invariant[0]
    PETSc.Sys.Print(f"Drift of F + dissipated: {abs(stepper.invariant() / first - 1):.1e}")

    figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    plot_field(c, axes[0], f"c at t = {t_end:g}", cmap="RdBu_r")
    axes[1].semilogx(time, energy)
    axes[1].set(xlabel="time", ylabel="free energy F")
    axes[2].loglog(time, dt)
    axes[2].set(xlabel="time", ylabel="dt")
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "spinodal.png")
    return histories


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=64, help="the cells along each side")
    parser.add_argument("--t-end", type=float, default=1000.0, help="the final time")
    parser.add_argument("--tolerance", type=float, default=1e-3, help="of the error in time")
    parser.add_argument("--output", type=Path, default="output", help="the folder for the picture")
    args, _ = parser.parse_known_args()  # The rest are PETSc's.
    main(args.cells, args.t_end, args.tolerance, args.output)
