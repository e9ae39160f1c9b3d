"""Two vortices merge in a disc, by Euler's equations: ωₜ + u·∇ω = 0, u = (ψ_y, −ψₓ), −Δψ = ω.

The stream function ψ has no time derivative. H is stationary in it, so it is an algebraic field.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper, plot_field, read_mesh

DISC = Path(__file__).parent / "meshes" / "disc.msh"


def main(mesh, t_end=20.0, dt=0.1, output=Path("output")):
    x, y = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 2)
    W = V * V
    z = Function(W)
    z.sub(0).interpolate(sum(2 * exp(-(((x - a) ** 2 + y**2) ** 2) / 2) for a in (-1.7, 1.7)))

    omega, psi = split(z)
    (mu, _), (v, _) = TrialFunctions(W), TestFunctions(W)
    H = (omega * psi - inner(grad(psi), grad(psi)) / 2) * dx
    operator = omega * (mu.dx(1) * v.dx(0) - mu.dx(0) * v.dx(1)) * dx
    wall = DirichletBC(W.sub(1), 0, "on_boundary")
    system = HamiltonianSystem(H, z, operator, bcs=wall, algebraic=[1])

    figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    plot_field(omega, axes[0], "vorticity at t = 0", cmap="magma")
    stepper = TimeStepper(system, AVF(), Constant(0), dt)
    functionals = {"enstrophy": omega**2 * dx, "circulation": omega * dx}
    history = stepper.run(t_end, progress=True, functionals=functionals)
    for name in ("energy", *functionals):
        PETSc.Sys.Print(f"Drift of the {name + ':':12} {history.drift(name).max():.1e}")

    plot_field(omega, axes[1], f"vorticity at t = {t_end:g}", cmap="magma")
    history.plot(axes[2])
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "merging_vortices.png")
    return history, z


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--t-end", type=float, default=20.0, help="the final time")
    parser.add_argument("--dt", type=float, default=0.1, help="the time step")
    parser.add_argument("--output", type=Path, default="output", help="the folder for the picture")
    args, _ = parser.parse_known_args()  # The rest are PETSc's.
    main(read_mesh(DISC), args.t_end, args.dt, args.output)
