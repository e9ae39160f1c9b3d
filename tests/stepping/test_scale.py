"""Sound runs give no warning, however small they are at some instant. A warning fails a test."""

import numpy as np
import pytest
from equations import *
from firedrake import *
from open_equations import scheme_name

from benchmarks.small_problems import Problem, cosine
from firedrake_pavf import *

SOUND_RUNS = {
    "a late wavelet": (Problem("wave", 13, wavelet=(1, 10, 1), features=(7, 9, 10)), 0.02),
    "a late wavelet of heat": (Problem("flow", 10.2, wavelet=(1, 10, 1), features=(7, 9)), 0.02),
    "on a constant": (Problem("wave", 13, c=10, wavelet=(1, 10, 1), features=(7, 9, 10)), 0.02),
    "a tiny wavelet": (Problem("wave", 4, wavelet=(1e-200, 2, 1), features=(1, 2)), 0.02),
    "a steady load": (Problem("wave", 4.5, a=1, b=1, switch=(1, -1)), 0.01),
    "a load switched on": (Problem("wave", 3, a=1, b=1, switch=(3, 1), features=(1,)), 0.01),
    "a tone": (Problem("wave", 3, a=1, b=1, damping=0.2, tone=(1, 0.3)), 0.01),
}


@pytest.mark.parametrize("scheme", [PAVF(), PAVF(levels=3), AVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.parametrize("name", SOUND_RUNS)
@pytest.mark.grid(most=4)
def test_from_rest(name, scheme):
    problem, dt = SOUND_RUNS[name]
    system, t = problem.build()
    history = TimeStepper(system, scheme, t, dt).run(problem.end, record_every=10)
    assert problem.error(system.u, problem.reference()) < 0.05
    assert history.drift().max() < 1e-12


def test_from_rest_in_the_users_own_loop():
    problem, dt = SOUND_RUNS["a late wavelet"]
    system, t = problem.build()
    stepper = TimeStepper(system, PAVF(), t, dt)
    take_steps(stepper, 650)
    assert stepper.energy() == pytest.approx(np.exp(-0.5) / (16 * pi), rel=0.02)


@pytest.mark.parametrize("scheme", [PAVF(), AVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.parametrize(
    "problem",
    [
        Problem("flow", 8, lambda x: cosine(1)(x) + cosine(1e-3, 16)(x), a=1, b=1),
        Problem("wave", 40, cosine(1), a=1, b=1, damping=3),
    ],
    ids=["heat", "string"],
)
@pytest.mark.grid(most=2)
def test_to_rest(problem, scheme):
    system, t = problem.build()
    TimeStepper(system, scheme, t, 0.02).run(problem.end, record_every=100)
    assert abs(values(system.u)).max() < 1e-6


def test_a_check_of_the_true_energy_at_a_return_to_rest():
    """A weight on a spring. All terms of H vanish after each period, which is 128 steps."""
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    z, dt = Function(V), 2 * np.tan(np.pi / 128)
    H = (inner(z, z) / 2 + z[0]) * dx
    Case(HamiltonianSystem(H, z, canonical(V))).stepper(PAVF(), dt).run(512 * dt)
    assert abs(values(z)).max() < 1e-12


def test_a_dt_that_is_too_large_for_a_late_load_still_warns():
    system, t = Problem("wave", 60, wavelet=(1, 10, 1)).build()
    with pytest.warns(PAVFWarning, match="is too large"):
        TimeStepper(system, AVF(), t, 0.4).run(60)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_an_energy_that_is_not_finite_is_refused(tolerance):
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    c = Function(V).interpolate(conditional(SpatialCoordinate(V.mesh())[0] < 0.7, 1, 0))
    system = HamiltonianSystem(c * ln(c) * dx(degree=3), c, dissipation=mass_form(V))
    stepper = Case(system).stepper(AVF(), 0.01)
    with pytest.raises(ValueError, match="H is not finite at t = 0"):
        stepper.run(0.1, tolerance)
    c.assign(1)
    stepper.run(0.1, tolerance)
    assert values(c) == pytest.approx(0.9046, abs=1e-2)


def test_a_block_of_the_operator_that_is_only_round_off_is_skew():
    """Dirac's bracket for a pendulum. On the axis, a block of the projection vanishes."""
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    z = set_fields(Function(V * V), Constant([1, 0]), Constant([0, 0]))
    (q, p), (mu_q, mu_p), (v_q, v_p) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
    P, S = Identity(2) - outer(q, q) / dot(q, q), (outer(p, q) - outer(q, p)) / dot(q, q)
    c, H = Constant(1), (dot(p, p) / 2 + 13.7503716373295 * q[1]) * dx
    operator = (dot(P * mu_p, v_q) - c * dot(P * mu_q, v_p) + dot(S * mu_p, v_p)) * dx
    Case(HamiltonianSystem(H, z, operator)).stepper(AVF(order=4), 0.01).run(2)
    assert values(z)[:2] == pytest.approx([1, 0], abs=1e-5)
    c.assign(1 + 1e-8)
    with pytest.raises(ValueError, match="not skew"):
        HamiltonianSystem(H, z, operator)
