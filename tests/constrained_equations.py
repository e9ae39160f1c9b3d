"""Equations with Lagrange multipliers, or with u in the mass form."""

from dataclasses import dataclass

import numpy as np
from equations import Case
from firedrake import *

from firedrake_pavf import HamiltonianSystem

GRAVITY = 13.7503716373295  # which gives the period 2


@dataclass
class Flow(Case):
    """`exact` gives the velocity and the pressure."""

    def errors(self, time):
        exact, (u, p) = self.exact(Constant(time)), split(self.u)
        mean = assemble(exact[1] * dx(degree=6)) / assemble(
            1 * dx(self.u.function_space().mesh().unique())
        )
        parts = u - exact[0], p - exact[1] + Constant(mean)
        return np.array([sqrt(assemble(inner(x, x) * dx(degree=8))) for x in parts])

    def divergence(self):
        """The largest entry, against the pressure's basis."""
        q = TestFunctions(self.u.function_space())[1]
        with assemble(div(split(self.u)[0]) * q * dx).dat.vec_ro as vector:
            return vector.norm(PETSc.NormType.INFINITY)


def taylor_hood(mesh):
    return VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)


def divergence_free(mesh):
    return FunctionSpace(mesh, "BDM", 2) * FunctionSpace(mesh, "DG", 1)


def advection(u, mu, v, between_cells):
    """Skew in μ and v."""

    def half(a, b):
        form = dot(dot(grad(a), u), b) * dx
        n = FacetNormal(form.ufl_domain())
        return form - dot(u, n)("+") * dot(jump(a), avg(b)) * dS if between_cells else form

    return 0.5 * half(v, mu) - 0.5 * half(mu, v)


def viscosity(mu, v, between_cells):
    form = inner(grad(mu), grad(v)) * dx
    if not between_cells:
        return form
    n, h = FacetNormal(form.ufl_domain()), CellDiameter(form.ufl_domain())
    a, b = (2 * avg(outer(x, n)) for x in (mu, v))
    return (
        form + (30 / avg(h) * inner(a, b) - inner(avg(grad(mu)), b) - inner(a, avg(grad(v)))) * dS
    )


def navier_stokes(z, nu=0.0, density=1.0, **more):
    W, u, density = z.function_space(), split(z)[0], Constant(density)
    (mu, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    jumps = W[0].ufl_element().sobolev_space.name != "H1"
    return HamiltonianSystem(
        density * inner(u, u) / 2 * dx,
        z,
        density * advection(u, mu, v, jumps) + (p * div(v) - q * div(mu)) * dx,
        mass=density * inner(mu, v) * dx,
        dissipation=Constant(nu) * density * viscosity(mu, v, jumps) if nu else None,
        multipliers=[1],
        **more,
    )


def taylor_green(mesh=None, spaces=taylor_hood, cells=8, nu=0.05, walls=False):
    """Vortices that drift. With `walls`, in a square on whose boundary the data move."""
    if mesh is None:
        mesh = SquareMesh(cells, cells, 2) if walls else PeriodicSquareMesh(cells, cells, 2 * pi)
    z, t, drift = Function(spaces(mesh)), Constant(0), Constant([1, 0.5])

    def exact(time):
        (x, y), decay = SpatialCoordinate(mesh) - drift * time, exp(-2 * Constant(nu) * time)
        velocity = drift + as_vector([sin(x) * cos(y), -cos(x) * sin(y)]) * decay
        return velocity, (cos(2 * x) + cos(2 * y)) / 4 * decay**2

    z.sub(0).interpolate(exact(t)[0])
    bcs = DirichletBC(z.function_space().sub(0), exact(t)[0], "on_boundary") if walls else None
    return Flow(navier_stokes(z, nu, bcs=bcs), exact, t)


def channel(mesh=None, speed=1.0, density=1.0):
    """From rest, with an inflow that moves and an outlet."""
    mesh = mesh or RectangleMesh(8, 4, 2, 1)
    z, t, (_, y), speed = (
        Function(taylor_hood(mesh)),
        Constant(0),
        SpatialCoordinate(mesh),
        Constant(speed),
    )
    inflow = as_vector(
        [
            4 * speed * y * (1 - y) * sin(speed * t) ** 2,
            speed * sin(pi * y) * sin(speed * t) ** 3 / 4,
        ]
    )
    V = z.function_space().sub(0)
    bcs = [DirichletBC(V, inflow, 1), DirichletBC(V, 0, (3, 4))]
    return Flow(navier_stokes(z, 0.02 * float(speed), density, bcs=bcs), None, t)


def pendulum(mesh=None, damping=0.0, power=2):
    """Released from the horizontal, on the curve x^power + y^power = 1."""
    mesh = mesh or UnitIntervalMesh(1)
    V = VectorFunctionSpace(mesh, "DG", 0, dim=2)
    z = Function(W := V * V * FunctionSpace(mesh, "DG", 0))
    (q, p, _), (mu_q, mu_p, lam), (v_q, v_p, rho) = split(z), TrialFunctions(W), TestFunctions(W)
    G = q if power == 2 else as_vector([x ** (power - 1) for x in q])
    operator = dot(mu_p, v_q) - dot(mu_q, v_p) + rho * dot(G, mu_p) - lam * dot(G, v_p)
    z.sub(0).assign(Constant([1, 0]))
    H = (dot(p, p) / 2 + Constant(GRAVITY) * q[1]) * dx
    dissipation = Constant(damping) * dot(mu_p, v_p) * dx if damping else None
    return Case(HamiltonianSystem(H, z, operator * dx, dissipation=dissipation, multipliers=[2]))


def rubber(mesh=None):
    """An incompressible square that spins and is stretched."""
    mesh = mesh or UnitSquareMesh(2, 2)
    V, X = VectorFunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    z = Function(W := V * V * FunctionSpace(mesh, "CG", 1))
    (u, p, _), (mu_u, mu_p, lam), (v_u, v_p, rho) = split(z), TrialFunctions(W), TestFunctions(W)
    F = Identity(2) + grad(u)
    operator = dot(mu_p, v_u) - dot(mu_u, v_p) + inner(cofac(F), lam * grad(v_p) - rho * grad(mu_p))
    x, y = X - Constant([0.5, 0.5])
    z.sub(1).interpolate(as_vector([-y + x / 2, x - y / 2]))
    H = (dot(p, p) + inner(F, F)) / 2 * dx
    return Case(HamiltonianSystem(H, z, operator * dx, multipliers=[2]))


def ground_state(mesh=None, interaction=0.0):
    """The gradient flow of a trapped condensate at fixed ∫u²."""
    mesh = mesh or IntervalMesh(24, -6, 6)
    W = FunctionSpace(mesh, "CG", 3) * FunctionSpace(mesh, "R", 0)
    z, (x,) = Function(W), SpatialCoordinate(mesh)
    (u, _), (mu, lam), (v, rho) = split(z), TrialFunctions(W), TestFunctions(W)
    z.sub(0).interpolate(exp(-((x - 0.5) ** 2) / 2))
    H = (u.dx(0) ** 2 + x**2 * u**2 + Constant(interaction) * u**4) / 2 * dx
    dissipation = (mu - lam * u) * (v - rho * u) * dx
    return Case(HamiltonianSystem(H, z, dissipation=dissipation, multipliers=[1]))


def serre_green_naghdi(mesh=None, cells=40):
    """A solitary wave of height 0.4 on depth 1, with the velocity as the unknown."""
    mesh = mesh or PeriodicIntervalMesh(cells, 60)
    V, (x,) = FunctionSpace(mesh, "CG", 4), SpatialCoordinate(mesh)
    z = Function(W := V * V)
    (h, u), (mu_h, mu_u), (v_h, v_u) = split(z), TrialFunctions(W), TestFunctions(W)

    def exact(time):
        speed, wave = sqrt(1.4), 0.4 / cosh(sqrt(0.3 / 1.4) * (x - 28 - sqrt(1.4) * time)) ** 2
        return as_vector([1 + wave, speed * wave / (1 + wave)])

    def kinetic(a, b):
        return h * a * b + h**3 * a.dx(0) * b.dx(0) / 3

    def half(m_h, m_u, w_h, w_u):
        return h * m_u * w_h.dx(0) + h**3 * u.dx(0).dx(0) * m_u.dx(0) * w_u / 3

    for field, value in zip(z.subfunctions, exact(Constant(0)), strict=True):
        field.interpolate(value)
    operator = (half(mu_h, mu_u, v_h, v_u) - half(v_h, v_u, mu_h, mu_u)) * dx(degree=10)
    mass = (mu_h * v_h + kinetic(mu_u, v_u)) * dx(degree=10)
    H = (kinetic(u, u) + h**2) / 2 * dx(degree=10)
    return Case(HamiltonianSystem(H, z, operator, mass=mass), exact)
