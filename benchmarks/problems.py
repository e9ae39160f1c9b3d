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


def box(*cells: int, comm: Any = COMM_WORLD) -> Any:
    """A square or a cube of side 12, about the origin."""
    mesh = (SquareMesh if len(cells) == 2 else CubeMesh)(*cells, 12, comm=comm)
    mesh.coordinates.dat.data[:] -= 6
    return mesh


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


def smoothed(problem: Any, dt: float) -> Any:
    """Without the fast modes that interpolation leaves, whose phase no step would resolve.

    The data become a mean over short steps, which removes frequencies above 2/dt. Its weights are
    binomial, and sharpened so that slow modes change only by O(dt⁴).
    """
    first, *weights = np.convolve(
        [math.comb(16, n) / 2**16 for n in range(17)], [-2, 5, -2]
    ).tolist()
    stepper = TimeStepper(problem.system(), AVF(), Constant(0), dt)
    mean = Function(problem.u.function_space()).assign(first * problem.u)
    for weight in weights:
        stepper.advance()
        mean += weight * problem.u
    problem.u.assign(mean)
    return problem


def zakharov_kuznetsov(cells: int, comm: Any = COMM_WORLD) -> Problem:
    """A smooth periodic pulse, which steepens and sheds waves."""
    mesh = PeriodicSquareMesh(cells, cells, 32, comm=comm)
    x, y = 2 * pi / 32 * SpatialCoordinate(mesh)
    pulse = Function(FunctionSpace(mesh, "CG", 2)).interpolate(
        1.2 * exp(-4 * (2 + cos(x) + cos(y)))
    )
    return smoothed(Problem(pulse, _kdv_energy), 0.05)


def quartic_wave(mesh: Any) -> Problem:
    """uₜₜ = Δu − u − u³ from an off-centre hump, with ∂u/∂n = 0 on the wall."""
    x, y = SpatialCoordinate(mesh)
    z = Function(VectorFunctionSpace(mesh, "CG", 2, dim=2))
    z.interpolate(as_vector([2 * exp(-((x - 1) ** 2 + y**2) / 2), 0]))

    def hamiltonian(z: Any, linear: bool = False) -> Any:
        u, p = z[0], z[1]
        return ((p**2 + inner(grad(u), grad(u)) + u**2) / 2 + (0 if linear else u**4 / 4)) * dx

    return smoothed(Problem(z, hamiltonian), 0.05)


def kdv_soliton(cells: int) -> Problem:
    """The soliton of speed 1."""
    mesh = PeriodicIntervalMesh(cells, 40)
    (x,) = SpatialCoordinate(mesh)
    soliton = 1.5 / cosh((x - 20) / 2) ** 2
    u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(soliton)
    return smoothed(Problem(u, _kdv_energy), 0.02)


def two_solitons(x: Any, t: Any) -> Any:
    """Henning and Wärnegård's solution of iψₜ = −ψₓₓ − 2|ψ|²ψ, whose period is π/2."""
    slow, fast = 8 * (9 * exp(-4 * x) + 16 * exp(4 * x)), 32 * (4 * exp(-2 * x) + 9 * exp(2 * x))
    below = 4 * exp(-6 * x) + 16 * exp(6 * x) + 81 * exp(-2 * x) + 64 * exp(2 * x)
    turns = [as_vector([cos(rate * t), sin(rate * t)]) for rate in (4, 16)]
    return (slow * turns[0] - fast * turns[1]) / (below - 128 * cos(12 * t))
