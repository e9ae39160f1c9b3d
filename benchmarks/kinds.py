"""One equation of each further kind: linear, fluid, solid and dissipative."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from firedrake import *

# isort: split
from irksome import Dt

from benchmarks.problems import smoothed
from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper, read_mesh


class WeakForm(NamedTuple):
    """An equation as a user of Irksome would write it."""

    F: Any
    unknowns: tuple[Function, ...]  # one; or if it is of second order in time, also its rate
    copy_back: Callable[[], Any] = lambda: None  # from those to u
    bcs: Sequence[DirichletBC] = ()
    degree: int = 2  # of H
    aux_indices: list[int] | None = None


@dataclass(frozen=True)
class Equation:
    """`second_order` is the same discretisation in a potential, for Nyström's methods."""

    u: Function
    system_of: Callable[[Function], HamiltonianSystem]
    first_order: Callable[[Function], WeakForm] | None = None
    second_order: Callable[[Function], WeakForm] | None = None

    def system(self) -> HamiltonianSystem:
        return self.system_of(self.u)


def _hump(mesh: Any, width: float = 1) -> Any:
    x, y = SpatialCoordinate(mesh)
    return exp(-((x - 1) ** 2 + y**2) / (2 * width**2))


def _walls(z: Function, field: int = 0) -> list[DirichletBC]:
    return [DirichletBC(z.function_space().sub(field), 0, "on_boundary")]


def _linear_wave(V: Any, d: Callable[[Any], Any], weight: Any, potential: Any) -> Equation:
    """weight uₜ = d* p and pₜ = −d u, from rest. At first p = −d `potential`."""
    Q, z = FunctionSpace(V.mesh(), "DG", 1), Function(V * FunctionSpace(V.mesh(), "DG", 1))
    wall = DirichletBC(V, Constant([0, 0]), "on_boundary")
    z.sub(1).interpolate(-d(project(potential, V, bcs=wall)))

    def skew(trial: Any, test: Any) -> Any:
        (u, p), (v, w) = split(trial), split(test)
        return (p * d(v) - d(u) * w) * dx

    def mass(trial: Any, test: Any, of: Callable[[Any], Any] = lambda x: x) -> Any:
        (u, p), (v, w) = split(trial), split(test)
        return (weight * inner(of(u), v) + of(p) * w) * dx

    def system(z: Function) -> HamiltonianSystem:
        mu, v = TrialFunction(z.function_space()), TestFunction(z.function_space())
        return HamiltonianSystem(0.5 * mass(z, z), z, skew(mu, v), mass=mass(mu, v), bcs=_walls(z))

    def first_order(z: Function) -> WeakForm:
        v = TestFunction(z.function_space())
        return WeakForm(mass(z, v, Dt) - skew(z, v), (z,), bcs=_walls(z))

    def second_order(z: Function) -> WeakForm:
        a, rate, v = Function(V), Function(V).assign(z.sub(0)), TestFunction(V)
        # Any potential of p will do. The penalty finds one to round-off in a few rounds.
        least = (1e-4 * inner(TrialFunction(V), v) + d(TrialFunction(V)) * d(v)) * dx
        solver = LinearSolver(assemble(least, bcs=wall), solver_parameters={"pc_type": "lu"})
        for _ in range(5):
            solver.solve(change := Function(V), assemble(-(z.sub(1) + d(a)) * d(v) * dx, bcs=wall))
            a += change

        def copy_back() -> None:
            z.sub(0).assign(rate)
            z.sub(1).assign(Function(Q).interpolate(-d(a)))

        F = (weight * inner(Dt(a, 2), v) + d(a) * d(v)) * dx
        return WeakForm(F, (a, rate), copy_back, [wall])

    return smoothed(Equation(z, system, first_order, second_order), 0.15)


def sound(mesh: Any) -> Equation:
    """A pulse of pressure in a closed room."""
    return _linear_wave(FunctionSpace(mesh, "RT", 2), div, 1, grad(_hump(mesh)))


def maxwell(mesh: Any) -> Equation:
    """A pulse of the magnetic field meets a lens, within a perfect conductor."""
    x, y = SpatialCoordinate(mesh)
    lens = 1 + exp(-((x + 2) ** 2 + y**2) / 2)
    permittivity = Function(FunctionSpace(mesh, "CG", 1)).interpolate(lens)
    V = FunctionSpace(mesh, "N1curl", 2)
    return _linear_wave(V, curl, permittivity, perp(grad(_hump(mesh))))


def shallow_water(mesh: Any) -> Equation:
    """A mound of water collapses in a rotating basin, with g = f = 1."""
    V, Q = FunctionSpace(mesh, "RT", 2), FunctionSpace(mesh, "DG", 1)
    z, n, cells, edges = Function(V * Q), FacetNormal(mesh), dx(degree=5), dS(degree=5)
    z.sub(1).project(1 + 0.2 * _hump(mesh))

    def vorticity_term(u: Any, h: Any, flux: Any, v: Any) -> Any:
        turning = dot(v, perp(flux)) / h
        return (curl(u) + 1) * turning * cells - 2 * avg(dot(u, perp(n))) * avg(turning) * edges

    def system(z: Function) -> HamiltonianSystem:
        (u, h), (flux, head), (v, w) = split(z), TrialFunctions(V * Q), TestFunctions(V * Q)
        operator = (head * div(v) - div(flux) * w) * cells - vorticity_term(u, h, flux, v)
        return HamiltonianSystem((h * inner(u, u) + h**2) / 2 * cells, z, operator, bcs=_walls(z))

    def first_order(z: Function) -> WeakForm:
        y = Function(V * Q * V)
        for i in range(2):
            y.sub(i).assign(z.sub(i))
        (u, h, flux), (v, w, r) = split(y), TestFunctions(y.function_space())
        F = (inner(Dt(u), v) - (inner(u, u) / 2 + h) * div(v) + (Dt(h) + div(flux)) * w) * cells
        F += inner(flux - h * u, r) * cells + vorticity_term(u, h, flux, v)

        def copy_back() -> None:
            for i in range(2):
                z.sub(i).assign(y.sub(i))

        return WeakForm(F, (y,), copy_back, _walls(y) + _walls(y, 2), 3, [2])

    return smoothed(Equation(z, system, first_order), 0.05)


def euler(mesh: Any) -> Equation:
    """Two vortices turn about each other. The fields are the vorticity and the stream function."""
    V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    z = Function(V * V)
    z.sub(0).interpolate(sum(2 * exp(-((x - a) ** 2 + y**2)) for a in (-1.5, 1.5)))

    def advection(omega: Any, psi: Any, v: Any) -> Any:
        return omega * (psi.dx(1) * v.dx(0) - psi.dx(0) * v.dx(1)) * dx

    def system(z: Function) -> HamiltonianSystem:
        (omega, psi), (mu, _), (v, _) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
        H = (omega * psi - inner(grad(psi), grad(psi)) / 2) * dx
        return HamiltonianSystem(H, z, advection(omega, mu, v), bcs=_walls(z, 1), algebraic=[1])

    def first_order(z: Function) -> WeakForm:
        (omega, psi), (v, w) = split(z), TestFunctions(V * V)
        F = (Dt(omega) * v + inner(grad(psi), grad(w)) - omega * w) * dx - advection(omega, psi, v)
        return WeakForm(F, (z,), bcs=_walls(z, 1), degree=3, aux_indices=[1])

    return Equation(z, system, first_order)


def elasticity(mesh: Any) -> Equation:
    """A free disc of St Venant-Kirchhoff material is let go from a strain of a tenth."""
    V = VectorFunctionSpace(mesh, "CG", 2)
    z = Function(V * V)
    z.sub(0).interpolate(as_vector([0.2 * _hump(mesh, 1.2), 0]))

    def stored(q: Any) -> Any:
        strain = sym(grad(q)) + dot(grad(q).T, grad(q)) / 2
        return (tr(strain) ** 2 / 2 + inner(strain, strain)) * dx

    def system(z: Function) -> HamiltonianSystem:
        (q, p), (a, b), (v, w) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
        operator = (inner(b, v) - inner(a, w)) * dx
        return HamiltonianSystem(inner(p, p) / 2 * dx + stored(q), z, operator)

    def first_order(z: Function) -> WeakForm:
        (q, p), (v, w), some = split(z), TestFunctions(V * V), Function(V)
        force = replace(derivative(stored(some), some), {some: q, TestFunction(V): w})
        return WeakForm((inner(Dt(q) - p, v) + inner(Dt(p), w)) * dx + force, (z,), degree=4)

    return smoothed(Equation(z, system, first_order), 0.05)


def cahn_hilliard(mesh: Any) -> Equation:
    """A smooth mixture separates."""
    return smoothed(unsmoothed_cahn_hilliard(mesh), 0.002)


def unsmoothed_cahn_hilliard(mesh: Any) -> Equation:
    V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    c = Function(V).interpolate((0.3 * cos(2 * x) + 0.2 * cos(1.5 * y)) * _hump(mesh, 1.5))

    def system(c: Function) -> HamiltonianSystem:
        H = ((c**2 - 1) ** 2 / 4 + 0.05 * inner(grad(c), grad(c))) * dx
        mobility = inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
        return HamiltonianSystem(H, c, dissipation=mobility)

    def first_order(u: Function) -> WeakForm:
        z = Function(V * V)
        z.sub(0).assign(u)
        (c, mu), (v, w) = split(z), TestFunctions(V * V)
        F = (Dt(c) * v + inner(grad(mu), grad(v))) * dx
        F += ((mu - c**3 + c) * w - 0.1 * inner(grad(c), grad(w))) * dx
        return WeakForm(F, (z,), lambda: u.assign(z.sub(0)), degree=4, aux_indices=[1])

    return Equation(c, system, first_order)


def cylinder(spin_up: float) -> Equation:
    """That of the demo, with its inflow held at the peak for so long beforehand."""
    mesh = read_mesh(Path(__file__).parent.parent / "demos" / "meshes" / "cylinder.msh")
    z = Function(W := VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1))
    n, y, nu = FacetNormal(mesh), SpatialCoordinate(mesh)[1], Constant(1e-3)
    inflow = Function(W[0].collapse()).interpolate(as_vector([6 * y * (0.41 - y) / 0.41**2, 0]))
    bcs = [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (3, 4))]

    def skew(u: Any, trial: Any, test: Any) -> Any:
        (mu, p), (v, q) = split(trial), split(test)
        advection = (dot(dot(grad(v), u), mu) - dot(dot(grad(mu), u), v)) / 2
        return (advection + p * div(v) - q * div(mu)) * dx(degree=5)

    def losses(u: Any, trial: Any, test: Any) -> Any:
        mu, v = split(trial)[0], split(test)[0]
        outflow = max_value(dot(u, n), 0) * dot(mu, v) / 2 * ds(2, degree=6)
        return nu * inner(grad(mu), grad(v)) * dx(degree=4) + outflow

    def system(z: Function) -> HamiltonianSystem:
        u, arguments = split(z)[0], (TrialFunction(W), TestFunction(W))
        forms = {"dissipation": losses(u, *arguments), "bcs": bcs, "multipliers": [1]}
        return HamiltonianSystem(dot(u, u) / 2 * dx, z, skew(u, *arguments), **forms)

    def first_order(z: Function) -> WeakForm:
        u, test = split(z)[0], TestFunction(W)
        F = dot(Dt(u), split(test)[0]) * dx - skew(u, z, test) + losses(u, z, test)
        return WeakForm(F, (z,), bcs=bcs, degree=3)

    z.sub(0).assign(inflow)
    with warnings.catch_warnings(action="ignore"):  # That flow runs through the cylinder.
        stepper = TimeStepper(system(z), AVF(), Constant(0), 0.002, restore_invariant=True)
        stepper.run(min(spin_up, 0.04))
        stepper.dt.assign(0.02)
        stepper.run(spin_up)
    return Equation(z, system, first_order)
