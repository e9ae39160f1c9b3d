"""Dirichlet data for μ, against exact solutions and Irksome."""

import irksome
import numpy as np
import pytest
from controlled import careless
from coupled_equations import column, made, phases
from equations import Case, canonical, distance, sweep
from firedrake import *
from open_equations import assert_balanced

from firedrake_pavf import *

pytestmark = careless


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [AVF(order=4), PAVF(), Furihata(), AVF(order=3)], ids=repr)
@pytest.mark.grid(most=1)
def test_terzaghis_column(scheme):
    m, c, k = made(column, cells=32), 2 / 3, np.pi * np.arange(1, 200, 2)
    m.dt = 0.005
    history = m.stepper(scheme).run(0.5, functionals={"top": m.u[0] * ds(2)})
    exact = -1 + c * (8 / k**2) @ np.exp(-np.outer((k / 2) ** 2 * c, history.time))
    assert abs(history["top"] - exact)[20:].max() < 3e-4
    assert_balanced(history)
    assert abs(history["supplied"]).max() < 1e-15


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("reservoir", [None, "moving"])
@sweep(but=["moving-True", "None-True"])
def test_cahn_hilliard_with_each_pair_of_conditions(fixed, reservoir):
    m = made(phases, fixed=fixed, reservoir=reservoir)
    m.dt = 0.025
    stepper, V = m.stepper(AVF(order=5)), m.u.function_space()
    stepper.run(0.5)
    z, t = Function(V * V), Constant(0.5)
    z.sub(0).assign(m.u)
    history = stepper.run(1.5, functionals={"mass": m.u * dx})
    assert_balanced(history)
    assert (history.drift("mass").max() < 1e-13) == (not reservoir)

    # Data for c remove rows of the equation for μ, which is therefore tested in the place of c.
    (c, mu), (w, v), W = split(z), TestFunctions(V * V), z.function_space()
    F = (irksome.Dt(c) * v + mu.dx(0) * v.dx(0) / 1000) * dx
    F += ((mu - c * (c**2 - 1)) * w - 0.6 * c.dx(0) * w.dx(0)) * dx
    bcs = [DirichletBC(W.sub(0), 1.2 + sin(t) ** 4 / 18, 1)] * fixed
    bcs += [DirichletBC(W.sub(1), sin(t) ** 4 / 2, 2)] * bool(reservoir)
    options = {"stage_type": "value", "solver_parameters": {"snes_rtol": 1e-12, "snes_atol": 1e-14}}
    theirs = irksome.TimeStepper(F, irksome.RadauIIA(3), t, Constant(0.025), z, bcs=bcs, **options)
    for _ in range(40):
        theirs.advance()
        t.assign(t + 0.025)
    assert distance(m.u, z.sub(0)) < 1e-8


def entropy(temperature, bcs=lambda V: ()):
    """Conduction, with the entropy s as the unknown. Then μ = eˢ, and sₜ = μₓₓ."""
    V, t = FunctionSpace(UnitIntervalMesh(8), "CG", 2), Constant(0)
    s, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    mu_bcs = [DirichletBC(V, temperature(t), 1), DirichletBC(V, 1, 2)]
    r = mu.dx(0) * v.dx(0) * dx
    return Case(HamiltonianSystem(exp(s) * dx, s, dissipation=r, bcs=bcs(V), mu_bcs=mu_bcs), t=t)


def test_a_steady_flux_brings_its_power():
    """With μ from 3 to 1, the flux is 2, and r(μ, μ) = 4."""
    hot = Constant(2)
    stepper = entropy(lambda t: hot).stepper(AVF(order=3), 0.1)
    stepper.run(1)
    before = stepper.invariant()
    hot.assign(3)
    history = stepper.run(8)
    assert abs(history.invariant - before).max() < 1e-12 * history["supplied"][-1]
    assert np.diff(history["supplied"])[-1] == pytest.approx(0.4, rel=1e-9)
    assert np.diff(history["dissipated"])[-1] == pytest.approx(0.4, rel=1e-9)


@pytest.mark.parametrize("scheme", [AVF(order=4), PAVF(), Kahan(), ExplicitPAVF()], ids=repr)
@sweep(but=["order=4"])
def test_the_default_is_one_choice_of_them(scheme):
    def heat(given):
        V, t = FunctionSpace(UnitIntervalMesh(4), "CG", 1), Constant(0)
        u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
        bcs, more = (
            DirichletBC(V, sin(t), 1),
            {"mu_bcs": DirichletBC(V, 3 * sin(t), 1)} if given else {},
        )
        r = mu.dx(0) * v.dx(0) / 500 * dx
        system = HamiltonianSystem(3 * u**2 / 2 * dx, u, dissipation=r, bcs=bcs, **more)
        return u, TimeStepper(system, scheme, t, 0.01).run(0.1)["supplied"][-1]

    (first, supplied), (second, expected) = heat(True), heat(False)
    assert distance(first, second) < 1e-12
    assert supplied == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("scheme", [AVF(), PAVF(), AVF(order=4)], ids=repr)
@sweep(but=["PAVF"])
def test_a_closed_system_keeps_its_energy(scheme):
    """Shallow water between two ends that are held at one head."""
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 2)
    (x,), z = SpatialCoordinate(V.mesh()), Function(V * V)
    z.sub(1).interpolate(sin(pi * x) / 9)
    (u, h), (flux, head), (v, w) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
    H, b = ((1 + h) * u**2 + h**2) / 2 * dx, (flux * w.dx(0) - head.dx(0) * v) * dx
    ends = DirichletBC(z.function_space().sub(1), 0, "on_boundary")
    history = Case(HamiltonianSystem(H, z, b, mu_bcs=ends)).stepper(scheme, 0.02).run(0.6)
    assert history.drift().max() < 1e-12
    assert "supplied" not in history.names
    assert norm(z.sub(0)) > 0.05


def test_refusals():
    V = FunctionSpace(UnitIntervalMesh(3), "CG", 1)
    W, z = V * V, Function(V * V)
    (q, p), (mu, lam), (v, rho) = split(z), TrialFunctions(W), TestFunctions(W)
    H, left = (q**2 + p**2) * dx, [DirichletBC(W.sub(i), 0, 1) for i in range(2)]
    with pytest.raises(ValueError, match="field 1, which is algebraic"):
        HamiltonianSystem(H, z, dissipation=mu * v * dx, algebraic=[1], mu_bcs=left)
    with pytest.raises(TypeError, match="mu_bcs must hold"):
        HamiltonianSystem(H, z, canonical(W), mu_bcs=[0])
    with pytest.raises(ValueError, match="not skew"):
        b = (mu.dx(0) * v + lam.dx(0) * rho) * dx
        HamiltonianSystem(H, z, b, bcs=[DirichletBC(x, 0, (1, 2)) for x in W], mu_bcs=[])
    wave = Case(HamiltonianSystem(H, z, canonical(W), mu_bcs=left))
    for scheme in Leapfrog(), ExplicitPAVF():
        with pytest.raises(ValueError, match="mu_bcs"):
            wave.stepper(scheme, 0.1)
    with pytest.raises(ValueError, match="mu_bcs are u itself"):
        own = DirichletBC(W.sub(0), z.sub(0), 1)
        Case(HamiltonianSystem(H, z, canonical(W), mu_bcs=own)).stepper(AVF(), 0.1)
    r = (mu - lam) * (v - rho) * dx + mu * v * dx
    system = HamiltonianSystem(q**2 * dx, z, dissipation=r, multipliers=[1], mu_bcs=left[0])
    with pytest.raises(ValueError, match="Field 1 is a multiplier"):
        Case(system).stepper(AVF(), 0.1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sides", [(1, 2), ((1, 3), 4), (1, (2, 3, 4))], ids=str)
@sweep
def test_the_two_kinds_of_data_may_meet_at_a_corner(sides):
    """Against Radau IIA, whose last stage meets the data by itself."""

    def solution(scheme, steps):
        V, t = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1), Constant(0)
        c, mu, v = Function(V).assign(1), TrialFunction(V), TestFunction(V)
        system = HamiltonianSystem(
            ((c**2 - 1) ** 2 / 4 + inner(grad(c), grad(c)) / 50) * dx,
            c,
            dissipation=inner(grad(mu), grad(v)) / 50 * dx,
            bcs=DirichletBC(V, 1 + sin(t) ** 4 / 9, sides[0]),
            mu_bcs=DirichletBC(V, sin(t) ** 4, sides[1]),
        )
        assert_balanced(TimeStepper(system, scheme, t, 1 / steps).run(1))
        return c

    exact = solution(AVF(order=5), 64)
    for scheme in AVF(), PAVF(), AVF(order=4):
        coarse, fine = (distance(solution(scheme, steps), exact) for steps in (16, 32))
        print(coarse, fine)
        assert fine < min(coarse / 3.5, 1e-3)
