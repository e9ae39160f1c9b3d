"""Multipliers where they meet other features."""

import numpy as np
import pytest
from constrained_equations import (
    GRAVITY,
    Flow,
    ground_state,
    navier_stokes,
    pendulum,
    rubber,
    taylor_hood,
)
from equations import Case, coarse_steps, distance, sweep, values
from firedrake import *
from scipy.integrate import solve_ivp

from firedrake_pavf import AVF, PAVF, Furihata, HamiltonianSystem


@pytest.mark.parametrize(
    ("scheme", "error", "options"),
    [(AVF(order=4), 1e-6, {}), (PAVF(), 5e-3, {}), (Furihata(), 5e-3, {"restore_invariant": True})],
)
@pytest.mark.grid(most=1)
def test_an_algebraic_field_beside_a_multiplier(scheme, error, options):
    """A bead on a circle, which y = 2q₀ pulls with the energy 2q₀²."""
    mesh = UnitIntervalMesh(1)
    V, S = VectorFunctionSpace(mesh, "DG", 0, dim=2), FunctionSpace(mesh, "DG", 0)
    z = Function(W := S * V * V * S)
    (_, q, p, y), (lam, mu_q, mu_p, _), (rho, v_q, v_p, _) = (
        split(z),
        TrialFunctions(W),
        TestFunctions(W),
    )
    operator = (dot(mu_p, v_q) - dot(mu_q, v_p) + dot(q, rho * mu_p - lam * v_p)) * dx
    H = (dot(p, p) / 2 + 2 * y * q[0] - y**2 / 2) * dx
    z.sub(1).assign(Constant([np.cos(1), np.sin(1)]))
    case = Case(HamiltonianSystem(H, z, operator, algebraic=[3], multipliers=[0]))
    assert case.stepper(scheme, 0.02, **options).run(1).drift().max() < 1e-13
    swing = solve_ivp(
        lambda _, x: [x[1], 2 * np.sin(2 * x[0])], (0, 1), [1, 0], rtol=1e-12, atol=1e-12
    )
    a, w = swing.y[:, -1]
    c, s = np.cos(a), np.sin(a)
    assert abs(values(z) - [w**2 - 4 * c**2, c, s, -w * s, w * c, 2 * c]).max() < error
    assert abs(np.linalg.norm(values(z)[1:3]) - 1) < 1e-14


@sweep
@pytest.mark.parametrize("order", [2, 4])
def test_a_rolling_constraint_binds_no_position(order):
    """A knife edge that turns steadily moves on a circle."""
    mesh = UnitIntervalMesh(1)
    V = VectorFunctionSpace(mesh, "DG", 0, dim=3)
    z = Function(W := V * V * FunctionSpace(mesh, "DG", 0))
    (q, p, _), (mu_q, mu_p, lam), (v_q, v_p, rho) = split(z), TrialFunctions(W), TestFunctions(W)
    across = as_vector([-sin(q[2]), cos(q[2]), 0])
    operator = (dot(mu_p, v_q) - dot(mu_q, v_p) + dot(across, rho * mu_p - lam * v_p)) * dx
    z.sub(1).assign(Constant([1, 0, 1]))
    system = HamiltonianSystem(
        dot(p, p) / 2 * dx,
        z,
        operator,
        mass=(dot(mu_q, v_q) + dot(mu_p, v_p)) * dx,
        multipliers=[2],
    )
    assert Case(system).stepper(AVF(order=order), 0.1).run(2).drift().max() < 1e-13
    exact = [np.sin(2), 1 - np.cos(2), 2, np.cos(2), np.sin(2), 1, -1]
    assert abs(values(z) - exact).max() < 0.1**order


@pytest.mark.parametrize("tolerance", [None, 1e-3])
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.grid(most=1)
def test_an_inflow_that_jumps(order, tolerance):
    """Between slippery walls, the whole fluid follows it at once."""
    mesh = UnitSquareMesh(3, 3)
    z, t = Function(W := taylor_hood(mesh)), Function(FunctionSpace(mesh, "R", 0))
    speed = conditional(t < 0.25, 0, 1 + t) / 100
    bcs = [
        DirichletBC(W.sub(0).sub(0), speed, (1, 2)),
        DirichletBC(W.sub(0).sub(1), 0, "on_boundary"),
    ]
    case = Flow(navier_stokes(z, 0.1, bcs=bcs), None, t)
    history = case.stepper(AVF(order=order), 0.1).run(0.6, tolerance, stops=[0.25])
    assert history.drift().max() < 1e-12
    assert errornorm(Constant([0.016, 0]), z.sub(0)) < 1e-12
    assert errornorm((0.5 - SpatialCoordinate(mesh)[0]) / 100, z.sub(1)) < 1e-10


@sweep
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("way", ["a Real multiplier", "a pin"])
def test_other_ways_to_fix_the_pressure(way):
    class Pin(DirichletBC):
        nodes = np.arange(COMM_WORLD.rank == 0)

    def cavity(W, pinned):
        z, (mu, p, *r), (v, q, *s) = Function(W), TrialFunctions(W), TestFunctions(W)
        operator = p * div(v) - q * div(mu) + (r[0] * q - s[0] * p if r else 0)
        x, y = SpatialCoordinate(mesh)
        bcs = [DirichletBC(W.sub(0), 0, "on_boundary"), *[Pin(W.sub(1), 0, 1)] * pinned]
        forms = {"dissipation": inner(grad(mu), grad(v)) * dx, "source": x * y * v[0] * dx}
        H, multipliers = dot(split(z)[0], split(z)[0]) / 2 * dx, range(1, len(W))
        system = HamiltonianSystem(H, z, operator * dx, bcs=bcs, multipliers=multipliers, **forms)
        assert Case(system).stepper(AVF(order=4), 0.002).run(0.01).drift().max() < 1e-12
        return z

    mesh = UnitSquareMesh(4, 4)
    W, pinned = taylor_hood(mesh), way == "a pin"
    usual, other = (
        cavity(W, False),
        cavity(W if pinned else W * FunctionSpace(mesh, "R", 0), pinned),
    )
    assert distance(other.sub(0), usual.sub(0)) < 1e-10
    shift = assemble(other.sub(1) * dx) * pinned
    assert errornorm(other.sub(1) - shift, usual.sub(1)) < 1e-11


@sweep
@coarse_steps
def test_pavf_keeps_a_rod_through_restarts_and_short_steps():
    case = pendulum()
    stepper = case.stepper(PAVF(), 0.01)
    length = {"length": dot(split(case.u)[0], split(case.u)[0]) * dx}
    history = stepper.run(10, stops=[0.333, 1.777], functionals=length)
    assert history.drift("length").max() < 1e-13
    assert np.ptp(history.invariant) < 1e-13 * GRAVITY
    assert abs(values(case.u)[:2] - [1, 0]).max() < 1e-3


@sweep
def test_an_event_and_a_change_between_steps():
    case = pendulum()
    stepper = case.stepper(AVF(order=6), 0.04)
    stepper.run(1, until=case.u[0] * dx)
    assert float(stepper.t) == pytest.approx(0.5, abs=1e-7)
    case.u.sub(1).assign(Constant([0, 0]))
    stepper.run(1)
    assert values(case.u)[4] == pytest.approx(GRAVITY, rel=1e-9)


@sweep
@pytest.mark.parallel([1, 2])
def test_a_flow_in_three_dimensions():
    mesh = UnitCubeMesh(6, 6, 6)
    z, t, (x, y, _) = Function(W := taylor_hood(mesh)), Constant(0), SpatialCoordinate(mesh)
    exact = as_vector([y**2, 0, x]) * sin(t)
    force = as_vector([y**2 * cos(t) - 0.2 * sin(t) + 1, 0, x * cos(t) + y**2 * sin(t) ** 2])
    source, bcs = dot(force, TestFunctions(W)[0]) * dx, DirichletBC(W.sub(0), exact, "on_boundary")
    case = Flow(navier_stokes(z, 0.1, bcs=bcs, source=source), None, t)
    assert case.stepper(AVF(), 0.05).run(0.2).drift().max() < 1e-12
    assert errornorm(exact, z.sub(0)) < 1e-5
    assert errornorm(x - 0.5, z.sub(1)) < 1e-3


@sweep
def test_a_steady_flow_takes_long_steps():
    mesh = UnitSquareMesh(4, 4)
    z, (_, y) = Function(W := taylor_hood(mesh)), SpatialCoordinate(mesh)
    weight, bcs = (
        Constant(-9810) * TestFunctions(W)[0][1] * dx,
        DirichletBC(W.sub(0), 0, "on_boundary"),
    )
    stepper = Flow(navier_stokes(z, 1e-6, 1000, bcs=bcs, source=weight)).stepper(AVF(order=4), 0.1)
    stepper.run(100, 1e-6)
    assert stepper.solver_stats().steps < 20
    assert errornorm(9810 * (0.5 - y), z.sub(1)) < 1e-8


@sweep(only=["nprocs=1"])
@pytest.mark.parallel([1, 2])
def test_a_real_multiplier_drives_a_channel_at_a_given_rate():
    mesh = PeriodicUnitSquareMesh(3, 3, direction="x")
    z = Function(W := taylor_hood(mesh) * FunctionSpace(mesh, "R", 0))
    (u, _, _), (mu, p, push), (v, q, rate) = split(z), TrialFunctions(W), TestFunctions(W)
    _, y = SpatialCoordinate(mesh)
    z.sub(0).interpolate(as_vector([6 * y * (1 - y), 0]))
    system = HamiltonianSystem(
        dot(u, u) / 2 * dx,
        z,
        (p * div(v) - q * div(mu) + push * v[0] - rate * mu[0]) * dx,
        dissipation=inner(grad(mu), grad(v)) / 10 * dx,
        source=rate * dx,
        bcs=DirichletBC(W.sub(0), 0, "on_boundary"),
        multipliers=[1, 2],
    )
    stepper = Case(system).stepper(AVF(order=4), 0.1)
    assert stepper.run(1).drift().max() < 1e-13
    assert float(z.sub(2)) == pytest.approx(1.2, rel=1e-12)
    assert stepper.supplied() == pytest.approx(1.2, rel=1e-12)


@pytest.mark.parallel(2)
def test_a_rank_may_own_nothing_of_a_pendulum():
    case = pendulum()
    case.stepper(AVF(order=4), 0.025).run(0.5)
    assert assemble(split(case.u)[2] * dx) == pytest.approx(3 * GRAVITY, abs=1e-4)


@sweep
@pytest.mark.parametrize(("scheme", "error"), [(AVF(order=4), 1e-7), (PAVF(), 1e-3)], ids=repr)
def test_an_inflow_whose_mu_is_not_linear_in_u(scheme, error):
    mesh, t = UnitSquareMesh(3, 3), Constant(0)
    z = Function(W := taylor_hood(mesh))
    (u, _), (mu, p), (v, q) = split(z), TrialFunctions(W), TestFunctions(W)
    bcs = [DirichletBC(W.sub(0).sub(0), sin(t), 1), DirichletBC(W.sub(0).sub(1), 0, (3, 4))]
    H = (dot(u, u) / 2 + dot(u, u) ** 2 / 4) * dx
    system = HamiltonianSystem(H, z, (p * div(v) - q * div(mu)) * dx, bcs=bcs, multipliers=[1])
    assert Case(system, t=t).stepper(scheme, 0.05).run(0.6).drift().max() < 1e-12
    assert errornorm(Constant([np.sin(0.6), 0]), z.sub(0)) < error
    assert errornorm(np.cos(0.6) * (1 - SpatialCoordinate(mesh)[0]), z.sub(1)) < error


@sweep
@pytest.mark.parametrize(
    ("scheme", "order"), [(AVF(), 2), (AVF(order=4), 4), (PAVF(), 2)], ids=repr
)
def test_a_pendulum_whose_pivot_moves(scheme, order):
    def error(steps):
        mesh, t = UnitIntervalMesh(1), Constant(0)
        V = VectorFunctionSpace(mesh, "DG", 0, dim=2)
        z = Function(W := V * V * FunctionSpace(mesh, "DG", 0))
        (q, p, _), (mu_q, mu_p, lam), (v_q, v_p, rho) = (
            split(z),
            TrialFunctions(W),
            TestFunctions(W),
        )
        rod = q - as_vector([(1 - cos(2 * t)) / 4, 0])
        operator = (dot(mu_p, v_q) - dot(mu_q, v_p) + dot(rod, rho * mu_p - lam * v_p)) * dx
        z.sub(0).assign(Constant([0, -1]))
        H, source = (dot(p, p) / 2 + q[1]) * dx, -rho * rod[0] * sin(2 * t) / 2 * dx
        system = HamiltonianSystem(H, z, operator, source=source, multipliers=[2])
        assert Case(system, t=t).stepper(scheme, 1 / steps).run(1).drift().max() < 1e-13
        return abs(values(z) - exact).max()

    def rates(time, y):
        return [y[1], -np.sin(y[0]) - np.cos(2 * time) * np.cos(y[0])]

    a, w = solve_ivp(rates, (0, 1), [0, 0], rtol=1e-13, atol=1e-13).y[:, -1]
    c, s = np.cos(a), np.sin(a)
    exact = [(1 - np.cos(2)) / 4 + s, -c, np.sin(2) / 2 + w * c, w * s, w**2 + c - np.cos(2) * s]
    assert np.log2(error(20) / error(40)) > order - 0.3


@sweep(but=["PAVF"])
@pytest.mark.parametrize(("scheme", "error"), [(AVF(order=4), 1e-9), (PAVF(), 1e-7)], ids=repr)
@pytest.mark.sweep
def test_a_double_pendulum_in_any_units(scheme, error):
    def swung(mass, length):
        mesh = UnitIntervalMesh(1)
        V = VectorFunctionSpace(mesh, "DG", 0, dim=4)
        z = Function(W := V * V * VectorFunctionSpace(mesh, "DG", 0, dim=2))
        (q, p, _), (mu_q, mu_p, lam), (v_q, v_p, rho) = (
            split(z),
            TrialFunctions(W),
            TestFunctions(W),
        )

        def stretch(w):
            lower = sum((q[i + 2] - q[i]) * (w[i + 2] - w[i]) for i in (0, 1))
            return as_vector([q[0] * w[0] + q[1] * w[1], lower])

        operator = (
            dot(mu_p, v_q) - dot(mu_q, v_p) + dot(rho, stretch(mu_p)) - dot(lam, stretch(v_p))
        )
        z.sub(0).assign(Constant(length * np.array([1, 0, 1, -1])))
        H = (dot(p, p) / Constant(2 * mass) + Constant(mass * length) * (q[0] + q[1] + q[3])) * dx
        case = Case(HamiltonianSystem(H, z, operator * dx, multipliers=[2]))
        assert np.ptp(case.stepper(scheme, 0.02).run(1).invariant) < 1e-13 * mass * length**2
        q = values(z)[:4].reshape(2, 2) / length
        assert abs(np.linalg.norm([q[0], q[1] - q[0]], axis=1) - 1).max() < 1e-14
        return values(z) / np.repeat([length, mass * length, mass], [4, 4, 2])

    assert abs(swung(1e-26, 1e-10) - swung(1, 1)).max() < error


@sweep
def test_conserve_may_restate_the_constraint():
    free, held = ground_state(), ground_state()
    free.stepper(AVF(), 0.05).run(0.5)
    held.stepper(AVF(), 0.05, conserve=held.u[0] ** 2 * dx).run(0.5)
    assert distance(held.u, free.u) < 1e-12


@sweep
@coarse_steps
@pytest.mark.filterwarnings("ignore:PAVF gave up")
def test_pavf_keeps_the_volume_of_rubber():
    case = rubber()
    assert case.stepper(PAVF(), 0.02).run(0.6).drift().max() < 1e-12
    excess = (det(Identity(2) + grad(split(case.u)[0])) - 1) * TestFunctions(
        case.u.function_space()
    )[2]
    assert abs(values(assemble(excess * dx))).max() < 1e-14
