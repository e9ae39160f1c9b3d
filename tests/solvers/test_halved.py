"""Half an LU factorisation for Schrödinger equations."""

import pytest
from equations import *
from firedrake import *

from firedrake_pavf import *
from firedrake_pavf.solvers import options as solver_options


@pytest.fixture(autouse=True)
def small_problems_count_as_large(monkeypatch):
    monkeypatch.setattr(solver_options, "_SMALL", 1)


def is_halved(stepper):
    return stepper.snes.ksp.pc.getType() == "python"


@pytest.mark.parametrize("scheme", [PAVF(), AVF(), Furihata(), Midpoint()], ids=repr)
def test_it_gives_the_solution_of_a_fresh_lu(scheme):
    case = gross_pitaevskii()
    stepper = case.stepper(scheme, 0.02)
    stepper.run(0.25)
    stepper.advance()
    assert is_halved(stepper)
    other = gross_pitaevskii()
    plain = other.stepper(scheme, 0.02, solver_parameters=presets.FRESH_LU)
    plain.run(0.25)
    plain.advance()
    assert distance(case.u, other.u) < 1e-11


def test_matched_and_adaptive_steps():
    exact, matched, adaptive = (nls_soliton() for _ in range(3))
    exact.stepper(AVF(), 0.01).run(1)
    stepper = matched.stepper(AVF(), 0.01, restore_invariant=True)
    assert stepper.run(1).drift().max() < 1e-13
    assert is_halved(stepper)
    assert matched.error(1) == pytest.approx(exact.error(1), rel=0.1)
    assert adaptive.stepper(AVF(), 0.001).run(1, tolerance=1e-6).drift().max() < 1e-12
    assert adaptive.error(1) < 2e-4


@coarse_steps
def test_a_strong_nonlinearity_moves_on_to_the_lu():
    case = gross_pitaevskii()
    stepper = case.stepper(AVF(), 0.02)
    stepper.advance()
    assert is_halved(stepper)
    stepper.dt.assign(0.5)
    assert stepper.run(1).drift().max() < 1e-12
    assert not is_halved(stepper)


def test_a_wave_and_the_users_own_lu_are_left_alone():
    own = {"solver_parameters": {"pc_factor_mat_ordering_type": "nd"}}
    for case, options in (klein_gordon_soliton(), {}), (gross_pitaevskii(), own):
        stepper = case.stepper(PAVF(), 0.02, **options)
        stepper.run(0.1)
        assert stepper.snes.ksp.pc.getType() == "lu"


def test_it_shows_in_a_view(capfd):
    gross_pitaevskii().stepper(AVF(), 0.02, solver_parameters={"ksp_view": None}).advance()
    assert "type: cholesky" in capfd.readouterr().out


@coarse_steps
def test_diffusion_does_not_hide_a_strong_nonlinearity():
    V = VectorFunctionSpace(IntervalMesh(100, 1), "CG", 2, dim=2)
    u = Function(V).interpolate(Constant([0.9, 0]))
    H = (inner(grad(u), grad(u)) / 2 + (inner(u, u) - 1) ** 2) * dx
    stepper = Case(HamiltonianSystem(H, u, dissipation=mass_form(V))).stepper(AVF(), 0.2)
    stepper.advance()
    assert not is_halved(stepper)
