"""Gradients through restarts and the fallback of PAVF, which a replay takes where the run did."""

from functools import partial

import pytest
from controlled import *

from firedrake_pavf import AVF, PAVF, PAVFWarning

pytestmark = careless


def swinging(m, damping=0):
    """Klein-Gordon's equation, which grows a parasitic mode at θ = 1."""
    (x,) = m.on(PeriodicIntervalMesh(8, 2 * pi))
    W, dq = VectorFunctionSpace(m.mesh, "CG", 1, dim=2), dx(scheme="KMV", degree=1)
    z = m.start(W, as_vector([2 + cos(x) / 2, 0]), as_vector([sin(x), 1]) / 20)
    (q, p), mu, v = z, TrialFunction(W), TestFunction(W)
    H = ((p**2 + q.dx(0) ** 2 + q**2) / 2 + m.number("real", 1.0, 0.05) * q**4 / 4) * dq
    friction = Constant(damping) * mu[1] * v[1] * dq if damping else None
    m.system = HamiltonianSystem(H, z, canonical(W, dq), mass=dot(mu, v) * dq, dissipation=friction)
    return m


def to(end, scheme, dt=0.05):
    def run(m):
        m.dt = dt
        m.kept = m.stepper(scheme)
        m.kept.run(end)
        return m.misfit()

    return run


def test_a_restart_is_differentiated():
    recorded = Recorded(swinging, to(5, PAVF(theta=1)))
    assert recorded.model.kept.restarts > 0
    assert recorded.slope() == pytest.approx(recorded.central_difference(), rel=1e-7)
    assert (recorded.taylor_rates() > [1.9, 2.85]).all()


def test_with_dissipation_a_restart_costs_less_than_the_error_of_the_run():
    build = partial(swinging, damping=0.02)
    recorded = Recorded(build, to(5, PAVF(theta=1)))
    assert recorded.model.kept.restarts > 0
    finer = Recorded(build, to(5, AVF(), dt=0.0125)).central_difference()
    difference = recorded.central_difference()
    assert abs(recorded.slope() - difference) < abs(finer - difference) / 4


def test_the_fallback_is_differentiated():
    with pytest.warns(PAVFWarning, match="goes on with Furihata"):
        recorded = Recorded(swinging, to(9, PAVF(theta=1), dt=0.3))
    slope = recorded.slope()
    with pytest.warns(PAVFWarning, match="goes on with Furihata"):
        assert slope == pytest.approx(recorded.central_difference(), rel=1e-7)
    assert (recorded.taylor_rates() > [1.9, 2.85]).all()


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("stops", [[0.17], [0.17, 0.19, 0.33]], ids=["apart", "close"])
@pytest.mark.grid
def test_shortened_steps_with_dissipation(levels, stops):
    def run(m):
        stepper = m.stepper(PAVF(levels=levels))
        stepper.run(0.52, stops=stops)
        stepper.run(0.7)
        return m.misfit()

    recorded = Recorded(partial(string, moving=False), run)
    assert recorded.slope() == pytest.approx(recorded.central_difference(), rel=1e-7)
