"""Vortices in a rotating condensate: iψₜ = −Δψ/2 + Vψ + |ψ|²ψ + iΩ ∂ψ/∂θ, with ψ = 0 on the rim.

H is written through |ψ|², so Furihata's scheme conserves the mass as well as the energy.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

from firedrake_pavf import Furihata, HamiltonianSystem, TimeStepper, plot_field, read_mesh

DISC = Path(__file__).parent / "meshes" / "disc.msh"
PEAK, ROTATION = 6.0, 0.6  # the density at the centre, and Ω
VORTICES = [(0.15, 0), *((2 * cos(n * pi / 3), 1.9 * sin(n * pi / 3)) for n in range(6))]


def main(mesh, t_end=5.0, dt=0.04, order=4, output=Path("output")):
    x, y = X = SpatialCoordinate(mesh)
    V = VectorFunctionSpace(mesh, "CG", 2)

    # A Thomas-Fermi cloud with a soft edge, in which the phase winds once round each vortex.
    cloud = sqrt(ln(1 + exp(2 * (PEAK - (1 - ROTATION**2) * dot(X, X) / 2))) / 2)
    psi = Function(V, name="psi").interpolate(as_vector([cloud, 0]))
    centre = Constant((0, 0))
    offset = X - centre
    for position in VORTICES:
        centre.assign(position)
        turned = offset[0] * psi + offset[1] * perp(psi)
        psi.assign(Function(V).interpolate(turned / sqrt(dot(offset, offset) + 1 / PEAK)))
    bc = DirichletBC(V, 0, "on_boundary")
    bc.apply(psi)

    density = inner(psi, psi)
    spin = inner(perp(psi), x * psi.dx(1) - y * psi.dx(0))
    H = inner(grad(psi), grad(psi)) / 4 + dot(X, X) * density / 4 + density**2 / 4
    H = (H - ROTATION * spin / 2) * dx
    mu, v = TrialFunction(V), TestFunction(V)
    operator = (mu[1] * v[0] - mu[0] * v[1]) * dx  # multiplication by −i

    system = HamiltonianSystem(H, psi, operator, bcs=bc)
    stepper = TimeStepper(system, Furihata(order=order), Constant(0), dt)
    history = stepper.run(t_end, progress=True, functionals={"mass": density * dx})
    for name in ("energy", "mass"):
        PETSc.Sys.Print(f"Drift of the {name + ':':7} {history.drift(name).max():.1e}")

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    plot_field(density, axes[0], f"$|\\psi|^2$ at t = {t_end:g}", cmap="magma")
    history.plot(axes[1])
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "rotating_condensate.png")
    return history, psi


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--t-end", type=float, default=5.0, help="the final time")
    parser.add_argument("--dt", type=float, default=0.04, help="the time step")
    parser.add_argument("--order", type=int, default=4, help="the order in time: 2, 4, 6 or 8")
    parser.add_argument("--output", type=Path, default="output", help="the folder for the picture")
    args, _ = parser.parse_known_args()  # The rest are PETSc's.
    main(read_mesh(DISC), args.t_end, args.dt, args.order, args.output)
