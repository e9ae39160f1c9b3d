"""The benchmark problems, written once for both libraries."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import *

from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper


@dataclass(frozen=True)
class Problem:
    """uₜ = 𝒟 δH/δu, with 𝒟 = ∂ₓ for a scalar u and 𝒟(a, b) = (b, −a) for two components."""

    u: Function
    hamiltonian: Callable[..., Any]  # of u; with linear=True, only its quadratic part
    dirichlet: bool = False

    @property
    def canonical(self) -> bool:
        return bool(self.u.ufl_shape)

    @property
    def bcs(self) -> list[DirichletBC]:
        return [DirichletBC(self.u.function_space(), 0, "on_boundary")] if self.dirichlet else []

    def system(self) -> HamiltonianSystem:
        mu, v = TrialFunction(self.u.function_space()), TestFunction(self.u.function_space())
        operator = (-inner(perp(mu), v) if self.canonical else mu.dx(0) * v) * dx
        return HamiltonianSystem(self.hamiltonian(self.u), self.u, operator, bcs=self.bcs)


def disc(radius: float, spacing: float, comm: Any = COMM_WORLD) -> Any:
    """An unstructured Gmsh mesh of a disc."""
    import gmsh

    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(str(Path(folder) / "disc.msh"))
        if comm.rank == 0:
            gmsh.initialize(readConfigFiles=False)
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Mesh.MeshSizeMax", spacing)
            gmsh.model.occ.addDisk(0, 0, 0, radius, radius)
            gmsh.model.occ.synchronize()
            gmsh.model.addPhysicalGroup(1, [1], 1)
            gmsh.model.addPhysicalGroup(2, [1], 1)
            gmsh.model.mesh.generate(2)
            gmsh.write(path)
            gmsh.finalize()
        return Mesh(path, comm=comm)


def gross_pitaevskii(mesh: Any) -> Problem:
    """A condensate released off-centre in a harmonic trap."""
    x = SpatialCoordinate(mesh)
    shifted = dot(x, x) - 2 * x[0] + 1
    u = Function(VectorFunctionSpace(mesh, "CG", 2, dim=2))
    u.interpolate(as_vector([2 * exp(-shifted / 2), 0]))

    def hamiltonian(u: Any, linear: bool = False) -> Any:
        density = inner(u, u)
        return (
            (inner(grad(u), grad(u)) + dot(x, x) * density + (0 if linear else density**2)) / 4 * dx
        )

    problem = Problem(u, hamiltonian, dirichlet=True)
    problem.bcs[0].apply(u)
    return problem


def _kdv_energy(u: Any, linear: bool = False) -> Any:
    return (inner(grad(u), grad(u)) / 2 - (0 if linear else u**3 / 3)) * dx


def _smoothed(problem: Problem, dt: float) -> Problem:
    """Without the fast modes that interpolation leaves, whose phase no step would resolve.

    The data become a mean over short steps, which removes frequencies above 2/dt. Its weights are
    binomial, and sharpened so that slow modes change only by O(dt⁴).
    """
    first, *weights = np.convolve([math.comb(16, n) / 2**16 for n in range(17)], [-2, 5, -2])
    stepper = TimeStepper(problem.system(), AVF(), Constant(0), dt)
    mean = first * problem.u.dat.data_ro
    for weight in weights:
        stepper.advance()
        mean += weight * problem.u.dat.data_ro
    problem.u.dat.data[:] = mean
    return problem


def zakharov_kuznetsov(cells: int, comm: Any = COMM_WORLD) -> Problem:
    """A smooth periodic pulse, which steepens and sheds waves."""
    mesh = PeriodicSquareMesh(cells, cells, 32, comm=comm)
    x, y = 2 * pi / 32 * SpatialCoordinate(mesh)
    pulse = Function(FunctionSpace(mesh, "CG", 2)).interpolate(
        1.2 * exp(-4 * (2 + cos(x) + cos(y)))
    )
    return _smoothed(Problem(pulse, _kdv_energy), 0.05)


def quartic_wave(mesh: Any) -> Problem:
    """uₜₜ = Δu − u − u³ from an off-centre hump, with ∂u/∂n = 0 on the wall."""
    x, y = SpatialCoordinate(mesh)
    z = Function(VectorFunctionSpace(mesh, "CG", 2, dim=2))
    z.interpolate(as_vector([2 * exp(-((x - 1) ** 2 + y**2) / 2), 0]))

    def hamiltonian(z: Any, linear: bool = False) -> Any:
        u, p = z[0], z[1]
        return ((p**2 + inner(grad(u), grad(u)) + u**2) / 2 + (0 if linear else u**4 / 4)) * dx

    return _smoothed(Problem(z, hamiltonian), 0.05)


def kdv_soliton(cells: int) -> Problem:
    """The soliton of speed 1."""
    mesh = PeriodicIntervalMesh(cells, 40)
    (x,) = SpatialCoordinate(mesh)
    soliton = 1.5 / cosh((x - 20) / 2) ** 2
    u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(soliton)
    return _smoothed(Problem(u, _kdv_energy), 0.02)


def two_solitons(x: Any, t: Any) -> Any:
    """Henning and Wärnegård's solution of iψₜ = −ψₓₓ − 2|ψ|²ψ, whose period is π/2."""
    slow, fast = 8 * (9 * exp(-4 * x) + 16 * exp(4 * x)), 32 * (4 * exp(-2 * x) + 9 * exp(2 * x))
    below = 4 * exp(-6 * x) + 16 * exp(6 * x) + 81 * exp(-2 * x) + 64 * exp(2 * x)
    turns = [as_vector([cos(rate * t), sin(rate * t)]) for rate in (4, 16)]
    return (slow * turns[0] - fast * turns[1]) / (below - 128 * cos(12 * t))


@dataclass(frozen=True)
class Case:
    """A problem, and the errors at which methods are compared on it."""

    title: str
    build: Callable[[], Problem]
    build_small: Callable[[], Problem]  # the same kernels, to compile before the clock starts
    end: float
    errors: tuple[float, float]
    reference_steps: int  # of order 8
    # For each error, the orders that come near the best, with a first guess of their steps. Order 1
    # stands for PAVF.
    steps: tuple[dict[int, int], dict[int, int]]


def on_a_disc(problem: Callable[[Any], Problem], spacing: float) -> Callable[[], Problem]:
    return lambda: problem(disc(6, spacing))


CASES = {
    "A": Case(
        "Gross-Pitaevskii",
        on_a_disc(gross_pitaevskii, 0.188),
        on_a_disc(gross_pitaevskii, 2),
        2.0,
        (1e-3, 1e-5),
        100,
        ({1: 292, 2: 288, 4: 32, 6: 15}, {4: 107, 6: 37}),
    ),
    "B": Case(
        "Zakharov-Kuznetsov",
        lambda: zakharov_kuznetsov(64),
        lambda: zakharov_kuznetsov(4),
        6.0,
        (1e-3, 1e-5),
        80,
        ({1: 60, 2: 60, 4: 9}, {4: 46, 6: 21}),
    ),
    "C": Case(
        "KdV",
        lambda: kdv_soliton(200),
        lambda: kdv_soliton(8),
        20.0,
        (1e-4, 1e-7),
        1000,
        ({1: 750, 2: 1360, 4: 66, 6: 30}, {4: 420, 6: 180, 8: 120}),
    ),
    "D": Case(
        "φ⁴ wave",
        on_a_disc(quartic_wave, 0.188),
        on_a_disc(quartic_wave, 2),
        10.0,
        (1e-3, 1e-5),
        80,
        ({1: 800, 2: 800, 4: 63, 6: 24}, {4: 210, 6: 56}),
    ),
}
