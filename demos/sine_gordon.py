"""A ring soliton shrinks and rebounds: uₜₜ = Δu − sin u. H is not polynomial, so use AVF."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper, plot_field


def main(cells=40, t_end=8.0, dt=0.05, output=Path("output")):
    mesh = RectangleMesh(cells, cells, 10, 10, originX=-10, originY=-10, diagonal="crossed")
    x = SpatialCoordinate(mesh)

    V = FunctionSpace(mesh, "CG", 2)
    z = Function(V * V)
    z.sub(0).interpolate(4 * atan(exp(3 - sqrt(dot(x, x)))))

    u, p = split(z)  # p = uₜ
    H = ((p**2 + inner(grad(u), grad(u))) / 2 + 1 - cos(u)) * dx
    (mu_u, mu_p), (v_u, v_p) = TrialFunctions(V * V), TestFunctions(V * V)
    operator = (mu_p * v_u - mu_u * v_p) * dx

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
    plot_field(sin(u / 2), axes[0], "sin(u/2) at t = 0", cmap="RdBu_r", vmin=-1, vmax=1)
    stepper = TimeStepper(HamiltonianSystem(H, z, operator), AVF(), Constant(0), dt)
    history = stepper.run(t_end, progress=True)
    PETSc.Sys.Print(f"H = {history.energy[0]:.3f}; on the plane, {8 * pi * ln(1 + exp(6)):.3f}")
    PETSc.Sys.Print(f"Drift of the energy: {history.drift('energy').max():.1e}")

    plot_field(sin(u / 2), axes[1], f"sin(u/2) at t = {t_end:g}", cmap="RdBu_r", vmin=-1, vmax=1)
    history.plot(axes[2])
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "sine_gordon.png")
    return history


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--cells", type=int, help="the number of cells along a side")
    parser.add_argument("--t-end", type=float, help="the final time")
    parser.add_argument("--dt", type=float, help="the time step")
    parser.add_argument("--output", type=Path, help="the folder for the picture")
    main(**vars(parser.parse_known_args()[0]))  # Other arguments are PETSc's.
