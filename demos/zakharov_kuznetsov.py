"""A fast pulse runs into a slow one: uₜ + (Δu + u²)ₓ = 0, the Zakharov-Kuznetsov equation."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_pavf import PAVF, HamiltonianSystem, TimeStepper, plot_field


def main(cells=48, t_end=10.0, dt=0.025, output=Path("output")):
    mesh = PeriodicSquareMesh(cells, cells, 32)
    x, y = SpatialCoordinate(mesh)

    def pulse(speed, x0, y0):
        """Close to the travelling wave of this speed."""
        radius = sqrt(speed * ((x - x0) ** 2 + (y - y0) ** 2))
        return 2.4 * speed / cosh(radius / 1.8) ** 2

    V = FunctionSpace(mesh, "CG", 2)
    u = Function(V).interpolate(pulse(1.2, 7, 17) + pulse(0.4, 15, 14))

    H = (inner(grad(u), grad(u)) / 2 - u**3 / 3) * dx
    mu, v = TrialFunction(V), TestFunction(V)
    operator = mu.dx(0) * v * dx

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
    plot_field(u, axes[0], "u at t = 0")
    stepper = TimeStepper(HamiltonianSystem(H, u, operator), PAVF(), Constant(0), dt)
    history = stepper.run(t_end, progress=True, functionals={"∫u": u * dx})
    PETSc.Sys.Print(f"Drift of the invariant:   {history.drift('invariant').max():.1e}")
    PETSc.Sys.Print(f"Drift of the true energy: {history.drift('energy').max():.1e}")

    plot_field(u, axes[1], f"u at t = {t_end:g}")
    history.plot(axes[2])
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "zakharov_kuznetsov.png")
    return history, u


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--cells", type=int, help="the number of cells along a side")
    parser.add_argument("--t-end", type=float, help="the final time")
    parser.add_argument("--dt", type=float, help="the time step")
    parser.add_argument("--output", type=Path, help="the folder for the picture")
    main(**vars(parser.parse_known_args()[0]))  # Other arguments are PETSc's.
