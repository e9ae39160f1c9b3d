"""Two condensates collide and interfere: iψₜ = −Δψ/2 + Vψ + |ψ|²ψ, with ψ = 0 on the rim."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_pavf import PAVF, HamiltonianSystem, TimeStepper, plot_field, read_mesh

DISC = Path(__file__).parent / "meshes" / "disc.msh"


def main(mesh, t_end=1.0, dt=0.005, output=Path("output")):
    # Centre the mesh and give it the area of the disc, so that the same data suit any file.
    x, y = X = SpatialCoordinate(mesh)
    area = assemble(1 * dx(mesh))
    centre = Constant([assemble(x * dx) / area, assemble(y * dx) / area])
    mesh.coordinates.assign((mesh.coordinates - centre) * sqrt(36 * pi / area))

    # The two components of psi are its real and imaginary parts.
    V = VectorFunctionSpace(mesh, "CG", 2)
    left, right = (exp(-((x - a) ** 2 + y**2) / 2) for a in (-2.5, 2.5))
    psi = Function(V, name="psi")
    psi.interpolate(as_vector([(left + right) * cos(2 * x), (left - right) * sin(2 * x)]))
    bc = DirichletBC(V, 0, "on_boundary")
    bc.apply(psi)

    density, potential = inner(psi, psi), dot(X, X) / 8
    H = (inner(grad(psi), grad(psi)) / 4 + potential * density / 2 + density**2 / 4) * dx
    mu, v = TrialFunction(V), TestFunction(V)
    operator = (mu[1] * v[0] - mu[0] * v[1]) * dx  # multiplication by −i

    stepper = TimeStepper(HamiltonianSystem(H, psi, operator, bcs=bc), PAVF(), Constant(0), dt)
    history = stepper.run(
        t_end,
        progress=True,
        functionals={"mass": density * dx},
        output=output / "gross_pitaevskii.pvd",
        output_every=20,
    )
    PETSc.Sys.Print(f"Drift of the invariant:   {history.drift('invariant').max():.1e}")
    PETSc.Sys.Print(f"Drift of the true energy: {history.drift('energy').max():.1e}")

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    plot_field(density, axes[0], f"$|\\psi|^2$ at t = {t_end:g}", cmap="magma")
    history.plot(axes[1])
    if COMM_WORLD.rank == 0:
        figure.savefig(output / "gross_pitaevskii.png")
        print(f"Wrote gross_pitaevskii.png and gross_pitaevskii.pvd in {output}")
    return history


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", default=DISC, metavar="FILE", help="a 2D Gmsh mesh, of any size")
    parser.add_argument("--t-end", type=float, default=1.0, help="the final time")
    parser.add_argument("--dt", type=float, default=0.005, help="the time step")
    parser.add_argument("--output", type=Path, default="output", help="the folder for results")
    args, _ = parser.parse_known_args()  # The rest are PETSc's.
    try:
        mesh = read_mesh(args.mesh, dimension=2)
    except (OSError, ValueError) as error:
        raise SystemExit(error if COMM_WORLD.rank == 0 else 1) from None
    main(mesh, args.t_end, args.dt, args.output)
