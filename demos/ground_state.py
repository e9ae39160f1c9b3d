"""The ground state of a rotating condensate, found at fixed mass and then run in real time.

The gradient flow ψₜ = −(δH/δψ − λψ) lowers H, and its multiplier λ, one number, keeps ∫|ψ|².
In the laboratory's frame, the lattice of vortices that it finds turns as a rigid body.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_pavf import AVF, Furihata, HamiltonianSystem, TimeStepper, plot_field, read_mesh

DISC = Path(__file__).parent / "meshes" / "disc.msh"
MASS, ROTATION = 150.0, 0.6


def energy(psi, rotation):
    """In the frame that turns at this rate."""
    x, y = X = SpatialCoordinate(psi.ufl_domain())
    density, spin = inner(psi, psi), inner(perp(psi), x * psi.dx(1) - y * psi.dx(0))
    H = inner(grad(psi), grad(psi)) / 4 + dot(X, X) * density / 4 + density**2 / 4
    return (H - Constant(rotation) * spin / 2) * dx


def first_guess(V):
    """A cloud with a vortex at its centre and six round it, none of them in its place."""
    X, centre = SpatialCoordinate(V.mesh()), Constant((0, 0))
    psi, offset = Function(V).interpolate(as_vector([exp(-dot(X, X) / 12), 0])), X - centre
    for position in [(0, 0), *((1.6 * cos(n * pi / 3), 1.6 * sin(n * pi / 3)) for n in range(6))]:
        centre.assign(position)
        turned = offset[0] * psi + offset[1] * perp(psi)
        psi.assign(Function(V).interpolate(turned / sqrt(dot(offset, offset) + 1)))
    DirichletBC(V, 0, "on_boundary").apply(psi)
    return psi.assign(psi * (MASS**0.5 / norm(psi)))


def relax(psi, t_end):
    """Move `psi` down the gradient of H, and return the history."""
    V = psi.function_space()
    z = Function(W := V * FunctionSpace(V.mesh(), "R", 0))
    z.sub(0).assign(psi)
    (u, _), (mu, lam), (v, rho) = split(z), TrialFunctions(W), TestFunctions(W)
    system = HamiltonianSystem(
        energy(u, ROTATION),
        z,
        dissipation=inner(mu - lam * u, v - rho * u) * dx,
        bcs=DirichletBC(W.sub(0), 0, "on_boundary"),
        multipliers=[1],
    )
    columns = {"mass": inner(u, u) * dx, "chemical potential": lambda: float(z.sub(1))}
    stepper = TimeStepper(system, AVF(), Constant(0), 1e-3)
    history = stepper.run(t_end, 1e-2, absolute_tolerance=1e-4, progress=True, functionals=columns)
    psi.assign(z.sub(0))
    return history


def main(mesh, relaxation=30.0, t_end=pi / 6 / ROTATION, output=Path("output")):
    V = VectorFunctionSpace(mesh, "CG", 2)
    psi, mu, v = first_guess(V), TrialFunction(V), TestFunction(V)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")

    descent = relax(psi, relaxation)
    potential = descent["chemical potential"][-1]
    PETSc.Sys.Print(f"H = {descent.energy[-1]:.6f}, with the chemical potential {potential:.6f}")
    PETSc.Sys.Print(f"Drift of the mass on the way: {descent.drift('mass').max():.1e}")
    axes[0].loglog(descent.time[1:-1], (descent.energy - descent.energy[-1])[1:-1], ".-")
    axes[0].set(xlabel="imaginary time", title="H above its last value")
    plot_field(inner(psi, psi), axes[1], "$|\\psi|^2$ in the ground state", cmap="magma")

    operator = (mu[1] * v[0] - mu[0] * v[1]) * dx  # multiplication by −i
    system = HamiltonianSystem(energy(psi, 0), psi, operator, bcs=DirichletBC(V, 0, "on_boundary"))
    stepper = TimeStepper(system, Furihata(order=4), Constant(0), 0.04)
    history = stepper.run(t_end, progress=True, functionals={"mass": inner(psi, psi) * dx})
    for name in ("energy", "mass"):
        PETSc.Sys.Print(f"Drift of the {name} in real time: {history.drift(name).max():.1e}")
    label = f"at t = {t_end:.2f}, turned by {180 * ROTATION * t_end / pi:.0f}°"
    plot_field(inner(psi, psi), axes[2], label, cmap="magma")
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "ground_state.png")
    return descent, history, psi


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--relaxation", type=float, default=30.0, help="the imaginary time")
    parser.add_argument("--t-end", type=float, default=pi / 6 / ROTATION, help="the real time")
    parser.add_argument("--output", type=Path, default="output", help="the folder for the picture")
    args, _ = parser.parse_known_args()  # The rest are PETSc's.
    main(read_mesh(DISC), args.relaxation, args.t_end, args.output)
