"""Constraints that depend on the state: rods, rubber and a fixed mass."""

import numpy as np
import pytest
from constrained_equations import GRAVITY, ground_state, pendulum, rubber
from equations import Case, coarse_steps, distance, sweep, values
from firedrake import *
from scipy.integrate import solve_ivp

from firedrake_pavf import AVF, PAVF, Furihata, HamiltonianSystem, load_mesh


def swing(time, damping=0.0):
    """Position, momentum and tension, from the equation for the angle."""

    def rates(_, y):
        return [y[1], -GRAVITY * np.cos(y[0]) - damping * y[1]]

    a, w = solve_ivp(rates, (0, time), [0, 0], "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    return np.array(
        [np.cos(a), np.sin(a), -w * np.sin(a), w * np.cos(a), w**2 - GRAVITY * np.sin(a)]
    )


def swung(case, scheme, end, steps, power=2, **options):
    """The state at the end, once each step has been seen to keep the rod and the balance."""
    stepper = case.stepper(scheme, end / steps, **options)
    first = stepper.invariant()
    for _ in range(steps):
        stepper.advance()
        q, p = values(case.u)[:4].reshape(2, 2)
        assert abs((q**power).sum() - 1) < 1e-13
        assert abs(q ** (power - 1) @ p) < 1e-13
        assert abs(stepper.invariant() - first) < 1e-12
    return values(case.u)


@coarse_steps
@pytest.mark.parametrize(
    ("scheme", "order", "steps"),
    [
        (PAVF(), 2, 40),
        (AVF(), 2, 40),
        (Furihata(order=4), 4, 16),
        (AVF(order=6), 6, 12),
        (AVF(order=8), 8, 10),
    ],
)
@sweep(only=["scheme1", "scheme3"])
@pytest.mark.grid(most=2)
def test_a_pendulum_has_the_full_order_in_all_fields(scheme, order, steps):
    coarse, fine = (abs(swung(pendulum(), scheme, 1.3, n) - swing(1.3)) for n in (steps, 2 * steps))
    for field in (slice(0, 2), slice(2, 4), slice(4, 5)):
        assert np.log2(coarse[field].max() / fine[field].max()) > order - 0.3


@sweep
def test_the_order_holds_through_turning_points():
    coarse, fine = (swung(pendulum(), AVF(order=4), 2, n) - [1, 0, 0, 0, 0] for n in (20, 40))
    assert abs(coarse).max() / abs(fine).max() > 14


@pytest.mark.parametrize(
    "options", [{}, {"restore_invariant": True}, {"fast_path": False}], ids=str
)
@pytest.mark.parametrize(("scheme", "error"), [(PAVF(), 0.02), (AVF(order=4), 2e-6)], ids=repr)
@pytest.mark.grid(most=1)
def test_a_damped_pendulum_balances_its_energy(scheme, error, options):
    found = swung(pendulum(damping=0.5), scheme, 0.8, 64, **options)
    assert abs(found - swing(0.8, 0.5))[:4].max() < error


def test_a_tolerance_chooses_steps_for_a_pendulum():
    case = pendulum()
    stepper = case.stepper(AVF(order=4), 0.5, restore_invariant=True)
    history = stepper.run(1.3, 1e-5)
    assert abs(values(case.u) - swing(1.3))[:4].max() < 2e-4
    assert stepper.solver_stats().steps < 80
    assert np.ptp(history["invariant"]) < 1e-12
    assert "only exact solves keep them" in " ".join(stepper.explain().split())


def test_conserve_holds_a_constraint_that_is_not_quadratic():
    free, held = pendulum(power=4), pendulum(power=4)
    free.stepper(AVF(order=4), 0.02).run(0.6)
    assert 1e-10 < abs((values(free.u)[:2] ** 4).sum() - 1) < 1e-4
    q = split(held.u)[0]
    found = swung(held, AVF(order=4), 0.6, 30, 4, conserve=(q[0] ** 4 + q[1] ** 4) * dx)
    assert abs(found - values(free.u))[:4].max() < 1e-3


@coarse_steps
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.grid(most=2)
def test_rubber_keeps_its_volume_and_its_angular_momentum(order):
    case = rubber()
    (u, p, _), W = split(case.u), case.u.function_space()
    spin = dot(perp(SpatialCoordinate(W.mesh().unique()) + u), p) * dx
    history = case.stepper(Furihata(order=order), 0.05).run(0.4, functionals={"spin": spin})
    assert max(history.drift().max(), history.drift("spin").max()) < 1e-13
    assert (
        norm(
            assemble(
                (det(Identity(2) + grad(u)) - 1) * TestFunctions(W)[2] * dx
            ).riesz_representation("l2")
        )
        < 1e-15
    )
    assert norm(case.u.sub(0)) > 0.1


@sweep
def test_rubber_converges_at_order_4():
    def end(steps):
        case = rubber()
        case.stepper(Furihata(order=4), 0.2 / steps).run(0.2)
        return values(case.u)

    coarse, middle, fine = map(end, (8, 16, 32))
    assert np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine) > 14


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("scheme", "error", "options"),
    [
        (AVF(order=4), 1e-4, {}),
        (PAVF(), 1e-3, {}),
        (AVF(), 1e-3, {"fast_path": False}),
        (Furihata(), 1e-3, {"restore_invariant": True}),
    ],
)
@pytest.mark.grid(most=2)
def test_a_gradient_flow_keeps_its_mass_with_a_real_multiplier(scheme, error, options):
    """The centre of a displaced ground state decays, and the multiplier is twice the energy."""
    case = ground_state()
    u, (x,) = case.u[0], SpatialCoordinate(case.u.function_space().mesh().unique())
    history = case.stepper(scheme, 0.02, **options).run(0.5, functionals={"mass": u**2 * dx})
    assert max(history.drift().max(), history.drift("mass").max()) < 1e-13
    centre = 0.5 * np.exp(-1)
    assert errornorm(exp(-((x - centre) ** 2) / 2), case.u.sub(0)) < error
    assert float(case.u.sub(1)) == pytest.approx(1 + centre**2, abs=error)


@pytest.mark.parallel([1, 2])
def test_a_real_multiplier_goes_through_a_tolerance_output_and_a_checkpoint(tmp_path):
    folder = COMM_WORLD.bcast(tmp_path)
    case = ground_state(interaction=3)
    stepper = case.stepper(AVF(order=4), 0.01)
    stepper.run(0.3, 1e-4, checkpoint=folder / "state.h5", output=folder / "state.pvd")
    resumed = ground_state(load_mesh(folder / "state.h5"), 3)
    later = resumed.stepper(AVF(order=4), 1)
    later.load(folder / "state.h5")
    assert float(resumed.u.sub(1)) == pytest.approx(float(case.u.sub(1)), rel=1e-12)
    later.run(8, 1e-4)
    u, (x,) = resumed.u[0], SpatialCoordinate(resumed.u.function_space().mesh().unique())
    # The virial theorem, and the chemical potential of a stationary state.
    kinetic, trap, contact = (assemble(f * dx) for f in (u.dx(0) ** 2, x**2 * u**2, 3 * u**4))
    assert kinetic + contact / 2 == pytest.approx(trap, rel=1e-4)
    potential = (kinetic + trap + 2 * contact) / assemble(u**2 * dx)
    assert float(resumed.u.sub(1)) == pytest.approx(potential, rel=1e-8)


@coarse_steps
def test_matched_solves_keep_a_linear_constraint_on_positions():
    def incompressible_waves(**options):
        mesh = UnitSquareMesh(3, 3)
        V, (x, y) = VectorFunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
        z = Function(W := V * V * FunctionSpace(mesh, "CG", 1))
        (u, p, _), (mu_u, mu_p, lam), (v_u, v_p, rho) = (
            split(z),
            TrialFunctions(W),
            TestFunctions(W),
        )
        operator = dot(mu_p, v_u) - dot(mu_u, v_p) + lam * div(v_p) - rho * div(mu_p)
        H = (dot(p, p) + inner(grad(u), grad(u)) + 100 * dot(u, u) ** 2) / 2 * dx
        z.sub(1).interpolate(as_vector([y**2, x]))
        case = Case(HamiltonianSystem(H, z, operator * dx, multipliers=[2]))
        assert case.stepper(AVF(), 0.02, **options).run(0.6).drift().max() < 1e-13
        assert max(abs(values(assemble(div(f) * rho * dx))).max() for f in (u, p)) < 1e-15
        return z

    assert (
        1e-12
        < distance(incompressible_waves(restore_invariant=True), incompressible_waves())
        < 0.01
    )
