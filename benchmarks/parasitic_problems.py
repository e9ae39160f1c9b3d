"""Runs that the bare scheme loses to a parasitic mode. The tests use them too."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from firedrake import *

from firedrake_pavf import HamiltonianSystem

LUMPED = dx(scheme="KMV", degree=1)


def _canonical(H: Any, u: Function, measure: Any) -> HamiltonianSystem:
    mu, v = TrialFunction(u.function_space()), TestFunction(u.function_space())
    operator = -inner(perp(mu), v) * measure
    return HamiltonianSystem(H, u, operator, mass=inner(mu, v) * measure)


def defocusing_nls(power: int, strength: float) -> HamiltonianSystem:
    """iψₜ + ψₓₓ − strength |ψ|^(power − 2) ψ = 0."""
    mesh = PeriodicIntervalMesh(32, 2 * pi)
    (x,) = SpatialCoordinate(mesh)
    u = Function(VectorFunctionSpace(mesh, "CG", 1, dim=2))
    u.interpolate(as_vector([1 + 0.05 * cos(x), 0.01 * sin(2 * x)]))
    density = inner(grad(u), grad(u)) / 2 + strength / power * inner(u, u) ** (power // 2)
    return _canonical(density * LUMPED, u, LUMPED)


def klein_gordon() -> HamiltonianSystem:
    """uₜₜ = uₓₓ − u − u³."""
    mesh = PeriodicIntervalMesh(48, 2 * pi)
    (x,) = SpatialCoordinate(mesh)
    z = Function(VectorFunctionSpace(mesh, "CG", 1, dim=2))
    u, p = z.interpolate(as_vector([2 + 0.5 * cos(x), 0]))
    return _canonical(((p**2 + u.dx(0) ** 2 + u**2) / 2 + u**4 / 4) * LUMPED, z, LUMPED)


def mkdv() -> HamiltonianSystem:
    """The soliton of uₜ + uₓₓₓ + (u³)ₓ = 0."""
    mesh = PeriodicIntervalMesh(128, 40)
    (x,) = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    u, mu, v = Function(V).interpolate(sqrt(2) / cosh(x - 20)), TrialFunction(V), TestFunction(V)
    H = (u.dx(0) ** 2 / 2 - u**4 / 4) * LUMPED
    return HamiltonianSystem(H, u, mu.dx(0) * v * dx, mass=mu * v * LUMPED)


def nls_on(mesh: Any, power: int = 4, roughness: float = 0) -> HamiltonianSystem:
    """Defocusing NLS on P2, with white noise of this amplitude added to the initial data."""
    V = VectorFunctionSpace(mesh, "CG", 2)
    x, y = SpatialCoordinate(mesh)
    u = Function(V).interpolate(as_vector([1 + 0.05 * cos(x), 0.01 * cos(2 * y)]))
    u += RandomGenerator(PCG64(seed=1)).uniform(V, -roughness, roughness)
    density = inner(grad(u), grad(u)) / 2 + 2 / power * inner(u, u) ** (power // 2)
    return _canonical(density * dx, u, dx)


def _focusing_nls(mesh: Any, profile: Any) -> HamiltonianSystem:
    """iψₜ + Δψ + 2|ψ|²ψ = 0 on P2."""
    u = Function(VectorFunctionSpace(mesh, "CG", 2, dim=2)).interpolate(as_vector([profile, 0]))
    return _canonical((inner(grad(u), grad(u)) - inner(u, u) ** 2) / 2 * dx, u, dx)


def nls_soliton() -> HamiltonianSystem:
    mesh = IntervalMesh(600, -15, 15)
    return _focusing_nls(mesh, 1 / cosh(SpatialCoordinate(mesh)[0]))


def focusing_nls_on(disc: Any, radius: float) -> HamiltonianSystem:
    """A nearly uniform state, which is stable on a disc of radius below 0.9."""
    x = SpatialCoordinate(disc)
    return _focusing_nls(disc, 1 + 0.05 * x[0] * (1 - dot(x, x) / (3 * radius**2)))


@dataclass(frozen=True)
class LostRun:
    build: Callable[[], HamiltonianSystem]
    theta: float
    dt: float


LOST_RUNS = {
    "cubic NLS, θ = 1": LostRun(lambda: defocusing_nls(4, 2), 1, 0.01),
    "quintic NLS, θ = 1": LostRun(lambda: defocusing_nls(6, 1), 1, 0.005),
    "quintic NLS, θ = ½": LostRun(lambda: defocusing_nls(6, 1), 0.5, 0.005),
    "Klein-Gordon, θ = 1": LostRun(klein_gordon, 1, 0.02),
    "mKdV, θ = ½": LostRun(mkdv, 0.5, 0.05),
    # The mesh is fine enough for stiff modes to merge with the parasitic one.
    "NLS soliton, θ = ½": LostRun(nls_soliton, 0.5, 0.01),
}
