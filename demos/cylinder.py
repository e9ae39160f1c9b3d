"""Flow past a cylinder: Schäfer and Turek's benchmark 2D-3, with steps chosen by a tolerance.

H is the kinetic energy, so μ is the velocity, and the pressure is a Lagrange multiplier.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper, plot_field, read_mesh

CHANNEL = Path(__file__).parent / "meshes" / "cylinder.msh"
INLET, OUTLET, WALLS, CYLINDER = 1, 2, 3, 4
PUBLISHED = {"largest drag": 2.9509, "largest lift": 0.4780, "last pressure drop": -0.1116}  # John


def peak(time, values):
    """The top of the parabola through the highest value and its neighbours."""
    i = np.clip(values.argmax(), 1, len(values) - 2)
    parabola = np.polynomial.Polynomial.fit(time[i - 1 : i + 2], values[i - 1 : i + 2], 2)
    return parabola.linspace()[1].max()


def main(mesh, t_end=8.0, tolerance=1e-4, output=Path("output")):
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z, t, nu, n = Function(W), Constant(0), Constant(1e-3), FacetNormal(mesh)
    (u, p), (mu, lam), (v, rho) = split(z), TrialFunctions(W), TestFunctions(W)

    advection = (dot(dot(grad(v), u), mu) - dot(dot(grad(mu), u), v)) / 2
    operator = (advection + lam * div(v) - rho * div(mu)) * dx(degree=5)
    # The skew form of the advection leaves out the energy that the flow carries away.
    outflow = max_value(dot(u, n), 0) * dot(mu, v) / 2 * ds(OUTLET, degree=6)
    dissipation = nu * inner(grad(mu), grad(v)) * dx(degree=4) + outflow
    y = SpatialCoordinate(mesh)[1]
    inflow = as_vector([6 * sin(pi * t / 8) * y * (0.41 - y) / 0.41**2, 0])
    bcs = [DirichletBC(W.sub(0), inflow, INLET), DirichletBC(W.sub(0), 0, (WALLS, CYLINDER))]
    system = HamiltonianSystem(
        dot(u, u) / 2 * dx, z, operator, dissipation=dissipation, bcs=bcs, multipliers=[1]
    )

    force = 20 * (p * n - nu * dot(grad(u), n))
    ends = PointEvaluator(mesh, [(0.15, 0.2), (0.25, 0.2)])
    functionals = {
        "drag": force[0] * ds(CYLINDER),
        "lift": force[1] * ds(CYLINDER),
        "pressure drop": lambda: np.subtract(*ends.evaluate(z.sub(1))),
    }
    stepper = TimeStepper(system, AVF(order=4), t, 0.01, restore_invariant=True)
    history = stepper.run(t_end, tolerance, progress=True, functionals=functionals)
    peaks = [peak(history.time, history[name]) for name in ("drag", "lift")]
    found = dict(zip(PUBLISHED, [*peaks, history["pressure drop"][-1]], strict=True))
    for name, value in found.items():
        PETSc.Sys.Print(f"{name:19} {value:7.4f}   published {PUBLISHED[name]:7.4f}")
    steps, imbalance = stepper.solver_stats().steps, history.drift().max()
    PETSc.Sys.Print(f"{steps} steps, with the energy balanced to {imbalance:.1e}")

    figure, axes = plt.subplot_mosaic("www;dls", figsize=(10, 5), layout="constrained")
    plot_field(curl(u), axes["w"], f"vorticity at t = {t_end:g}", cmap="RdBu_r", vmin=-15, vmax=15)
    for key, name in zip("dls", ("drag", "lift", "dt"), strict=True):
        axes[key].plot(history.time[1:], history[name][1:], linewidth=1)
        axes[key].set(xlabel="t", title=name)
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "cylinder.png")
    return history, found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--t-end", type=float, default=8.0, help="the final time")
    parser.add_argument("--tolerance", type=float, default=1e-4, help="that of the time steps")
    parser.add_argument("--output", type=Path, default="output", help="the folder for the picture")
    args, _ = parser.parse_known_args()  # The rest are PETSc's.
    main(read_mesh(CHANNEL), args.t_end, args.tolerance, args.output)
