"""A φ⁴ wave scatters off holes: uₜₜ = Δu − u − u³, with ∂u/∂n = 0 on the boundary."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *
from matplotlib.colors import CenteredNorm

from firedrake_pavf import PAVF, HamiltonianSystem, TimeStepper, plot_field, read_mesh

HOLES = Path(__file__).parent / "meshes" / "holes.msh"


def main(mesh, t_end=10.0, dt=0.02, output=Path("output")):
    # Centre the mesh and give it a fixed area, so that the same data suit any file.
    x, y = SpatialCoordinate(mesh)
    area = assemble(1 * dx(mesh))
    centre = Constant([assemble(x * dx) / area, assemble(y * dx) / area])
    mesh.coordinates.assign((mesh.coordinates - centre) * sqrt(220 / area))

    V = FunctionSpace(mesh, "CG", 2)
    z = Function(V * V)
    z.sub(0).interpolate(2 * exp(-((x + 5) ** 2 + y**2)))

    u, p = split(z)  # p = uₜ
    H = ((p**2 + inner(grad(u), grad(u)) + u**2) / 2 + u**4 / 4) * dx
    (mu_u, mu_p), (v_u, v_p) = TrialFunctions(V * V), TestFunctions(V * V)
    operator = (mu_p * v_u - mu_u * v_p) * dx

    stepper = TimeStepper(HamiltonianSystem(H, z, operator), PAVF(), Constant(0), dt)
    history = stepper.run(t_end, progress=True)
    PETSc.Sys.Print(f"Drift of the invariant:   {history.drift('invariant').max():.1e}")
    PETSc.Sys.Print(f"Drift of the true energy: {history.drift('energy').max():.1e}")

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.2), width_ratios=(3, 2), layout="constrained")
    plot_field(u, axes[0], f"u at t = {t_end:g}", cmap="RdBu_r", norm=CenteredNorm())
    axes[0].set_facecolor("0.6")
    history.plot(axes[1])
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "klein_gordon.png")
    return history


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", default=HOLES, metavar="FILE", help="a 2D Gmsh mesh, of any size")
    parser.add_argument("--t-end", type=float, default=10.0, help="the final time")
    parser.add_argument("--dt", type=float, default=0.02, help="the time step")
    parser.add_argument("--output", type=Path, default="output", help="the folder for the picture")
    args, _ = parser.parse_known_args()  # The rest are PETSc's.
    try:
        mesh = read_mesh(args.mesh, dimension=2)
    except (OSError, ValueError) as error:
        raise SystemExit(error if COMM_WORLD.rank == 0 else 1) from None
    main(mesh, args.t_end, args.dt, args.output)
