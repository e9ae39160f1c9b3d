"""The Orszag-Tang vortex in ideal reduced MHD: ωₜ = [ψ, ω] + [J, A] and Aₜ = [ψ, A].

Here [a, b] = a_x b_y − a_y b_x, the vorticity is ω = −Δψ and the current is J = −ΔA. The skew
operator is a Poisson bracket with two quadratic Casimirs, which AVF keeps beside the energy.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper, plot_field, read_mesh

SQUARE = Path(__file__).parent / "meshes" / "periodic_square.msh"


def bracket(a, b):
    return a.dx(0) * b.dx(1) - a.dx(1) * b.dx(0)


def main(mesh, t_end=0.8, dt=0.02, output=Path("output")):
    x, y = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 4)
    W = V * V * V
    z = Function(W)
    z.sub(0).interpolate(cos(x) + cos(y))
    z.sub(1).interpolate(cos(2 * x) / 2 + cos(y))

    omega, A, psi = split(z)
    mu_omega, mu_A, _ = TrialFunctions(W)
    v_omega, v_A, _ = TestFunctions(W)
    H = (omega * psi - dot(grad(psi), grad(psi)) / 2 + dot(grad(A), grad(A)) / 2) * dx
    operator = omega * bracket(v_omega, mu_omega)
    operator += A * (bracket(v_omega, mu_A) + bracket(v_A, mu_omega))
    system = HamiltonianSystem(H, z, operator * dx, algebraic=[2])

    casimirs = {"cross helicity": omega * A * dx, "mean square potential": A**2 * dx}
    stepper = TimeStepper(system, AVF(), Constant(0), dt)
    history = stepper.run(t_end, progress=True, functionals=casimirs)
    for name in ("energy", *casimirs):
        PETSc.Sys.Print(f"Drift of the {name + ':':22} {history.drift(name).max():.1e}")

    current = assemble(dot(grad(A), grad(TestFunction(V))) * dx).riesz_representation("L2")
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    plot_field(omega, axes[0], f"vorticity at t = {t_end:g}", cmap="RdBu_r")
    plot_field(current, axes[1], f"current at t = {t_end:g}", cmap="RdBu_r")
    history.plot(axes[2])
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "orszag_tang.png")
    return history


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--t-end", type=float, default=0.8, help="the final time")
    parser.add_argument("--dt", type=float, default=0.02, help="the time step")
    parser.add_argument("--output", type=Path, default="output", help="the folder for the picture")
    args, _ = parser.parse_known_args()  # The rest are PETSc's.
    main(read_mesh(SQUARE), args.t_end, args.dt, args.output)
