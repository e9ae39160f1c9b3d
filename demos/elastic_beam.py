"""Turek and Hron's benchmark CSM3: a St Venant-Kirchhoff beam swings under gravity.

H is nonlinear in ∇u, which does not suit a multistep scheme. PAVF() finds that out in its first
steps, says so, and goes on with Furihata().
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

from firedrake_pavf import PAVF, HamiltonianSystem, TimeStepper

PUBLISHED = {"mean (mm)": -63.607, "amplitude (mm)": 65.160, "frequency (Hz)": 1.0995}


def beam_mesh(cells):
    """20 mm thick, from a cylinder of radius 50 mm to 400 mm from its axis."""
    mesh = RectangleMesh(cells, max(cells // 12, 1), 1, 1, quadrilateral=True)
    s, r = SpatialCoordinate(mesh)
    y = 0.02 * r - 0.01
    root = sqrt(0.05**2 - y**2)
    space = mesh.coordinates.function_space()
    return Mesh(Function(space).interpolate(as_vector([root + (0.4 - root) * s, y])))


def swing(time, height):
    """The mean, amplitude and frequency of the tip, as in `PUBLISHED`."""
    mean, amplitude = (height.max() + height.min()) / 2, np.ptp(height) / 2
    below = height - mean
    i = np.flatnonzero((below[:-1] > 0) & (below[1:] <= 0))
    crossings = time[i] + (time[i + 1] - time[i]) * below[i] / (below[i] - below[i + 1])
    frequency = (len(i) - 1) / np.ptp(crossings) if len(i) > 1 else np.nan
    return dict(zip(PUBLISHED, (mean, amplitude, frequency), strict=True))


def main(cells=48, t_end=10.0, dt=0.005, output=Path("output")):
    mesh = beam_mesh(cells)
    V = VectorFunctionSpace(mesh, "CG", 2)
    z = Function(V * V)
    u, p = split(z)  # displacement and momentum density

    density, shear, lame, gravity = map(Constant, (1000, 0.5e6, 2e6, 2))
    F = Identity(2) + grad(u)
    E = (F.T * F - Identity(2)) / 2
    stored = lame / 2 * tr(E) ** 2 + shear * inner(E, E)
    H = (inner(p, p) / (2 * density) + stored + density * gravity * u[1]) * dx(degree=6)
    (mu_u, mu_p), (v_u, v_p) = TrialFunctions(V * V), TestFunctions(V * V)
    operator = (inner(mu_p, v_u) - inner(mu_u, v_p)) * dx
    clamp = [DirichletBC(field, 0, 1) for field in z.function_space()]

    stepper = TimeStepper(HamiltonianSystem(H, z, operator, bcs=clamp), PAVF(), Constant(0), dt)
    tip = {"tip": 1e3 * u[1] / 0.02 * ds(2)}  # in mm, averaged over the end face
    edge = [(x, 0.01) for x in np.linspace(0.05, 0.4, 30)]
    outline = PointEvaluator(mesh, edge + [(x, -y) for x, y in reversed(edge)])
    shapes = []

    def keep_shape(stepper):
        if float(stepper.t) < 0.46:
            shapes.append(outline.points + outline.evaluate(z.sub(0)))

    every = max(round(0.075 / dt), 1)
    history = stepper.run(
        t_end, progress=True, functionals=tip, callback=keep_shape, callback_every=every
    )
    found = swing(history.time, history["tip"])
    for name, value in found.items():
        PETSc.Sys.Print(f"{name:15} {value:8.4f}   published {PUBLISHED[name]:8.4f}")
    PETSc.Sys.Print(f"Change in the invariant: {np.ptp(history.invariant):.1e} J/m")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
    for shape, shade in zip(shapes, np.linspace(0.3, 1, len(shapes)), strict=True):
        left.fill(*shape.T, color=plt.cm.Blues(shade))
    left.add_patch(plt.Circle((0, 0), 0.05, color="0.6"))
    left.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title="The first swing")
    right.plot(history.time, history["tip"], linewidth=1)
    extremes = PUBLISHED["mean (mm)"] + np.array([-1, 1]) * PUBLISHED["amplitude (mm)"]
    right.hlines(extremes, 0, t_end, "k", "dashed", linewidth=1)
    right.set(xlabel="time (s)", ylabel="tip (mm)", title="Dashed: the published extremes")
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "elastic_beam.png")
    return history, found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=48, help="cells along the beam")
    parser.add_argument("--t-end", type=float, default=10.0, help="the final time")
    parser.add_argument("--dt", type=float, default=0.005, help="the time step")
    parser.add_argument("--output", type=Path, default="output", help="the folder for the picture")
    args, _ = parser.parse_known_args()  # The rest are PETSc's.
    main(args.cells, args.t_end, args.dt, args.output)
