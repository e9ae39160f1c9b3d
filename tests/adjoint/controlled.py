"""Equations with controls of every kind, and the checks of their derivatives."""

from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pytest
from constrained_equations import advection, taylor_hood
from equations import canonical, coarse_steps
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import set_working_tape

from firedrake_pavf import HamiltonianSystem, TimeStepper

# The directions in which the controls are moved need not meet the Dirichlet data.
careless = [coarse_steps, pytest.mark.filterwarnings("ignore:u does not meet the Dirichlet")]


@contextmanager
def taping():
    continue_annotation()
    try:
        with set_working_tape() as tape:
            yield tape
    finally:
        pause_annotation()


def real(mesh, value):
    return Function(FunctionSpace(mesh, "R", 0), val=value)


@dataclass
class Model:
    """Its controls are moved by `shift` along their `directions`, if they are `chosen`."""

    shift: float = 0.0
    chosen: tuple | None = None
    controls: list = field(default_factory=list)
    directions: list = field(default_factory=list)
    named: dict = field(default_factory=dict)
    dt, unit = 0.05, 1.0

    def on(self, mesh, t=None):
        self.mesh, self.t = mesh, real(mesh, 0.0) if t is None else t
        return SpatialCoordinate(mesh)

    def control(self, name, space, value, direction):
        with stop_annotating():
            control, change = (Function(space, name=name) for _ in range(2))
            for function, expression in (control, value), (change, direction):
                parts = expression if isinstance(expression, list) else [expression]
                for part, own in zip(function.subfunctions, parts, strict=True):
                    part.assign(own) if isinstance(own, int | float) else part.interpolate(own)
            if self.chosen is None or name in self.chosen:
                control.assign(control + self.shift * change)
                self.controls.append(control)
                self.directions.append(change)
        self.named[name] = control
        return control

    def number(self, name, value, direction=0.5):
        return self.control(name, FunctionSpace(self.mesh, "R", 0), value, direction)

    def start(self, space, value, direction):
        self.u = Function(space).assign(self.control("initial", space, value, direction))
        return self.u

    def stepper(self, scheme, **options):
        return TimeStepper(self.system, scheme, self.t, self.dt, **options)

    def misfit(self):
        x = SpatialCoordinate(self.mesh)[0]
        parts = [self.u[i] for i in range(len(self.u))] if self.u.ufl_shape else [self.u]
        return assemble(
            sum((f / Constant(self.unit) - sin(j + x + self.t)) ** 2 for j, f in enumerate(parts))
            * dx(degree=6)
        )


def string(m, lumped=False, damped=True, at_rest=False, unit=1.0, moving=True):
    """A nonlinear string with a shaken end."""
    (x,) = m.on(IntervalMesh(12, 3))
    V, dq = FunctionSpace(m.mesh, "CG", 1), dx(scheme="KMV", degree=1) if lumped else dx
    m.unit = unit
    W, size = V * V, Constant(unit * (not at_rest))
    z = m.start(
        W, [size * sin(x) * (3 - x) / 2, size * x * (3 - x) / 4], [unit * cos(x), unit * x / 3]
    )
    (q, p), (_, mu), (_, v) = split(z), TrialFunctions(W), TestFunctions(W)
    c, g = m.control("H", V, 1.0, cos(2 * x) / 2), m.number("real", 1.0)
    H = (p**2 / 2 + g * q**4 / 4 / Constant(unit) ** 2) * dq + c * q.dx(0) ** 2 / 2 * dx
    more = {}
    if damped:
        more["dissipation"] = m.control("dissipation", V, 0.3, sin(x) / 4) * mu * v * dq
        more["source"] = m.control("source", V, unit * x, unit * cos(x)) * sin(3 * m.t) * v * dq
    a = m.number("data", 0.0 if moving else 0.1 * unit, unit)
    ends = [a * sin(m.t) ** 2, a * sin(2 * m.t)] if moving else [a * (3 - x), 0]
    bcs = [DirichletBC(W.sub(i), end, 1) for i, end in enumerate(ends)]
    mass = inner(TrialFunction(W), TestFunction(W)) * dq
    m.system = HamiltonianSystem(H, z, canonical(W, dq), mass=mass, bcs=bcs, **more)
    return m


def condensate(m, cells=3):
    """The operator and the mass form have weights that are uniform, as if μ were not needed."""
    x, y = m.on(SquareMesh(cells, cells, 2))
    W, V = VectorFunctionSpace(m.mesh, "CG", 2), FunctionSpace(m.mesh, "CG", 1)
    bump = sin(pi * x / 2) * sin(pi * y / 2)
    u = m.start(W, bump * as_vector([1, x / 2]), bump * as_vector([y, 1]))
    trap, mu, v = m.control("H", V, x * y, cos(x)), TrialFunction(W), TestFunction(W)
    H = (
        inner(grad(u), grad(u)) / 2 + trap * dot(u, u) + m.number("real", 1.0) * dot(u, u) ** 2
    ) * dx
    operator = m.control("operator", V, 1.0, x / 4) * (mu[1] * v[0] - mu[0] * v[1]) * dx
    mass = m.control("mass", V, 1.0, y / 4) * dot(mu, v) * dx
    m.system = HamiltonianSystem(H, u, operator, mass=mass, bcs=DirichletBC(W, 0, "on_boundary"))
    m.dt = 0.01
    return m


def kdv(m):
    """In the form whose operator contains u, beside the usual one."""
    (x,) = m.on(PeriodicIntervalMesh(12, 4 * pi))
    V = FunctionSpace(m.mesh, "CG", 2)
    u, mu, v = m.start(V, cos(x / 2) / 2, sin(x)), TrialFunction(V), TestFunction(V)
    H = (m.number("real", 0.2, 0.1) * u.dx(0) ** 2 / 2 - u**3 / 3) * dx
    weight = m.control("operator", V, 1.0, sin(x / 2)) + u / 2
    m.system = HamiltonianSystem(H, u, weight * (mu.dx(0) * v - mu * v.dx(0)) / 2 * dx)
    return m


def heat(m):
    """μ is u, and is zero on the wall until the data are changed."""
    x, y = m.on(UnitSquareMesh(3, 3))
    V = FunctionSpace(m.mesh, "CG", 1)
    u, mu, v = m.start(V, x * (1 - x), x * y), TrialFunction(V), TestFunction(V)
    dissipation = m.control("dissipation", V, 0.2, x / 9) * inner(grad(mu), grad(v)) * dx
    H = m.control("H", V, 1.0, y / 2) * u**2 / 2 * dx
    bcs = DirichletBC(V, m.control("data", V, 0.0, 1 + y), 1)
    m.system = HamiltonianSystem(H, u, dissipation=dissipation, bcs=bcs)
    return m


def river(m):
    """Shallow water with an inflow, whose flux on the wall depends on the free depth."""
    (x,) = m.on(IntervalMesh(6, 3))
    W = FunctionSpace(m.mesh, "CG", 2) * FunctionSpace(m.mesh, "DG", 1)
    z = m.start(W, [0.1 * (1 - x / 3), 1 + sin(x) / 9], [x * (3 - x) / 9, cos(x) / 4])
    (u, h), (flux, head), (v, w) = split(z), TrialFunctions(W), TestFunctions(W)
    bed = m.control("H", FunctionSpace(m.mesh, "CG", 1), x / 9, sin(x) / 4)
    inflow = 0.1 + m.number("data", 0.2, 0.2) * sin(m.t)
    bcs = [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, 2)]
    H = (h * u**2 + (h + bed) ** 2) / 2 * dx
    m.system = HamiltonianSystem(H, z, (head * v.dx(0) - flux.dx(0) * w) * dx, bcs=bcs)
    return m


def vortices(m):
    """Euler's equations, with the stream function as an algebraic field."""
    x, y = m.on(SquareMesh(3, 3, pi))
    V = FunctionSpace(m.mesh, "CG", 1)
    z = m.start(V * V, [3 * sin(x) * sin(y) + x, 0.0], [cos(x) * y, 0.0])
    (omega, psi), (mu, _), (v, _) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
    H = (omega * psi - m.control("H", V, 1.0, x / 9) * inner(grad(psi), grad(psi)) / 2) * dx
    operator = omega * (mu.dx(1) * v.dx(0) - mu.dx(0) * v.dx(1)) * dx
    bcs = DirichletBC(z.function_space().sub(1), 0, "on_boundary")
    m.system = HamiltonianSystem(H, z, operator, bcs=bcs, algebraic=[1])
    return m


def star(m):
    """Schrödinger-Poisson, whose algebraic field is not linear in the others."""
    (x,) = m.on(IntervalMesh(6, pi))
    W = VectorFunctionSpace(m.mesh, "CG", 1, dim=2) * FunctionSpace(m.mesh, "CG", 1)
    shapes = as_vector([1.5 * sin(x), sin(2 * x)]), as_vector([sin(2 * x), sin(x)]) / 2
    z = m.start(W, *([shape, 0.0] for shape in shapes))
    (psi, phi), (mu, _), (v, _) = split(z), TrialFunctions(W), TestFunctions(W)
    coupling = m.number("real", 1.0) * phi * inner(psi, psi) / 2
    H = (inner(grad(psi), grad(psi)) / 2 + coupling - phi.dx(0) ** 2 / 4) * dx
    bcs = [DirichletBC(W.sub(i), 0, "on_boundary") for i in range(2)]
    m.system = HamiltonianSystem(H, z, (mu[1] * v[0] - mu[0] * v[1]) * dx, bcs=bcs, algebraic=[1])
    return m


def flow(m, closed=False):
    """Navier-Stokes in a channel whose inflow moves, or in a box, whose pressure has a gauge."""
    x, y = m.on(UnitSquareMesh(2, 2))
    W, bump = taylor_hood(m.mesh), 16 * x * (1 - x) * y * (1 - y)
    eddy = as_vector([(bump**2).dx(1), -(bump**2).dx(0)]) / 9
    z = m.start(W, [eddy, 0.0], [bump * as_vector([y, 1]) / 99 + eddy, 0.0])
    u, (mu, p), (v, q) = split(z)[0], TrialFunctions(W), TestFunctions(W)
    bcs = [DirichletBC(W.sub(0), 0, "on_boundary" if closed else (3, 4))]
    if not closed:
        inflow = m.number("data", 2.0) * y * (1 - y) * sin(2 * m.t)
        bcs.append(DirichletBC(W.sub(0), as_vector([inflow, 0]), 1))
    m.system = HamiltonianSystem(
        dot(u, u) / 2 * dx,
        z,
        advection(u, mu, v, False) + (p * div(v) - q * div(mu)) * dx,
        dissipation=m.number("real", 0.02, 0.01) * inner(grad(mu), grad(v)) * dx,
        source=m.number("source", 0.0) * x * v[1] * dx,
        bcs=bcs,
        multipliers=[1],
    )
    return m


def pendulum(m):
    m.on(UnitIntervalMesh(2))
    V = VectorFunctionSpace(m.mesh, "DG", 0, dim=2)
    W = V * V * FunctionSpace(m.mesh, "DG", 0)
    value, change = (
        [as_vector(a), as_vector(b), 0.0] for a, b in (([1, 0], [0, -1]), ([0, 0.01], [0.01, 1]))
    )
    z = m.start(W, value, change)
    (q, p, _), (mu_q, mu_p, lam), (v_q, v_p, rho) = split(z), TrialFunctions(W), TestFunctions(W)
    operator = dot(mu_p, v_q) - dot(mu_q, v_p) + rho * dot(q, mu_p) - lam * dot(q, v_p)
    H = (dot(p, p) / 2 + m.number("real", 10.0, 3.0) * q[1]) * dx
    m.system = HamiltonianSystem(H, z, operator * dx, multipliers=[2])
    return m


def ground_state(m):
    """With a multiplier in the Real space."""
    (x,) = m.on(IntervalMesh(8, -4, 4))
    V = FunctionSpace(m.mesh, "CG", 2)
    W = V * FunctionSpace(m.mesh, "R", 0)
    z = m.start(W, [exp(-((x - 0.5) ** 2) / 2), 0.0], [exp(-(x**2)), 0.0])
    (u, _), (mu, lam), (v, rho) = split(z), TrialFunctions(W), TestFunctions(W)
    H = (u.dx(0) ** 2 + m.control("H", V, x**2, x) * u**2) / 2 * dx
    m.system = HamiltonianSystem(
        H, z, dissipation=(mu - lam * u) * (v - rho * u) * dx, multipliers=[1]
    )
    m.dt = 0.02
    return m


def heavy(m):
    """With u in the mass form, and a control inside an interpolation."""
    (x,) = m.on(PeriodicIntervalMesh(8, 2 * pi))
    V = FunctionSpace(m.mesh, "CG", 1)
    u, mu, v = m.start(V, sin(x) / 2, cos(x)), TrialFunction(V), TestFunction(V)
    weight = interpolate(exp(m.control("H", V, 0.0, sin(x))), V)
    mass = (1 + m.number("mass", 1.0) * u**2) * mu * v * dx
    m.system = HamiltonianSystem(weight * u**2 * dx + u**3 * dx, u, mu.dx(0) * v * dx, mass=mass)
    return m


def summed_along(scheme, steps=4, **options):
    """A run in the user's own loop."""

    def run(m):
        stepper, J = m.stepper(scheme, **options), 0
        for _ in range(steps):
            stepper.advance()
            m.t.assign(m.t + m.dt)
            J += m.misfit()
        return J

    return run


def flat(functions):
    return [part for function in functions for part in function.subfunctions]


class Recorded:
    """A taped run, with its functional and derivatives along the directions of the controls."""

    def __init__(self, build, run, chosen=None, schedule=None, prepare=lambda: None):
        self._build, self._run, self._chosen = build, run, chosen
        with taping() as self.tape:
            prepare()
            if schedule:
                self.tape.enable_checkpointing(schedule)
            self.model = m = build(Model(chosen=chosen))
            self.J = run(m)
            self.reduced = ReducedFunctional(self.J, [Control(x) for x in m.controls])

    def untaped(self, shift):
        return self._run(self._build(Model(shift, self._chosen)))

    def replayed(self, shift):
        pairs = zip(self.model.controls, self.model.directions, strict=True)
        return self.reduced(
            [Function(c.function_space()).assign(c + float(shift) * h) for c, h in pairs]
        )

    def _along(self, gradients):
        return sum(h._ad_dot(g) for h, g in zip(self.model.directions, gradients, strict=True))

    def gradient(self):
        return np.concatenate([x.dat.data_ro for x in flat(self.reduced.derivative())], axis=None)

    def hessian_action(self):
        actions = flat(self.reduced.hessian(self.model.directions))
        return np.concatenate([x.dat.data_ro for x in actions], axis=None)

    def slope(self):
        return self._along(self.reduced.derivative())

    def curvature(self):
        return self._along(self.reduced.hessian(self.model.directions))

    def central_difference(self, step=1e-5):
        return (self.untaped(step) - self.untaped(-step)) / (2 * step)

    def taylor_rates(self, first=2e-2):
        """Of the remainders after the gradient, and after the Hessian."""
        value, slope, curvature = self.replayed(0), self.slope(), self.curvature()
        steps = first / 2.0 ** np.arange(3)
        left = np.array([self.replayed(h) - value - h * slope for h in steps])
        remainders = abs(np.array([left, left - steps**2 / 2 * curvature]))
        return np.log2(remainders[:, :-1] / remainders[:, 1:])[:, -1]

    def check(self):
        slope = self.slope()
        assert slope == pytest.approx(self.central_difference(), rel=1e-7)
        assert self.reduced.tlm(self.model.directions) == pytest.approx(slope, rel=1e-10)
        assert self.replayed(0.1) == pytest.approx(self.untaped(0.1), rel=1e-11)
        assert ((rates := self.taylor_rates()) > [1.9, 2.85]).all(), rates
        assert self.slope() != slope
        assert self.replayed(0) == pytest.approx(float(self.J), rel=1e-12)
        assert self.slope() == pytest.approx(slope, rel=1e-10)
