"""Two published runs that test conservation: python -m experiments.long_solitons."""

import numpy as np
from firedrake import *

from benchmarks.problems import two_solitons
from benchmarks.report import publish, table
from firedrake_pavf import AVF, Furihata, HamiltonianSystem, TimeStepper


def run_two_solitons(scheme, periods, steps, cells=1200):
    """The history, and the relative error in |ψ|², with so many steps in each period."""
    mesh, t = IntervalMesh(cells, -20, 20), Constant(0)
    V, (x,) = VectorFunctionSpace(mesh, "CG", 4, dim=2), SpatialCoordinate(mesh)
    u, mu, v = Function(V).interpolate(two_solitons(x, t)), TrialFunction(V), TestFunction(V)
    H = (inner(grad(u), grad(u)) - inner(u, u) ** 2) / 2 * dx
    system = HamiltonianSystem(H, u, (mu[1] * v[0] - mu[0] * v[1]) * dx)
    history = TimeStepper(system, scheme, t, pi / 2 / steps).run(
        periods * pi / 2, functionals={"mass": u**2 * dx}, record_every=10
    )
    exact = Function(V).interpolate(two_solitons(x, t))
    return history, sqrt(
        assemble((u**2 - exact**2) ** 2 * dx) / assemble(inner(exact, exact) ** 2 * dx)
    )


def run_bbm(end):
    """Andrews and Farrell's solitary wave: the history, and the speed over the last 100 steps."""
    mesh = PeriodicIntervalMesh(50, 100)
    V, (x,) = FunctionSpace(mesh, "Hermite", 3), SpatialCoordinate(mesh)
    wave = (3 * sqrt(5) - 3) / 2 / cosh((sqrt(5) - 1) * (x - 50) / 4) ** 2
    u = project(wave, V, solver_parameters={"pc_type": "lu"})
    mu, v = TrialFunction(V), TestFunction(V)

    def h1(a, b):
        return (a * b + a.dx(0) * b.dx(0)) * dx

    system = HamiltonianSystem((u**2 / 2 + u**3 / 6) * dx, u, -h1(mu.dx(0), v), mass=h1(mu, v))
    # The phase of the first Fourier mode of u² gives the position.
    modes = {f.__name__: f(2 * pi * x / 100) * u**2 * dx(degree=10) for f in (cos, sin)}
    stepper = TimeStepper(system, AVF(order=4), Constant(0), 1.0)
    history = stepper.run(end, functionals={"norm": h1(u, u), **modes})
    position = np.unwrap(np.arctan2(history["sin"], history["cos"])) * 100 / (2 * pi)
    return history, (position[-1] - position[-101]) / 100


if __name__ == "__main__":
    rows = []
    for scheme in (kind(order=order) for order in (4, 8) for kind in (AVF, Furihata)):
        history, error = run_two_solitons(scheme, periods=10, steps=100)
        drifts = (f"{history.drift(name).max():.0e}" for name in ("energy", "mass"))
        values = f"{history['mass'][-1]:.6f}", f"{2 * history.energy[-1]:.6f}"
        rows.append(
            [f"{type(scheme).__name__}(order={scheme.order})", *values, *drifts, f"{error:.1e}"]
        )
    header = ["scheme", "mass", "2H", "drift of H", "drift of mass", "error"]
    history, speed = run_bbm(20_000)
    norms = f"{history['norm'].min():.4f} to {history['norm'].max():.4f}"
    bbm = table(
        ["speed", "∫u² + uₓ²", "drift of H"],
        [[f"{speed:.3f}", norms, f"{history.drift().max():.0e}"]],
    )
    publish("long_solitons.md", table(header, rows) + "\n" + bbm)
