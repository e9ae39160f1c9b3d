"""Our block against the same steps as plain UFL residuals, which pyadjoint tapes by itself."""

import numpy as np
import pytest
from controlled import Recorded, careless, summed_along
from equations import sweep
from firedrake import *
from numpy.polynomial import Polynomial
from numpy.polynomial.legendre import leggauss
from ufl.algorithms import expand_derivatives

from firedrake_pavf import AVF, PAVF, HamiltonianSystem

pytestmark = careless
STEPS = 4
NEWTON = {"snes_rtol": 1e-14, "snes_atol": 1e-15, "snes_stol": 1e-14}


def driven_kdv(m):
    """Driven and damped KdV, with a control in each form."""
    (x,) = m.on(PeriodicIntervalMesh(12, 4 * pi))
    V = FunctionSpace(m.mesh, "CG", 1)
    u, mu, v = m.start(V, cos(x / 2) / 2, sin(x)), TrialFunction(V), TestFunction(V)
    stiffness, speed, weight, friction, load = (
        m.control(name, V, 1.0, sin(x / 2 + j) / 3)
        for j, name in enumerate(("H", "operator", "mass", "dissipation", "source"))
    )
    m.polarised = lambda a, b: (
        (stiffness * (a + b).dx(0) ** 2 / 8 - a * b * (a + b) / 6) * dx(degree=4)
    )
    m.mass = lambda mu, v: weight * mu * v * dx
    m.rate = lambda mu, v: (speed * (mu.dx(0) * v - mu * v.dx(0)) / 2 - friction * mu * v) * dx
    m.load = lambda v: load * v * dx
    m.system = HamiltonianSystem(
        m.polarised(u, u),
        u,
        speed * (mu.dx(0) * v - mu * v.dx(0)) / 2 * dx,
        mass=m.mass(mu, v),
        dissipation=friction * mu * v * dx,
        source=m.load(v),
    )
    return m


def gauss(count):
    nodes, weights = leggauss(count)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


def variation(energy, V, at, direction):
    w, v = Function(V), TestFunction(V)
    return replace(expand_derivatives(derivative(energy(w), w, v)), {w: at, v: direction})


def collocated(m, old, stages):
    """The next level of AVF, from the rates of u and the values of μ at the Gauss points."""
    V, (nodes, weights) = old.function_space(), gauss(stages)
    z = Function(MixedFunctionSpace([V] * 2 * stages))
    unknowns, tests = split(z), TestFunctions(z.function_space())
    basis = [Polynomial.fit(nodes, row, stages - 1, domain=[-1, 1]) for row in np.eye(stages)]

    def state(x, fields=unknowns):
        return old + m.dt * sum(float(p.integ()(x)) * fields[2 * i] for i, p in enumerate(basis))

    F = 0
    for i in range(stages):
        (rate, mu), (v, w) = unknowns[2 * i : 2 * i + 2], tests[2 * i : 2 * i + 2]
        F += m.mass(rate, v) - m.rate(mu, v) - m.load(v) + m.mass(mu, w)
        for x, share in zip(*gauss(2 * stages), strict=True):
            factor = share * float(basis[i](x)) / weights[i]
            F -= variation(lambda u: m.polarised(u, u), V, state(x), factor * w)
    solve(F == 0, z, solver_parameters=NEWTON)
    return Function(V).assign(state(1, z.subfunctions))


def leapt(m, old, middle):
    """The next level of PAVF."""
    V = old.function_space()
    z = Function(V * V)
    (new, mu), (v, w) = split(z), TestFunctions(V * V)
    F = m.mass(new - old, v / (2 * m.dt)) - m.rate(mu, v) - m.load(v) + m.mass(mu, w)
    F -= variation(lambda a: m.polarised(a, middle), V, (old + new) / 2, 2 * w)
    solve(F == 0, z, solver_parameters=NEWTON)
    return Function(V).assign(z.sub(0))


def by_hand(stages, is_polarised):
    def run(m):
        levels, J = [m.u.copy(deepcopy=True)], 0
        for step in range(STEPS):
            is_leap = is_polarised and step > 0
            levels.append(leapt(m, *levels[-2:]) if is_leap else collocated(m, levels[-1], stages))
            m.u.assign(levels[-1])
            m.t.assign(m.t + m.dt)
            J += m.misfit()
        return J

    return run


@pytest.mark.parametrize(
    "scheme, stages", [(PAVF(), 1), (AVF(), 1), (AVF(order=4), 2)], ids=["PAVF", "AVF2", "AVF4"]
)
@sweep(but=["AVF2"])
def test_gradients_and_hessians_are_those_of_the_plain_tape(scheme, stages):
    ours = Recorded(driven_kdv, summed_along(scheme, STEPS))
    plain = Recorded(driven_kdv, by_hand(stages, isinstance(scheme, PAVF)))
    assert float(ours.J) == pytest.approx(float(plain.J), rel=1e-12)
    for of in (Recorded.gradient, Recorded.hessian_action):
        expected = of(plain)
        assert abs(of(ours) - expected).max() < 1e-9 * abs(expected).max()
