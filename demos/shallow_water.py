"""Rotating shallow water on the sphere, in SI units, on compatible elements.

A zonal flow meets a mountain. With u the velocity, h the depth and b the ground,

    uₜ + (ζ + f) u⊥ + ∇(|u|²/2 + g(h + b)) = 0,    hₜ + ∇·(hu) = 0.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *
from matplotlib.colors import CenteredNorm

from firedrake_pavf import PAVF, HamiltonianSystem, TimeStepper, plot_field


def main(refinements=2, days=4.0, dt=900.0, steady=False, output=Path("output")):
    radius, rotation, g = 6.37122e6, 7.292e-5, 9.80616
    mesh = IcosahedralSphereMesh(radius, refinements, degree=2)
    x = SpatialCoordinate(mesh)
    mesh.init_cell_orientations(x)
    up, n = CellNormal(mesh), FacetNormal(mesh)
    f = 2 * rotation * x[2] / radius

    W = FunctionSpace(mesh, "BDM", 2) * FunctionSpace(mesh, "DG", 1)
    speed, depth = (38.61, 2998.1) if steady else (20, 5960)
    b = Function(W.sub(1).collapse())
    if not steady:
        summit = radius * as_vector([0, -sqrt(3) / 2, 1 / 2])
        b.interpolate(2000 * exp(-25 * dot(x - summit, x - summit) / radius**2))
    surface = depth - (radius * rotation * speed + speed**2 / 2) * (x[2] / radius) ** 2 / g
    z = Function(W)
    z.sub(0).project(speed * as_vector([-x[1], x[0], 0]) / radius)
    z.sub(1).project(surface - b)

    u, h = split(z)
    cells, edges = dx(degree=6), dS(degree=6)
    H = (h * inner(u, u) + g * (h + b) ** 2) / 2 * cells
    (flux, bernoulli), (v, w) = TrialFunctions(W), TestFunctions(W)
    turning = dot(v, cross(up, flux)) / h  # skew in (flux, v)
    # The vorticity ζ has a part inside cells, and one from tangential jumps between them.
    slip = 2 * avg(dot(u, cross(up, n)))
    operator = (
        (bernoulli * div(v) - div(flux) * w) * cells
        - (dot(up, curl(u)) + f) * turning * cells
        + slip * avg(turning) * edges
    )
    mass = (inner(flux, v) + bernoulli * w) * cells

    stepper = TimeStepper(HamiltonianSystem(H, z, operator, mass=mass), PAVF(), Constant(0), dt)
    history = stepper.run(86400 * days, progress=True, functionals={"mass": h * cells})
    change = sqrt(assemble((h + b - surface) ** 2 * cells) / assemble(h**2 * cells))
    PETSc.Sys.Print(f"Drift of the invariant:   {history.drift('invariant').max():.1e}")
    PETSc.Sys.Print(f"Drift of the true energy: {history.drift('energy').max():.1e}")
    PETSc.Sys.Print(f"Change in the surface:    {change:.1e}")

    figure, axes = plt.subplots(1, 2, figsize=(11, 3.2), width_ratios=(2, 1), layout="constrained")
    label = f"change in surface height (m), day {days:g}"
    plot_field(h + b - surface, axes[0], label, cmap="RdBu_r", norm=CenteredNorm())
    history.plot(axes[1]).set_xlabel("time (s)")
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "shallow_water.png")
    return history, change


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--refinements", type=int, help="of the icosahedron")
    parser.add_argument("--days", type=float, help="the length of the run")
    parser.add_argument("--dt", type=float, help="the time step in seconds")
    parser.add_argument(
        "--steady", action="store_true", help="Williamson's case 2, with no mountain"
    )
    parser.add_argument("--output", type=Path, help="the folder for the picture")
    main(**vars(parser.parse_known_args()[0]))  # Other arguments are PETSc's.
