"""Constraints that are imposed by a penalty."""

import numpy as np
import pytest
from equations import *
from firedrake import *
from open_equations import scheme_name
from scipy.integrate import solve_ivp

from firedrake_pavf import *

GRAVITY = 13.7503716373295  # With it, a swing from the horizontal has the period 2.


def pendulum(eps=1e-8, drive=None, length=1.0, mass=1.0):
    """A unit of `length` and of `mass` changes nothing but the numbers."""
    mesh, t = UnitIntervalMesh(1), Constant(0)
    V = VectorFunctionSpace(mesh, "DG", 0, dim=2)
    W = V * V * FunctionSpace(mesh, "DG", 0)
    z = Function(W)
    z.sub(0).assign(Constant([length, 0]))
    (q, p, y), (mu_q, mu_p, _), (v_q, v_p, _) = split(z), TrialFunctions(W), TestFunctions(W)
    L, m = Constant(length), Constant(mass)
    weight = m * L * GRAVITY * (1 if drive is None else 1 + drive * sin(3 * t))
    rod = y * (dot(q, q) - L**2) / 2 - Constant(eps) * L**2 / m * y**2 / 2
    H = (dot(p, p) / (2 * m) + weight * q[1] + rod) * dx
    operator = (dot(mu_p, v_q) - dot(mu_q, v_p)) * dx
    return Case(HamiltonianSystem(H, z, operator, algebraic=[2]), t=t)


def rigid_pendulum(end, drive=0.0):
    def rate(t, w):
        return [w[1], -GRAVITY * (1 + drive * np.sin(3 * t)) * np.cos(w[0])]

    angle = solve_ivp(rate, (0, end), [0, 0], "DOP853", rtol=1e-11, atol=1e-11).y[0, -1]
    return np.array([np.cos(angle), np.sin(angle)])


@coarse_steps
@pytest.mark.parametrize(
    ("scheme", "error"),
    [(AVF(), 1e-2), (AVF(order=4), 1e-3), (AVF(order=8), 1e-4), (Furihata(order=4), 1e-4)],
    ids=["AVF", "AVF4", "AVF8", "Furihata4"],
)
@pytest.mark.parametrize("eps", [1e-8, 1e-12])
@pytest.mark.grid(most=2)
def test_a_stiff_rod_keeps_the_energy_and_swings_as_a_rigid_one(scheme, error, eps):
    case = pendulum(eps)
    assert abs(case.stepper(scheme, 0.01).run(0.7).energy).max() < 1e-10
    assert abs(values(case.u)[:2] - rigid_pendulum(0.7)).max() < error


@coarse_steps
def test_a_rod_that_is_only_just_too_stiff_for_the_step():
    assert abs(pendulum(1e-5).stepper(AVF(order=4), 0.05).run(2.5).energy).max() < 1e-10


@coarse_steps
def test_a_step_that_is_far_too_long_fails_before_it_loses_the_energy():
    messages = []
    for dt in 0.3, 0.4, 0.5, 0.6:
        stepper = pendulum().stepper(AVF(), dt)
        try:
            stepper.run(20 * dt)
        except ConvergenceError as error:
            messages.append(str(error))
        assert abs(stepper.energy()) < 1e-10
    assert any("so stiff" in message and "Furihata()" in message for message in messages)


def test_pavf_starts_soundly_and_hands_over():
    case = pendulum(1e-12)
    case.u.sub(1).assign(Constant([0, 3]))
    with pytest.warns(PAVFWarning, match="goes on with Furihata"):
        history = case.stepper(PAVF(), 0.01).run(0.1)
    assert history.drift("energy").max() < 1e-3


@coarse_steps
def test_a_resumed_run_equals_the_unbroken_one(tmp_path):
    case = pendulum()
    stepper = case.stepper(AVF(), 0.01)
    stepper.run(0.3, checkpoint=tmp_path / "state.h5")
    stepper.run(0.6)
    unbroken, resumed = values(case.u), case.stepper(AVF(), 0.01)
    resumed.load(tmp_path / "state.h5")
    resumed.run(0.6)
    # The force is the round-off in |q|² over eps.
    assert values(case.u)[:4] == pytest.approx(unbroken[:4], abs=1e-10)


@coarse_steps
def test_units_do_not_matter():
    cases = pendulum(), pendulum(length=1e-6, mass=1e-15)
    for case in cases:
        case.stepper(AVF(), 0.01).run(0.7)
    assert values(cases[1].u)[:2] * 1e6 == pytest.approx(values(cases[0].u)[:2], abs=1e-8)


@coarse_steps
@pytest.mark.parametrize("scheme", [AVF(), Midpoint()], ids=scheme_name)
def test_where_the_energy_is_not_conserved(scheme):
    case = pendulum(drive=0.3)
    assert abs(case.stepper(scheme, 0.01).run(0.7).energy).max() < GRAVITY
    assert abs(values(case.u)[:2] - rigid_pendulum(0.7, 0.3)).max() < 1e-2


def chain(mesh, eps=1e-9):
    """An inextensible string that spins and bends, with free ends."""
    V, (x,) = VectorFunctionSpace(mesh, "CG", 1, dim=2), SpatialCoordinate(mesh)
    W = V * V * FunctionSpace(mesh, "DG", 0)
    z = Function(W)
    z.sub(0).interpolate(as_vector([x, 0]))
    z.sub(1).interpolate(as_vector([0, 3 * x + x**2]))
    (q, p, y), (mu_q, mu_p, _), (v_q, v_p, _) = split(z), TrialFunctions(W), TestFunctions(W)
    H = (dot(p, p) + y * (dot(q.dx(0), q.dx(0)) - 1) - Constant(eps) * y**2) / 2 * dx
    operator = (dot(mu_p, v_q) - dot(mu_q, v_p)) * dx
    return Case(HamiltonianSystem(H, z, operator, algebraic=[2]))


@coarse_steps
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("held", [False, True])
@pytest.mark.grid(most=2)
def test_a_string(held):
    mesh = UnitIntervalMesh(12)
    case, reference = chain(mesh), chain(mesh)
    q, p, _ = split(case.u)
    forms = {"momentum": p[1] * dx, "spin": (q[0] * p[1] - q[1] * p[0]) * dx}
    stepper = case.stepper(AVF(), 0.01, conserve=list(forms.values()) * held)
    history = stepper.run(0.3, functionals=forms)
    assert history.drift().max() < 1e-12
    assert max(history.drift(name).max() for name in forms) < (1e-12 if held else 1e-2)
    reference.stepper(Furihata(), 0.002).run(0.3)
    assert distance(case.u.sub(0), reference.u.sub(0)) < 1e-2
