"""Water sloshes in a tank, one of whose walls is mounted on a spring.

The potential φ is harmonic, with φ_y = ηₜ and φₜ = −gη on the surface and φ_x = Xₜ on the wall. The
wall obeys M Xₜₜ + kX = ρ∫φₜ. The surface is a submesh, and the wall's fields are in the Real space.
The spring is tuned to the lowest mode of the tank, so the energy passes to the water and back.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper, plot_field, read_mesh

WALL, SURFACE = 1, 3  # labels of the mesh
DENSITY, GRAVITY, MASS, SPRING = 1000, 9.81, 20e3, 283e3  # SI units, for each metre of width


def tank(mesh):
    """The system, and the energy of the wall as a form."""
    top = Submesh(mesh, 1, SURFACE)
    S, R = FunctionSpace(top, "CG", 2), FunctionSpace(mesh, "R", 0)
    W = FunctionSpace(mesh, "CG", 2) * S * S * S * R * R * R
    z = Function(W)
    for field, name in zip(
        z.subfunctions, ["phi", "eta", "psi", "flux", "X", "P", "V"], strict=True
    ):
        field.rename(name)
    phi, eta, psi, flux, X, P, V = split(z)
    _, mu_eta, mu_psi, _, mu_X, mu_P, _ = TrialFunctions(W)
    _, v_eta, v_psi, _, v_X, v_P, _ = TestFunctions(W)

    volume = dx(mesh)
    surface = Measure("dx", top, intersect_measures=(Measure("ds", mesh),))
    area = assemble(1 * volume)
    # H is stationary in φ, in the flux that ties ρφ to ψ on the surface, and in the wall's speed V.
    H = DENSITY * inner(grad(phi), grad(phi)) / 2 * volume
    H += (DENSITY * GRAVITY * eta**2 / 2 + flux * (psi - DENSITY * phi)) * surface
    H += (SPRING * X**2 / 2 + V * P - MASS * V**2 / 2) / area * volume
    H += DENSITY * V * phi * ds(WALL, domain=mesh)
    # The mass form of a number is an integral over the mesh too, which the area makes up for.
    operator = (mu_psi * v_eta - mu_eta * v_psi) * dx(top)
    operator += area * (mu_P * v_X - mu_X * v_P) * volume
    system = HamiltonianSystem(H, z, operator, algebraic=[0, 3, 6])
    return system, (SPRING * X**2 + MASS * V**2) / 2 / area * volume


def main(mesh, t_end=40.0, dt=0.05, output=Path("output")):
    system, wall_energy = tank(mesh)
    z = system.u
    z.sub(4).assign(0.02)  # The wall is let go 2 cm from its place of rest,
    z.sub(1).assign(0.01)  # where it has raised the level of a tank that is twice as long as deep.
    stepper = TimeStepper(system, AVF(order=4), Constant(0), dt)
    functionals = {"wall": wall_energy, "X": lambda: float(z.sub(4))}
    history = stepper.run(
        t_end,
        progress=True,
        functionals=functionals,
        output=output / "sloshing.pvd",
        output_every=10,
    )
    PETSc.Sys.Print(f"Drift of the total energy: {history.drift('energy').max():.1e}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
    plot_field(z.sub(0), left)
    left.set(title=f"The potential at t = {t_end:g} s")
    right.plot(history.time, history["wall"], label="wall")
    right.plot(history.time, history.energy - history["wall"], label="water")
    right.plot(history.time, history.energy, "k", label="total")
    right.set(xlabel="time (s)", ylabel="energy (J/m)", ylim=(0, 1.3 * np.max(history.energy)))
    right.legend(ncols=3, loc="upper center")
    if COMM_WORLD.rank == 0:
        figure.savefig(output / "sloshing.png")
    return history


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--t-end", type=float, default=40.0, help="the final time")
    parser.add_argument("--dt", type=float, default=0.05, help="the time step")
    parser.add_argument("--output", type=Path, default="output", help="the folder for the results")
    args, _ = parser.parse_known_args()  # The rest are PETSc's.
    main(read_mesh(Path(__file__).parent / "meshes" / "tank.msh"), args.t_end, args.dt, args.output)
