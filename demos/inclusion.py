"""Finds a fast inclusion in the medium of point_source.py from the traces on a ring of receivers.

Five sources fire at once. That run is recorded, and SciPy's L-BFGS-B then replays it.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.adjoint import *
from point_source import DISC, RADIUS, SOURCE, point_load, ricker
from pyadjoint import set_working_tape

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper, plot_field, read_mesh

SOURCES = np.array([SOURCE, [-2.0, 4.5], [4.5, -2.0], [4.5, 2.5], [1.5, 4.8]])
ANGLES = np.linspace(0, 2 * pi, 24, endpoint=False)
RING = 5.5 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
START, END, DT = 1.5, 16.5, 0.375  # The wavelet is negligible before the start.
SMOOTHING = 4e-4  # the weight of ∫|∇c|² beside the misfit


def shoot(speed, load, observe, steps_per_sample=1):
    """Calls `observe` with u, every DT."""
    V = load.function_space()
    z, t = Function(V * V), Constant(START)
    u, p = split(z)
    (mu_u, mu_p), (v_u, v_p) = TrialFunctions(V * V), TestFunctions(V * V)
    system = HamiltonianSystem(
        (p**2 + speed**2 * inner(grad(u), grad(u))) / 2 * dx + u**2 / (4 * RADIUS) * ds,
        z,
        (mu_p * v_u - mu_u * v_p) * dx,
        dissipation=mu_p * v_p * ds,
        source=ricker(t, exp) * load * v_p * dx,
    )
    stepper = TimeStepper(system, AVF(order=4), t, DT / steps_per_sample)
    stepper.run(END, callback=lambda _: observe(u), callback_every=steps_per_sample)


def main(least_gain=3e-5, output=Path("output")):
    mesh = read_mesh(DISC)
    x, P1 = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 1)
    ring = FunctionSpace(VertexOnlyMesh(mesh, RING), "DG", 0)
    V = FunctionSpace(mesh, "CG", 2)
    load = Function(V).assign(sum(point_load(V, point) for point in SOURCES))

    # The data come from finer steps than those of the search.
    truth = Function(P1).interpolate(1 + exp(-((x[0] - 2) ** 2 + (x[1] - 1.5) ** 2) / 1.5) / 4)
    data = []
    shoot(truth, load, lambda u: data.append(assemble(interpolate(u, ring))), 2)

    speed, misfits, values, expected = Function(P1).assign(1), [], [], iter(data)

    def compare(u):
        misfits.append(assemble((assemble(interpolate(u, ring)) - next(expected)) ** 2 * dx))

    with set_working_tape():
        continue_annotation()
        shoot(speed, load, compare)
        J = DT * sum(misfits) + SMOOTHING * assemble(inner(grad(speed), grad(speed)) * dx)
        J /= float(J)
        pause_annotation()
        reduced = ReducedFunctional(J, Control(speed), eval_cb_post=lambda J, _: values.append(J))
    found = minimize(reduced, "L-BFGS-B", options={"ftol": least_gain})

    error = errornorm(truth, found) / norm(truth - 1)
    PETSc.Sys.Print(
        f"{len(values)} gradients. J has fallen to {min(values):.1e} of its first value."
    )
    PETSc.Sys.Print(f"The speed misses the truth by {error:.0%} of the inclusion, in L².")

    figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    for axis, field, title in zip(
        axes, (truth, found), ("the true", "the recovered"), strict=False
    ):
        plot_field(field, axis, f"{title} wave speed", cmap="RdBu_r", vmin=0.75, vmax=1.25)
        axis.plot(*RING.T, "k.", *SOURCES.T, "k*")
    axes[2].semilogy(values, ".-")
    axes[2].set(xlabel="evaluation", title="J, as a share of its first value")
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "inclusion.png")
    return values, error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--least-gain", type=float, help="in J, below which the search ends")
    parser.add_argument("--output", type=Path, help="the folder for the picture")
    main(**vars(parser.parse_known_args()[0]))  # Other arguments are PETSc's.
