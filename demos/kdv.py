"""A tall soliton overtakes a short one: uₜ + uₓₓₓ + (uᵖ⁻¹)ₓ = 0, which for p = 3 is KdV."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_pavf import PAVF, HamiltonianSystem, TimeStepper, plot_field


def main(power=3, cells=400, t_end=40.0, dt=0.005, output=Path("output")):
    mesh = PeriodicIntervalMesh(cells, 100)
    (x,) = SpatialCoordinate(mesh)

    def soliton(speed, position):
        phase = (power - 2) * sqrt(speed) * (x - position) / 2
        return (power * speed / 2 / cosh(phase) ** 2) ** (1 / (power - 2))

    V = FunctionSpace(mesh, "CG", 2)
    u = Function(V).interpolate(soliton(1.5, 15) + soliton(0.5, 33))

    H = (u.dx(0) ** 2 / 2 - u**power / power) * dx
    mu, v = TrialFunction(V), TestFunction(V)
    operator = mu.dx(0) * v * dx

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), width_ratios=(3, 2), layout="constrained")
    t = Constant(0)

    def draw(_=None):
        plot_field(u, axes[0], f"t = {float(t):g}")

    draw()
    stepper = TimeStepper(HamiltonianSystem(H, u, operator), PAVF(), t, dt)
    history = stepper.run(
        t_end,
        progress=True,
        functionals={"∫u": u * dx},
        callback=draw,
        callback_every=max(1, round(t_end / dt) // 2),
    )
    PETSc.Sys.Print(f"Drift of the invariant:   {history.drift('invariant').max():.1e}")
    PETSc.Sys.Print(f"Drift of the true energy: {history.drift('energy').max():.1e}")

    axes[0].set_ylabel("u")
    axes[0].legend()
    history.plot(axes[1])
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "kdv.png")
    return history, u


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument(
        "--power", type=int, help="p, from 3 up; solitons are unstable from p = 6 on"
    )
    parser.add_argument("--cells", type=int, help="the number of cells")
    parser.add_argument("--t-end", type=float, help="the final time")
    parser.add_argument("--dt", type=float, help="the time step")
    parser.add_argument("--output", type=Path, help="the folder for the picture")
    main(**vars(parser.parse_known_args()[0]))  # Other arguments are PETSc's.
