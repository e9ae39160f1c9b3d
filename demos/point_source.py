"""A Ricker wavelet at a point, at rest and with an absorbing boundary: uₜₜ = Δu + f(t) δ(x − s).

The traces at three receivers are compared with the Green's function of the whole plane.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from matplotlib.colors import CenteredNorm

from firedrake_pavf import AVF, PAVF, HamiltonianSystem, TimeStepper, plot_field, read_mesh

DISC, RADIUS = Path(__file__).parent / "meshes" / "disc.msh", 6
SOURCE = np.array([0.4, 0.3])
RECEIVERS = np.array([[2.0, 0.0], [-1.5, 2.5], [-1.0, -4.0]])
FREQUENCY, DELAY = 0.3, 5.0


def ricker(t, exp):
    s = (pi * FREQUENCY * (t - DELAY)) ** 2
    return (1 - 2 * s) * exp(-s)


def exact_trace(times, distance):
    """The wavelet, convolved with 1 / (2π √(t² − r²)), in the variable arcosh(t / r)."""
    s = np.linspace(0, 5, 1001)
    return np.trapezoid(ricker(times[:, None] - distance * np.cosh(s), np.exp), s) / (2 * pi)


def point_load(V, point):
    """The function whose L² product with any v in V is v(point)."""
    at_point = FunctionSpace(VertexOnlyMesh(V.mesh(), [point]), "DG", 0)
    delta = assemble(interpolate(TestFunction(V), assemble(TestFunction(at_point) * dx)))
    return delta.riesz_representation(solver_options={"solver_parameters": {"pc_type": "lu"}})


def main(t_end=16.0, dt=0.025, tolerance=None, output=Path("output")):
    mesh = read_mesh(DISC)
    V = FunctionSpace(mesh, "CG", 2)
    z, t = Function(V * V), Constant(0)

    u, p = split(z)  # p = uₜ
    (mu_u, mu_p), (v_u, v_p) = TrialFunctions(V * V), TestFunctions(V * V)
    # The wall has ∂u/∂n + uₜ + u/2R = 0, which lets a circular wave out.
    H = (p**2 + inner(grad(u), grad(u))) / 2 * dx + u**2 / (4 * RADIUS) * ds
    system = HamiltonianSystem(
        H,
        z,
        (mu_p * v_u - mu_u * v_p) * dx,
        dissipation=mu_p * v_p * ds,
        source=ricker(t, exp) * point_load(V, SOURCE) * v_p * dx,
    )

    receivers = PointEvaluator(mesh, RECEIVERS)
    names = [f"receiver {i}" for i in range(len(RECEIVERS))]
    traces = {name: lambda i=i: receivers.evaluate(z.sub(0))[i] for i, name in enumerate(names)}
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")

    def draw_once(_):
        if float(t) >= min(t_end, 9) and not axes[0].has_data():
            plot_field(u, axes[0], f"u at t = {float(t):g}", cmap="RdBu_r", norm=CenteredNorm())

    stepper = TimeStepper(system, AVF(order=4) if tolerance else PAVF(), t, dt)
    times = np.arange(0, t_end + 1e-9, 0.2)
    history = stepper.run(
        t_end, tolerance, stops=[9], save_at=times, functionals=traces, callback=draw_once
    )

    misfits = []
    for name, receiver in zip(names, RECEIVERS, strict=True):
        exact = exact_trace(times, np.linalg.norm(receiver - SOURCE))
        misfits.append(np.linalg.norm(history[name] - exact) / np.linalg.norm(exact))
        axes[1].plot(times, exact, "k", linewidth=0.7)
        axes[1].plot(times, history[name], ".", markersize=4, label=name)
    steps = stepper.solver_stats().steps
    PETSc.Sys.Print(f"{steps} steps. The traces miss the Green's function by {max(misfits):.1%}.")
    PETSc.Sys.Print(f"Drift of H + dissipated − supplied: {history.drift().max():.1e}")

    axes[1].set(xlabel="time", title="traces, and the Green's function")
    axes[1].legend()
    for name in ("energy", "supplied", "dissipated"):
        axes[2].plot(times, history[name], label=name)
    axes[2].set(xlabel="time", title="the energy budget")
    axes[2].legend()
    if COMM_WORLD.rank == 0:
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "point_source.png")
    return history, misfits


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--t-end", type=float, help="the final time")
    parser.add_argument("--dt", type=float, help="the time step")
    parser.add_argument("--tolerance", type=float, help="choose steps at order 4, in place of PAVF")
    parser.add_argument("--output", type=Path, help="the folder for the picture")
    main(**vars(parser.parse_known_args()[0]))  # Other arguments are PETSc's.
