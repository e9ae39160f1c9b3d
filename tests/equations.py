"""Equations that several test files use."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from mpi4py import MPI

from firedrake_pavf import HamiltonianSystem, TimeStepper

ROOT = Path(__file__).parent.parent
MESHES = ROOT / "demos" / "meshes"
LUMPED = dx(scheme="KMV", degree=1)
# For tests that take too large a dt on purpose.
coarse_steps = pytest.mark.filterwarnings("ignore:dt = .* is too large")
sweep = pytest.mark.sweep


@dataclass
class Case:
    system: HamiltonianSystem
    exact: object = None  # a function of time
    t: object = None

    @property
    def u(self):
        return self.system.u

    def stepper(self, scheme, dt, **options):
        t = Constant(0) if self.t is None else self.t
        return TimeStepper(self.system, scheme, t, dt, **options)

    def error(self, time):
        exact = self.exact(Constant(time))
        return sqrt(assemble(inner(self.u - exact, self.u - exact) * dx(degree=10)))


def values(function):
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def distance(first, second):
    """Relative to the second, in the largest degree of freedom."""
    error, size = abs(values(first) - values(second)).max(), abs(values(second)).max()
    return first.comm.allreduce(error, MPI.MAX) / first.comm.allreduce(size, MPI.MAX)


def python_command(*arguments, ranks=1):
    """A command and an environment for a new Python that can import the tests."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    # MPI marks the environment of a running process, and a child would take the marks for its own.
    kept = ("OMPI_ALLOW", "OMPI_MCA_rmaps", "OMPI_CC", "OMPI_CXX")
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("OMPI_", "PMIX_")) or name.startswith(kept)
    }
    # Other tests are running, so a rank that spins would take the core from the one it waits for.
    environment["OMPI_MCA_mpi_yield_when_idle"] = "1"
    environment["OMPI_MCA_hwloc_base_binding_policy"] = "none"  # Open MPI 4
    environment["PRTE_MCA_hwloc_default_binding_policy"] = "none"  # Open MPI 5
    environment["PYTHONPATH"] = os.pathsep.join(
        map(str, [ROOT, ROOT / "tests", *sorted((ROOT / "tests").glob("[a-z]*/"))])
    )
    return [*launcher, sys.executable, *map(str, arguments)], environment


def run_python(*arguments, ranks=1, check=True, cwd=None):
    command, environment = python_command(*arguments, ranks=ranks)
    result = subprocess.run(
        command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=1200
    )
    assert not (check and result.returncode), result.stdout + result.stderr
    return result


def take_steps(stepper, count):
    for _ in range(count):
        stepper.advance()
        stepper.t.assign(float(stepper.t) + float(stepper.dt))


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


def errors_against_exact(make_case, scheme, end, counts, **options):
    errors = []
    for count in counts:
        case = make_case()
        case.stepper(scheme, end / count, **options).run(end, record_every=count)
        errors.append(case.error(end))
    return errors


def self_convergence(make_case, scheme, end, counts, reference_scheme):
    """Errors against a much finer run of another scheme on the same mesh."""
    solutions = []
    for chosen, count in [*((scheme, n) for n in counts), (reference_scheme, 8 * counts[-1])]:
        case = make_case()
        case.stepper(chosen, end / count).run(end, record_every=count)
        solutions.append(values(case.u))
    return [np.linalg.norm(solution - solutions[-1]) for solution in solutions[:-1]]


def d_dx(V, measure=dx):
    return TrialFunction(V).dx(0) * TestFunction(V) * measure


def canonical(V, measure=dx):
    """𝒟(a, b) = (b, −a)."""
    mu, v = TrialFunction(V), TestFunction(V)
    return (mu[1] * v[0] - mu[0] * v[1]) * measure


def mass_form(V, measure=dx):
    return inner(TrialFunction(V), TestFunction(V)) * measure


def set_fields(u, *expressions):
    for field, expression in zip(u.subfunctions, expressions, strict=True):
        field.interpolate(expression)
    return u


def gkdv(p=3, cells=100, degree=3, length=40, measure=dx, mesh=None):
    mesh = mesh or PeriodicIntervalMesh(cells, length)
    V = FunctionSpace(mesh, "CG", degree)
    (x,) = SpatialCoordinate(mesh)

    def exact(t):
        return (p / 2 / cosh((p - 2) * (x - length / 2 - t) / 2) ** 2) ** (1 / (p - 2))

    u = Function(V).interpolate(exact(Constant(0)))
    H = (u.dx(0) ** 2 / 2 - u**p / p) * measure
    return Case(HamiltonianSystem(H, u, d_dx(V), mass=mass_form(V, measure)), exact)


def nls_soliton(cells=100, mesh=None):
    mesh = mesh or IntervalMesh(cells, -15, 15)
    V = VectorFunctionSpace(mesh, "CG", 4, dim=2)
    (x,) = SpatialCoordinate(mesh)

    def exact(t):
        return as_vector([cos(t), sin(t)]) / cosh(x)

    u = Function(V).interpolate(exact(Constant(0)))
    H = (inner(grad(u), grad(u)) - inner(u, u) ** 2) / 2 * dx
    return Case(HamiltonianSystem(H, u, canonical(V)), exact)


def unstructured_square():
    """[0, 2π]², with boundary 2 on the right and 1 elsewhere, and subdomains 1 (left) and 2."""
    return Mesh(str(ROOT / "tests" / "data" / "square.msh"))


def gross_pitaevskii(degree=2, mesh=None):
    mesh = mesh or unstructured_square()
    V = VectorFunctionSpace(mesh, "CG", degree)
    x, y = SpatialCoordinate(mesh)

    def exact(t):
        return sin(x) * sin(y) * as_vector([cos(2 * t), -sin(2 * t)])

    u = Function(V).interpolate(exact(Constant(0)))
    potential = 1 - (sin(x) * sin(y)) ** 2
    H = (inner(grad(u), grad(u)) / 4 + potential * inner(u, u) / 2 + inner(u, u) ** 2 / 4) * dx
    bc = DirichletBC(V, 0, "on_boundary")
    return Case(HamiltonianSystem(H, u, canonical(V), bcs=bc), exact)


def klein_gordon_soliton(cells=100, mesh=None):
    mesh = mesh or IntervalMesh(cells, -15, 15)
    V = FunctionSpace(mesh, "CG", 4)
    (x,) = SpatialCoordinate(mesh)

    def exact(t):
        s = (x - t / 2) / sqrt(0.75)
        return sqrt(2) / cosh(s) * as_vector([1, tanh(s) / (2 * sqrt(0.75))])

    z = set_fields(Function(V * V), *exact(Constant(0)))
    u, p = split(z)
    H = ((p**2 + u.dx(0) ** 2 + u**2) / 2 - u**4 / 4) * dx
    return Case(HamiltonianSystem(H, z, canonical(V * V)), exact)


def kink_at_rest():
    V = FunctionSpace(IntervalMesh(100, -15, 15), "CG", 4)
    (x,) = SpatialCoordinate(V.mesh())
    z = set_fields(Function(V * V), tanh(x / sqrt(2)), Constant(0))
    u, p = split(z)
    H = (p**2 / 2 + u.dx(0) ** 2 / 2 + (u**2 - 1) ** 2 / 4) * dx
    return Case(HamiltonianSystem(H, z, canonical(V * V)))


def henon_heiles():
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    z = set_fields(Function(V * V), Constant([0.1, 0]), Constant([0, 0.5]))
    q, p = split(z)
    (mu_q, mu_p), (v_q, v_p) = TrialFunctions(V * V), TestFunctions(V * V)
    H = ((inner(p, p) + inner(q, q)) / 2 + q[0] ** 2 * q[1] - q[1] ** 3 / 3) * dx
    return Case(HamiltonianSystem(H, z, (inner(mu_p, v_q) - inner(mu_q, v_p)) * dx))


def rigid_body(power=2):
    """uₜ = u × ∇H, an ODE whose operator depends on the state."""
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=3)
    u = Function(V).interpolate(Constant([0.8, 0.5, 0.6]))
    H = (u[0] ** 2 + u[1] ** 2 / 2 + u[2] ** 2 / 3 + u[0] ** power / 4) * dx
    return Case(HamiltonianSystem(H, u, inner(cross(u, TrialFunction(V)), TestFunction(V)) * dx))


def camassa_holm(cells=32, mesh=None):
    mesh = mesh or PeriodicIntervalMesh(cells, 2 * pi)
    V = FunctionSpace(mesh, "Hermite", 3)
    (x,) = SpatialCoordinate(mesh)
    u = project(1 + 0.3 * sin(x), V)
    mu, v = TrialFunction(V), TestFunction(V)
    operator = (u - u.dx(0).dx(0)) * (mu * v.dx(0) - mu.dx(0) * v) * dx
    mass = (mu * v + mu.dx(0) * v.dx(0)) * dx
    return Case(HamiltonianSystem((u**2 + u.dx(0) ** 2) / 2 * dx, u, operator, mass=mass))


def acoustics(mesh, family="RT", degree=2):
    """Nonlinear sound in a closed box, on H(div) × DG."""
    W = FunctionSpace(mesh, family, degree) * FunctionSpace(mesh, "DG", degree - 1)
    x = SpatialCoordinate(mesh)
    z = Function(W)
    z.sub(1).interpolate(0.3 * cos(x[0]) * cos(x[1]))
    (u, h), (mu, nu), (v, w) = split(z), TrialFunctions(W), TestFunctions(W)
    H = (inner(u, u) / 2 + h**2 / 2 + h**3 / 6) * dx
    bc = DirichletBC(W.sub(0), 0, "on_boundary")
    return Case(HamiltonianSystem(H, z, (nu * div(v) - div(mu) * w) * dx, bcs=bc))
