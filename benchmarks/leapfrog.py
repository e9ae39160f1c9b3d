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


# Each potential, and its force on an array.
POTENTIALS = {
    "φ⁴": (lambda u: u**4 / 4, lambda q: q * q * q),
    "sine": (lambda u: 1 - cos(u), np.sin),
}


def _system(z: Function, potential: str) -> HamiltonianSystem:
    (u, p), mu, v = z, TrialFunction(z.function_space()), TestFunction(z.function_space())
    H = ((p**2 + u**2) / 2 + POTENTIALS[potential][0](u)) * LUMPED + inner(
        grad(u), grad(u)
    ) / 2 * dx
    return HamiltonianSystem(H, z, -inner(perp(mu), v) * LUMPED, mass=inner(mu, v) * LUMPED)


def lumped_wave(spacing: float, potential: str) -> Equation:
    mesh = disc(6, spacing)
    (x, y), z = SpatialCoordinate(mesh), Function(VectorFunctionSpace(mesh, "KMV", 2, dim=2))
    z.interpolate(as_vector([2 * exp(-((x - 1) ** 2 + y**2) / 2), 0]))
    return smoothed(Equation(z, partial(_system, potential=potential)), 0.05)


def bare_loop(problem: Equation, dt: float, potential: str) -> Run:
    """What people write by hand. It conserves nothing exactly, and checks nothing."""
    V = problem.u.function_space().sub(0).collapse()
    u, v = TrialFunction(V), TestFunction(V)
    masses = assemble(v * LUMPED).dat.data_ro
    stiffness = assemble(inner(grad(u), grad(v)) * dx + u * v * LUMPED).petscmat
    matrix = csr_matrix(csr_matrix(stiffness.getValuesCSR()[::-1]).multiply(1 / masses[:, None]))
    q, p = problem.u.dat.data_ro.T.copy()

    def force() -> np.ndarray:
        return matrix @ q + POTENTIALS[potential][1](q)

    p -= dt / 2 * force()

    def advance() -> None:
        q[:] += dt * p
        p[:] -= dt * force()

    def solution() -> Function:
        problem.u.dat.data[:] = np.column_stack([q, p + dt / 2 * force()])
        return problem.u

    stepper = SimpleNamespace(advance=advance, solver_stats=lambda: (0, 0, 0))
    return Run(stepper, solution, lambda: assemble(_system(solution(), potential).H))


def scheme(chosen: Any, **options: Any) -> Any:
    return partial(ours, scheme=chosen, **options)


def compare(potential: str, *others: Entry) -> str:
    builds = (partial(lumped_wave, spacing, potential) for spacing in (0.188, 2))
    case = Case("", *builds, 10, (), 80, ())
    entries = [
        Entry("bare loop", partial(bare_loop, potential=potential), 700),
        Entry("Leapfrog(2)", scheme(Leapfrog()), 700),
        *others,
    ]
    problem = case.build()
    race(case, problem, entries, Yardstick(case, problem))
    ratio = entries[1].seconds / entries[0].seconds
    lines = table(HEADER[:-1], (row(entry)[:-1] for entry in entries))
    unknowns = problem.u.function_space().dim()
    return f"{potential}, {unknowns} unknowns.\n\n{lines}\nLeapfrog / bare loop: {ratio:.2f}\n\n"


if __name__ == "__main__":
    text = compare(
        "φ⁴",
        Entry("Leapfrog(4)", scheme(Leapfrog(order=4)), 400),
        Entry("ExplicitPAVF", scheme(ExplicitPAVF()), 1400),
        Entry("AVF(6), inexact", scheme(AVF(order=6), restore_invariant=True), 25),
    )
    publish("leapfrog.md", text + compare("sine"))
