"""Driven linear problems are solved by their factors alone, and agree with the plain forms."""

import math

import pytest
from equations import Case, distance
from firedrake import *

from firedrake_pavf import AVF, PAVF, HamiltonianSystem
from firedrake_pavf.solvers.factors.factorisation import Factorisation
from firedrake_pavf.solvers.newton import RoundOffTest


def open_string(load=None):
    """With an absorbing end, and a source that is partly a product of time and place."""
    mesh, t = UnitIntervalMesh(12), Constant(0)
    (x,), V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 2)
    z, mu, v = Function(V * V), TrialFunctions(V * V), TestFunctions(V * V)
    force = sin(3 * t) ** 3 * x + sin(x * t) ** 3 if load is None else load * x
    system = HamiltonianSystem(
        (z[0].dx(0) ** 2 + z[1] ** 2) / 2 * dx,
        z,
        (mu[1] * v[0] - mu[0] * v[1]) * dx,
        dissipation=mu[1] * v[1] * ds(2),
        source=force * v[1] * dx(degree=5),
    )
    return Case(system, t=t)


def windy_rod():
    """With moving data, and a source that is linear in u."""
    mesh, t = UnitIntervalMesh(12), Constant(0)
    (x,), V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 2)
    u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    system = HamiltonianSystem(
        u**2 / 2 * dx,
        u,
        dissipation=mu.dx(0) * v.dx(0) / 100 * dx,
        source=(t**2 - u.dx(0) / 10) * v * dx,
        bcs=DirichletBC(V, sin(t) ** 4 * cos(x - t), "on_boundary"),
    )
    return Case(system, t=t)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("build", [open_string, windy_rod])
@pytest.mark.grid(most=3)
def test_there_is_neither_mu_nor_an_iteration(build, order):
    fast, plain = build(), build()
    stepper = fast.stepper(AVF(order=order), 0.05)
    reference = plain.stepper(AVF(order=order), 0.05, fast_path=False)
    assert stepper.run(0.5).drift().max() < 1e-12
    reference.run(0.5)
    assert not stepper.auxiliary
    assert "Driver          none" in stepper.explain()
    assert distance(fast.u, plain.u) < 1e-11
    assert stepper.supplied() == pytest.approx(reference.supplied(), rel=1e-10)
    assert stepper.dissipated() == pytest.approx(reference.dissipated(), rel=1e-10)


@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=repr)
def test_an_assigned_load_rebuilds_nothing(scheme, monkeypatch):
    def run(case, **options):
        stepper = case.stepper(scheme, 0.02, **options)
        for step in range(12):
            counts.append(len(built))
            load.assign(math.sin(step / 50) ** 3)
            stepper.advance()
        return case.u

    load, built, counts = Constant(0), [], []
    set_up = Factorisation.set_up
    monkeypatch.setattr(Factorisation, "set_up", lambda self: built.append(1) or set_up(self))
    fast = run(open_string(load))
    assert counts[-1] == counts[5] > 0
    assert distance(fast, run(open_string(load), fast_path=False)) < 1e-11


def spreading(amplitude, diffusion, cells=8):
    """Fisher's equation with nonlinear diffusion and a load."""
    mesh = UnitSquareMesh(cells, cells)
    (x, y), V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 1)
    u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    u.interpolate(exp(-8 * (x**2 + y**2)) / 2)
    system = HamiltonianSystem(
        u**2 / 2 * dx,
        u,
        dissipation=(diffusion + u**2) / 20 * inner(grad(mu), grad(v)) * dx,
        source=(u * (1 - u) + amplitude * x) * v * dx,
    )
    return Case(system, t=Constant(0))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_new_source_gives_what_a_new_stepper_would(is_shared):
    amplitude = Constant(0.1)
    diffusion = amplitude if is_shared else Constant(0.1)
    case, other = spreading(amplitude, diffusion), spreading(amplitude, diffusion)
    stepper, supplied = case.stepper(AVF(order=4), 0.02), 0
    first = stepper.invariant()
    for step in range(1, 5):
        amplitude.assign(0.1 * step)
        new = other.stepper(AVF(order=4), 0.02)
        for each in (stepper, new):
            each.run(0.04 * step)
        supplied += new.supplied()
    assert distance(case.u, other.u) < 1e-12
    assert stepper.supplied() == pytest.approx(supplied, rel=1e-11)
    assert stepper.invariant() == pytest.approx(first, rel=1e-13)


def test_an_assigned_load_keeps_the_solves_inexact():
    counts = []
    for is_assigned in (False, True):
        amplitude = Constant(0.1)
        stepper = spreading(amplitude, Constant(0.1)).stepper(AVF(), 0.02, restore_invariant=True)
        for step in range(40):
            amplitude.assign(0.1 + is_assigned * step / 1000)
            stepper.run(0.02 * (step + 1))
        counts.append(stepper.solver_stats().linear_iterations)
    assert counts[1] < 1.3 * counts[0]


@pytest.mark.parallel([1, 2])
def test_acceleration_makes_factors_last(monkeypatch):
    def run():
        built.clear()
        case = spreading(Constant(1), Constant(0.1), 72)  # Smaller factors are made more often.
        assert case.stepper(AVF(), 0.1).run(1.5).drift().max() < 1e-12
        return case.u, len(built)

    built, set_up = [], Factorisation.set_up
    monkeypatch.setattr(Factorisation, "set_up", lambda self: built.append(1) or set_up(self))
    accelerated, few = run()
    monkeypatch.setattr(RoundOffTest, "accelerates", lambda self: False)
    plain, many = run()
    assert distance(accelerated, plain) < 1e-12
    assert few < many
