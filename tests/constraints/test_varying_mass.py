"""A mass form that contains u."""

import numpy as np
import pytest
from constrained_equations import Flow, serre_green_naghdi, taylor_hood
from equations import Case, coarse_steps, distance, sweep, values
from firedrake import *
from scipy.integrate import solve_ivp

from firedrake_pavf import AVF, PAVF, ExplicitPAVF, Furihata, HamiltonianSystem, Kahan, Leapfrog


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        (AVF(order=4), {}),
        (PAVF(), {}),
        (Furihata(), {"restore_invariant": True}),
        (AVF(), {"fast_path": False}),
    ],
)
@pytest.mark.grid(most=2)
def test_the_solitary_wave_of_serre_green_and_naghdi(scheme, options):
    case = serre_green_naghdi(cells=60)
    history = case.stepper(scheme, 0.05, **options).run(2, functionals={"mass": case.u[0] * dx})
    assert case.error(2) < 1e-3  # It moves by 0.6 in this norm.
    assert max(history.drift().max(), history.drift("mass").max()) < 1e-13


def oscillator():
    """With a mass matrix that depends on the position, and damping."""
    z = Function(V := VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2))
    mu, v = TrialFunction(V), TestFunction(V)
    z.assign(Constant([1, 0]))
    system = HamiltonianSystem(
        (z[0] ** 4 / 4 + z[1] ** 2 / 2) * dx,
        z,
        (mu[1] * v[0] - mu[0] * v[1]) * dx,
        mass=(mu[0] * v[0] + (1 + z[0] ** 2) * mu[1] * v[1]) * dx,
        dissipation=mu[1] * v[1] / 5 * dx,
    )
    return Case(system)


@coarse_steps
@pytest.mark.parametrize(
    ("scheme", "order", "steps"),
    [
        (PAVF(), 2, 40),
        (ExplicitPAVF(), 2, 40),
        (AVF(), 2, 20),
        (Furihata(order=4), 4, 8),
        (AVF(order=6), 6, 4),
        (AVF(order=8), 8, 3),
    ],
)
@sweep(only=["scheme1", "scheme2", "scheme5"])
def test_each_scheme_has_its_order(scheme, order, steps):
    def rates(_, y):
        mass = 1 + y[0] ** 2
        return [y[1] / mass, -(y[0] ** 3 + y[1] / mass / 5) / mass]

    exact = solve_ivp(rates, (0, 2), [1, 0], "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    errors = []
    for count in (steps, 2 * steps):
        case = oscillator()
        assert case.stepper(scheme, 2 / count).run(2).drift().max() < 1e-13
        errors.append(abs(values(case.u) - exact).max())
    assert np.log2(errors[0] / errors[1]) > order - 0.4


@pytest.mark.parametrize(
    ("scheme", "error"), [(AVF(order=4), 1e-6), (AVF(), 1e-4), (PAVF(), 1e-3)], ids=repr
)
@pytest.mark.grid(most=1)
def test_heat_with_a_capacity_that_depends_on_the_temperature(scheme, error):
    """(1 + u)uₜ = uₓₓ + f, so that μ = u, between walls whose temperatures move."""
    mesh, t = UnitIntervalMesh(4), Constant(0)
    u, (x,) = Function(V := FunctionSpace(mesh, "CG", 2)), SpatialCoordinate(mesh)
    mu, v = TrialFunction(V), TestFunction(V)

    def exact(time):
        return (1 + x**2) * (2 + sin(time)) / 2

    u.interpolate(exact(t))
    system = HamiltonianSystem(
        (u**2 / 2 + u**3 / 3) * dx,
        u,
        mass=(1 + u) * mu * v * dx,
        dissipation=mu.dx(0) * v.dx(0) * dx,
        source=((1 + exact(t)) * (1 + x**2) * cos(t) / 2 - 2 - sin(t)) * v * dx,
        bcs=DirichletBC(V, exact(t), "on_boundary"),
    )
    case = Case(system, exact, t)
    assert case.stepper(scheme, 0.025).run(1).drift().max() < 1e-13
    assert case.error(1) < error


def stirred_layers(scheme, steps, **options):
    """An incompressible fluid of variable density ρ, under gravity. The parts of μ are u and
    |u|²/2 + y, so the advection has the form ρ(u·∇u) = ρ∇|u|²/2 + ρωu⊥."""
    mesh = SquareMesh(3, 3, 1)
    z = Function(W := taylor_hood(mesh) * FunctionSpace(mesh, "CG", 1))
    (u, _, rho), (mu, p, m), (v, q, s) = split(z), TrialFunctions(W), TestFunctions(W)
    x, y = SpatialCoordinate(mesh)
    operator = rho * (dot(mu, grad(s)) - dot(v, grad(m)) - curl(u) * dot(perp(mu), v))
    system = HamiltonianSystem(
        rho * (dot(u, u) / 2 + y) * dx,
        z,
        (operator + p * div(v) - q * div(mu)) * dx,
        mass=(rho * dot(mu, v) + m * s) * dx,
        bcs=[DirichletBC(W.sub(0).sub(0), 0, (1, 2)), DirichletBC(W.sub(0).sub(1), 0, (3, 4))],
        multipliers=[1],
    )
    z.sub(2).interpolate(2 + x)
    case = Flow(system)
    history = case.stepper(scheme, 1 / steps, **options).run(1, functionals={"mass": rho * dx})
    assert max(history.drift().max(), history.drift("mass").max()) < 1e-13
    assert case.divergence() < 1e-14
    return z


@coarse_steps
@pytest.mark.parametrize(
    ("scheme", "order", "options"),
    [(AVF(order=4), 4, {}), (PAVF(), 2, {}), (AVF(), 2, {"restore_invariant": True})],
)
@pytest.mark.grid(most=1)
def test_it_works_with_a_multiplier(scheme, order, options):
    reference = stirred_layers(AVF(order=4), 32)
    steps = 32 // order
    coarse, fine = (
        distance(stirred_layers(scheme, n, **options), reference) for n in (steps, 2 * steps)
    )
    assert coarse / fine > 0.75 * 2**order


@pytest.mark.parametrize("scheme", [Kahan(), Leapfrog()], ids=repr)
def test_schemes_that_cannot_follow_it_refuse(scheme):
    with pytest.raises(ValueError, match=r"mass form.* contains u.*Furihata"):
        oscillator().stepper(scheme, 0.1)


def test_a_state_at_which_it_is_indefinite_is_refused():
    case = serre_green_naghdi(cells=60)
    stepper = case.stepper(AVF(order=4), 0.05)
    case.u.sub(0).assign(-1)
    with pytest.raises(ValueError, match="not positive definite at this u"):
        stepper.advance()
