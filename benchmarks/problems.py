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


def zakharov_kuznetsov(cells: int) -> Problem:
    """A pulse close to the travelling wave of speed 1."""
    mesh = PeriodicSquareMesh(cells, cells, 32)
    x, y = SpatialCoordinate(mesh)
    pulse = 2.4 / cosh(sqrt((x - 16) ** 2 + (y - 16) ** 2) / 1.8) ** 2
    return Problem(Function(FunctionSpace(mesh, "CG", 2)).interpolate(pulse), _kdv_energy)


def kdv_soliton(cells: int) -> Problem:
    """The soliton of speed 1."""
    mesh = PeriodicIntervalMesh(cells, 40)
    (x,) = SpatialCoordinate(mesh)
    soliton = 1.5 / cosh((x - 20) / 2) ** 2
    return Problem(Function(FunctionSpace(mesh, "CG", 2)).interpolate(soliton), _kdv_energy)


@dataclass(frozen=True)
class Case:
    """A problem with the time steps to try. Methods are compared at the error of `steps[-1]`."""

    title: str
    build: Callable[[], Problem]
    build_small: Callable[[], Problem]  # the same kernels, to compile before the clock starts
    end: float
    steps: tuple[int, ...]


def _trap(spacing: float) -> Callable[[], Problem]:
    return lambda: gross_pitaevskii(disc(6, spacing))


CASES = {
    "A": Case("Gross-Pitaevskii", _trap(0.188), _trap(2), 2.0, (48, 100, 200)),
    # Too large to measure errors on, so it is compared per step.
    "A10": Case("Gross-Pitaevskii, fine", _trap(0.0592), _trap(2), 0.3, (30,)),
    "B": Case(
        "Zakharov-Kuznetsov",
        lambda: zakharov_kuznetsov(64),
        lambda: zakharov_kuznetsov(4),
        4.0,
        (48, 100, 200),
    ),
    "C": Case(
        "KdV soliton",
        lambda: kdv_soliton(200),
        lambda: kdv_soliton(8),
        20.0,
        (248, 500, 1000),
    ),
}
