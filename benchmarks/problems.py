"""The benchmark problems, written once for both libraries."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firedrake import *


@dataclass(frozen=True)
class Problem:
    """uₜ = 𝒟 δH/δu, with 𝒟 = ∂ₓ for a scalar u and 𝒟(a, b) = (b, −a) for two components."""

    u: Function
    hamiltonian: Callable[[Any], Any]
    dirichlet: bool = False

    @property
    def canonical(self) -> bool:
        return bool(self.u.ufl_shape)

    @property
    def bcs(self) -> list[DirichletBC]:
        return [DirichletBC(self.u.function_space(), 0, "on_boundary")] if self.dirichlet else []


def disc(radius: float, spacing: float) -> Any:
    """An unstructured Gmsh mesh of a disc."""
    import gmsh

    with tempfile.TemporaryDirectory() as folder:
        path = COMM_WORLD.bcast(str(Path(folder) / "disc.msh"))
        if COMM_WORLD.rank == 0:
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
        return Mesh(path)


def gross_pitaevskii(mesh: Any) -> Problem:
    """A condensate released off-centre in a harmonic trap."""
    x = SpatialCoordinate(mesh)
    shifted = dot(x, x) - 2 * x[0] + 1
    u = Function(VectorFunctionSpace(mesh, "CG", 2, dim=2))
    u.interpolate(as_vector([2 * exp(-shifted / 2), 0]))

    def hamiltonian(u: Any) -> Any:
        density = inner(u, u)
        return (inner(grad(u), grad(u)) + dot(x, x) * density + density**2) / 4 * dx

    problem = Problem(u, hamiltonian, dirichlet=True)
    problem.bcs[0].apply(u)
    return problem


def _kdv_energy(u: Any) -> Any:
    return (inner(grad(u), grad(u)) / 2 - u**3 / 3) * dx


def _smoothed(u: Function, spacing: float) -> Function:
    """Without the mesh-scale modes that interpolation leaves, whose phase no dt would resolve.

    Each pass takes away the fourth power of a high-pass filter, and so leaves smooth modes alone.
    """
    V = u.function_space()
    trial, v, rough, smooth = TrialFunction(V), TestFunction(V), Function(V), Function(V)
    matrix = (inner(trial, v) + Constant(spacing**2 / 8) * inner(grad(trial), grad(v))) * dx
    problem = LinearVariationalProblem(matrix, inner(rough, v) * dx, smooth, constant_jacobian=True)
    solver = LinearVariationalSolver(problem)
    for _ in range(12):
        rough.assign(u)
        for _ in range(4):
            solver.solve()
            rough -= smooth
        u -= rough
    return u


def zakharov_kuznetsov(cells: int) -> Problem:
    """A smooth periodic pulse, which steepens and sheds waves."""
    mesh = PeriodicSquareMesh(cells, cells, 32)
    x, y = 2 * pi / 32 * SpatialCoordinate(mesh)
    pulse = Function(FunctionSpace(mesh, "CG", 2)).interpolate(1.5 * exp(-5 * (2 + cos(x) + cos(y))))
    return Problem(_smoothed(pulse, 32 / cells), _kdv_energy)


def quartic_wave(mesh: Any) -> Problem:
    """uₜₜ = Δu − u − u³ from an off-centre hump, with ∂u/∂n = 0 on the wall."""
    x, y = SpatialCoordinate(mesh)
    z = Function(VectorFunctionSpace(mesh, "CG", 2, dim=2))
    z.interpolate(as_vector([3 * exp(-((x - 1) ** 2) - y**2), 0]))

    def hamiltonian(z: Any) -> Any:
        u, p = z[0], z[1]
        return ((p**2 + inner(grad(u), grad(u)) + u**2) / 2 + u**4 / 4) * dx

    return Problem(_smoothed(z, 0.2), hamiltonian)


def kdv_soliton(cells: int) -> Problem:
    """The soliton of speed 1."""
    mesh = PeriodicIntervalMesh(cells, 40)
    (x,) = SpatialCoordinate(mesh)
    soliton = 1.5 / cosh((x - 20) / 2) ** 2
    u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(soliton)
    return Problem(_smoothed(u, 40 / cells), _kdv_energy)


@dataclass(frozen=True)
class Case:
    """A problem, and the errors at which methods are compared on it."""

    title: str
    build: Callable[[], Problem]
    build_small: Callable[[], Problem]  # the same kernels, to compile before the clock starts
    end: float
    errors: tuple[float, float]
    reference_steps: int  # of order 8


def on_a_disc(problem: Callable[[Any], Problem], spacing: float) -> Callable[[], Problem]:
    return lambda: problem(disc(6, spacing))


CASES = {
    "A": Case(
        "Gross-Pitaevskii",
        on_a_disc(gross_pitaevskii, 0.188),
        on_a_disc(gross_pitaevskii, 2),
        2.0,
        (1e-3, 1e-5),
        150,
    ),
    "B": Case(
        "Zakharov-Kuznetsov",
        lambda: zakharov_kuznetsov(64),
        lambda: zakharov_kuznetsov(4),
        4.0,
        (1e-3, 1e-5),
        100,
    ),
    "C": Case("KdV", lambda: kdv_soliton(200), lambda: kdv_soliton(8), 20.0, (1e-4, 1e-7), 2000),
    "D": Case(
        "φ⁴ wave",
        on_a_disc(quartic_wave, 0.188),
        on_a_disc(quartic_wave, 2),
        10.0,
        (1e-3, 1e-5),
        120,
    ),
}
