"""Leapfrog on lumped D, beside a bare loop: python -m benchmarks.leapfrog."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake import *
from scipy.sparse import csr_matrix

from benchmarks.cases import Case
from benchmarks.compare import HEADER, row
from benchmarks.contenders import Run, ours
from benchmarks.kinds import Equation
from benchmarks.measure import Entry, Yardstick, race
from benchmarks.problems import disc, smoothed
from benchmarks.report import publish, table
from firedrake_pavf import AVF, ExplicitPAVF, HamiltonianSystem, Leapfrog

LUMPED = dx(scheme="KMV", degree=2)


def _system(z: Function) -> HamiltonianSystem:
    (u, p), mu, v = z, TrialFunction(z.function_space()), TestFunction(z.function_space())
    H = ((p**2 + u**2) / 2 + u**4 / 4) * LUMPED + inner(grad(u), grad(u)) / 2 * dx
    return HamiltonianSystem(H, z, -inner(perp(mu), v) * LUMPED, mass=inner(mu, v) * LUMPED)


def lumped_wave(spacing: float) -> Equation:
    mesh = disc(6, spacing)
    (x, y), z = SpatialCoordinate(mesh), Function(VectorFunctionSpace(mesh, "KMV", 2, dim=2))
    z.interpolate(as_vector([2 * exp(-((x - 1) ** 2 + y**2) / 2), 0]))
    return smoothed(Equation(z, _system), 0.05)


def bare_loop(problem: Equation, dt: float) -> Run:
    """What people write by hand. It conserves nothing exactly, and checks nothing."""
    V = problem.u.function_space().sub(0).collapse()
    u, v = TrialFunction(V), TestFunction(V)
    masses = assemble(v * LUMPED).dat.data_ro
    stiffness = assemble(inner(grad(u), grad(v)) * dx + u * v * LUMPED).petscmat
    matrix = csr_matrix(csr_matrix(stiffness.getValuesCSR()[::-1]).multiply(1 / masses[:, None]))
    q, p = problem.u.dat.data_ro.T.copy()

    def force() -> np.ndarray:
        return matrix @ q + q * q * q

    p -= dt / 2 * force()

    def advance() -> None:
        q[:] += dt * p
        p[:] -= dt * force()

    def solution() -> Function:
        problem.u.dat.data[:] = np.column_stack([q, p + dt / 2 * force()])
        return problem.u

    stepper = SimpleNamespace(advance=advance, solver_stats=lambda: (0, 0, 0))
    return Run(stepper, solution, lambda: assemble(_system(solution()).H))


def scheme(chosen: Any, **options: Any) -> Any:
    return partial(ours, scheme=chosen, **options)


if __name__ == "__main__":
    case = Case("", lambda: lumped_wave(0.188), lambda: lumped_wave(2), 10, (), 80, ())
    entries = [
        Entry("bare loop", bare_loop, 700),
        Entry("Leapfrog(2)", scheme(Leapfrog()), 700),
        Entry("Leapfrog(4)", scheme(Leapfrog(order=4)), 400),
        Entry("ExplicitPAVF", scheme(ExplicitPAVF()), 1400),
        Entry("AVF(6), inexact", scheme(AVF(order=6), restore_invariant=True), 25),
    ]
    problem = case.build()
    race(case, problem, entries, Yardstick(case, problem))
    ratio = entries[1].seconds / entries[0].seconds
    lines = table(HEADER[:-1], (row(entry)[:-1] for entry in entries))
    unknowns = problem.u.function_space().dim()
    publish("leapfrog.md", f"{unknowns} unknowns.\n\n{lines}\nLeapfrog / bare loop: {ratio:.2f}\n")
