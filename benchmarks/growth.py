"""Costs at ten times the size: [mpiexec -n 2] python -m benchmarks.growth NAME SIZE.

It prints the time of the set-up, which includes two steps, that of a further step, and the peak
memory. The kernels count only if the caches are empty.
"""

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from firedrake import *

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper, presets


def flow(cells: int, options: dict[str, object] | None) -> TimeStepper:
    """A force drives water from rest through a duct with so many cells across."""
    mesh = BoxMesh(2 * cells, cells, cells, 2, 1, 1)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z, (x, y, _) = Function(W), SpatialCoordinate(mesh)
    (u, _), (mu, p), (v, q) = split(z), TrialFunctions(W), TestFunctions(W)
    advection = (inner(dot(grad(v), u), mu) - inner(dot(grad(mu), u), v)) / 2
    t = Constant(0)
    system = HamiltonianSystem(
        inner(u, u) / 2 * dx,
        z,
        (advection + p * div(v) - q * div(mu)) * dx,
        dissipation=0.02 * inner(grad(mu), grad(v)) * dx,
        source=t**2 * (sin(3 * y) * v[0] + x * v[1]) * dx,
        bcs=DirichletBC(W.sub(0), 0, (1, 3, 4, 5, 6)),
        multipliers=[1],
    )
    return TimeStepper(system, AVF(), t, 0.05, solver_parameters=options)


def species(count: int, is_mixed: bool = False) -> TimeStepper:
    """Allen-Cahn equations in a chain."""
    V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    W = (
        MixedFunctionSpace([V] * count)
        if is_mixed
        else VectorFunctionSpace(V.mesh(), "CG", 1, count)
    )
    u = Function(W).assign(0.1)
    reactions = sum(u[i] ** 4 / 4 + u[i] * u[i - 1] / 5 for i in range(1, count))
    H = (inner(grad(u), grad(u)) / 200 + reactions) * dx
    system = HamiltonianSystem(H, u, dissipation=inner(TrialFunction(W), TestFunction(W)) * dx)
    return TimeStepper(system, AVF(), Constant(0), 0.01)


def schroedinger(mesh: MeshGeometry, holds_mass: bool = False) -> TimeStepper:
    V, x = VectorFunctionSpace(mesh, "CG", 2, dim=2), SpatialCoordinate(mesh)
    u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    u.interpolate(as_vector([exp(-((x[0] - 6) ** 2 + (x[1] - 6) ** 2)), 0]))
    H = (inner(grad(u), grad(u)) + inner(u, u) ** 2 / 2) / 2 * dx
    system = HamiltonianSystem(H, u, (mu[1] * v[0] - mu[0] * v[1]) * dx)
    return TimeStepper(system, AVF(), Constant(0), 0.01, conserve=[inner(u, u) * dx] * holds_mass)


# The stepper for a size, and the steps to time.
RUNS: dict[str, tuple[Callable[[int], TimeStepper], int]] = {
    "flow": (partial(flow, options=presets.FLOW), 2),
    "mumps": (partial(flow, options=None), 2),
    "species": (species, 10),
    "fields": (partial(species, is_mixed=True), 10),
    "extruded": (
        lambda n: schroedinger(ExtrudedMesh(SquareMesh(n, n, 12, quadrilateral=True), n)),
        10,
    ),
    "plain": (lambda n: schroedinger(SquareMesh(n, n, 12)), 30),
    "conserve": (lambda n: schroedinger(SquareMesh(n, n, 12), holds_mass=True), 30),
}


def short_runs(count: int) -> None:
    """So many runs of one step, each of which adds to the same output."""
    stepper, moments = species(2), []
    with tempfile.TemporaryDirectory() as folder:
        for step in range(count + 1):
            stepper.run(0.01 * (step + 1), output=f"{folder}/u.pvd")
            moments.append(time.perf_counter())
    first, *_, last = (1e3 * np.median(x) for x in np.array_split(np.diff(moments), 10))
    print(f"A run takes {first:.2f} ms in the first tenth, and {last:.2f} ms in the last.")


def measure(name: str, size: int) -> None:
    build, steps = RUNS[name]
    began = time.perf_counter()
    stepper = build(size)
    dt = float(stepper.dt)
    stepper.run(2 * dt)
    ready, before = time.perf_counter(), stepper.solver_stats().linear_iterations
    stepper.run((2 + steps) * dt)
    seconds = (time.perf_counter() - ready) / steps
    iterations = (stepper.solver_stats().linear_iterations - before) / steps
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    PETSc.Sys.Print(
        f"{name} {size}: {stepper.levels()[0].function_space().dim()} unknowns, "
        f"set-up {ready - began:.1f} s, {megabytes} MB, "
        f"step {1e3 * seconds:.3g} ms with {iterations:.0f} iterations"
    )


if __name__ == "__main__":
    chosen, number = sys.argv[1], int(sys.argv[2])
    short_runs(number) if chosen == "output" else measure(chosen, number)
