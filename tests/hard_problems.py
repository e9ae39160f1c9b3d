"""Quasilinear equations, and operators that contain u. The multistep scheme suits none of them."""

from equations import Case, canonical, d_dx, set_fields
from firedrake import *

from firedrake_pavf import HamiltonianSystem


def elastic_body(mesh, density, lame, shear, gravity=0, clamped=False):
    """St Venant-Kirchhoff. All bodies share their kernels."""
    V = VectorFunctionSpace(mesh, "CG", 2)
    z = Function(V * V)
    (u, p), (mu, nu), (v, w) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
    density, lame, shear, gravity = map(Constant, (density, lame, shear, gravity))
    F = Identity(2) + grad(u)
    E = (F.T * F - Identity(2)) / 2
    stored = lame / 2 * tr(E) ** 2 + shear * inner(E, E)
    H = (inner(p, p) / (2 * density) + stored + density * gravity * u[1]) * dx(degree=4)
    bcs = [DirichletBC(field, 0, 1) for field in z.function_space()] if clamped else None
    return Case(HamiltonianSystem(H, z, (inner(nu, v) - inner(mu, w)) * dx, bcs=bcs))


def cantilever(gravity=2, mesh=None):
    mesh = mesh or RectangleMesh(10, 1, 0.35, 0.02)
    return elastic_body(mesh, 1000, 2e6, 0.5e6, gravity, clamped=True)


def spinning_bar():
    """Steel, turning about its centre at one radian a second."""
    mesh = RectangleMesh(5, 1, 0.5, 0.05, originX=-0.5, originY=-0.05)
    case = elastic_body(mesh, 7800, 1.2e11, 8e10)
    case.u.sub(1).interpolate(Constant(7800) * perp(SpatialCoordinate(mesh)))
    return case


def nonlinear_string(amplitude=1, cells=64, mesh=None):
    """uₜₜ = (uₓ + uₓ³)ₓ."""
    mesh = mesh or PeriodicIntervalMesh(cells, 2 * pi)
    V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    z = set_fields(Function(V * V), Constant(amplitude) * sin(x), Constant(0))
    u, p = split(z)
    H = (p**2 / 2 + u.dx(0) ** 2 / 2 + u.dx(0) ** 4 / 4) * dx
    return Case(HamiltonianSystem(H, z, canonical(V * V)))


def burgers(cells=128):
    """uₜ + 3uuₓ = 0, with the operator −(u∂ₓ + ∂ₓu). It breaks at t = 10/3."""
    mesh = PeriodicIntervalMesh(cells, 2 * pi)
    V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    u = Function(V).interpolate(1 + 0.1 * sin(x))
    mu, v = TrialFunction(V), TestFunction(V)
    return Case(HamiltonianSystem(u**2 / 2 * dx, u, u * (mu * v.dx(0) - mu.dx(0) * v) * dx))


def zabusky_kruskal():
    mesh = PeriodicIntervalMesh(200, 2)
    V = FunctionSpace(mesh, "CG", 2)
    u = Function(V).interpolate(cos(pi * SpatialCoordinate(mesh)[0]))
    return Case(HamiltonianSystem((0.022**2 * u.dx(0) ** 2 / 2 - u**3 / 6) * dx, u, d_dx(V)))


def loaded_string(load, nonlinearity=0):
    """At rest, under `load(t)` times a shape with mean 1."""
    mesh, t = UnitIntervalMesh(32), Constant(0)
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    z = Function(V * V)
    q, p = split(z)
    density = (p**2 + q.dx(0) ** 2) / 2 + Constant(nonlinearity) * q**4 / 4
    H = (density - load(t) * (1 + cos(pi * x)) * q) * dx(degree=4)
    return Case(HamiltonianSystem(H, z, canonical(V * V)), t=t)
