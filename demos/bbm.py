"""A solitary wave of the BBM equation, uₜ − uₜₓₓ + uₓ + uuₓ = 0, with an H¹ mass form."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_pavf import PAVF, HamiltonianSystem, TimeStepper, plot_field


def main(cells=400, t_end=30.0, dt=0.05, output=Path("output")):
    mesh = PeriodicIntervalMesh(cells, 100)
    (x,) = SpatialCoordinate(mesh)
    t = Constant(0)
    exact = 1 / cosh((x - 30 - 4 * t / 3) / 4) ** 2

    # The operator has second derivatives, so the elements need continuous first ones.
    V = FunctionSpace(mesh, "Hermite", 3)
    u = project(exact, V)

    def h1(a, b):
        return (a * b + a.dx(0) * b.dx(0)) * dx

    H = (u**2 / 2 + u**3 / 6) * dx
    mu, v = TrialFunction(V), TestFunction(V)
    system = HamiltonianSystem(H, u, operator=-h1(mu.dx(0), v), mass=h1(mu, v))

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), width_ratios=(3, 2), layout="constrained")
    plot_field(u, axes[0], "t = 0")
    history = TimeStepper(system, PAVF(), t, dt).run(t_end, progress=True)
    error = errornorm(exact, u) / norm(u)
    PETSc.Sys.Print(f"Drift of the invariant:   {history.drift('invariant').max():.1e}")
    PETSc.Sys.Print(f"Drift of the true energy: {history.drift('energy').max():.1e}")
    PETSc.Sys.Print(f"Relative error:           {error:.1e}")

    plot_field(u, axes[0], f"t = {t_end:g}")
    plot_field(exact, axes[0], "exact", color="black", linestyle=":")
    axes[0].set_ylabel("u")
    axes[0].legend()
    history.plot(axes[1])
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "bbm.png")
    return history, error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--cells", type=int, help="the number of cells")
    parser.add_argument("--t-end", type=float, help="the final time")
    parser.add_argument("--dt", type=float, help="the time step")
    parser.add_argument("--output", type=Path, help="the folder for the picture")
    main(**vars(parser.parse_known_args()[0]))  # Other arguments are PETSc's.
