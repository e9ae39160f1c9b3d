"""Steps with our own factorisation, which is the default for large problems."""

import numpy as np
import pytest
from equations import *
from firedrake import *
from hard_problems import cantilever
from open_equations import oscillating_string

from firedrake_pavf import *
from firedrake_pavf.solvers.factors import choices
from firedrake_pavf.solvers.factors.frontal import subdomain
from firedrake_pavf.solvers.factors.frontal.pc import FactorPrecision, frontal_part


@pytest.fixture(autouse=True)
def small_problems_count_as_large(monkeypatch):
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", 1)


def fidelity_of(stepper):
    own = frontal_part(stepper.snes.ksp.pc)
    return own and own.precision


def beside_a_fresh_lu(make_case, scheme, dt):
    """The default stepper, after steps that must give the same as with MUMPS."""
    first = make_case(mesh=None)
    second = make_case(mesh=first.u.function_space().mesh().unique())
    stepper = first.stepper(scheme, dt)
    take_steps(stepper, 14)
    take_steps(second.stepper(scheme, dt, solver_parameters=presets.FRESH_LU), 14)
    for found, expected in zip(first.u.subfunctions, second.u.subfunctions, strict=True):
        assert distance(found, expected) < 1e-11
    return stepper


def sound(mesh):
    return acoustics(mesh or SquareMesh(6, 6, pi))


def in_small_units(mesh):
    return oscillating_string(drive=0.5, mesh=mesh, unit=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [PAVF(), AVF(), Furihata(), Midpoint()], ids=repr)
@pytest.mark.grid(most=2)
def test_a_schroedinger_equation_is_taken_as_complex(scheme):
    assert fidelity_of(beside_a_fresh_lu(gross_pitaevskii, scheme, 0.02)) is FactorPrecision.COMPLEX


@coarse_steps
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("make_case", "scheme", "dt"),
    [
        (gross_pitaevskii, PAVF(), 0.002),
        (gkdv, PAVF(), 0.05),
        (klein_gordon_soliton, PAVF(levels=3), 0.02),
        (sound, PAVF(), 0.02),
        (cantilever, Furihata(), 0.002),
        (in_small_units, AVF(), 0.05),
    ],
)
@pytest.mark.grid(most=5)
def test_the_solution_is_that_of_a_fresh_lu(make_case, scheme, dt):
    stepper = beside_a_fresh_lu(make_case, scheme, dt)
    assert stepper.snes.ksp.pc.getType() == "python"


@coarse_steps
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("make_case", "scheme", "dt"), [(cantilever, Furihata(), 0.002), (in_small_units, AVF(), 0.05)]
)
@pytest.mark.grid(most=2)
def test_a_displacement_is_eliminated(make_case, scheme, dt):
    stepper = beside_a_fresh_lu(make_case, scheme, dt)
    assert "without the components that follow others" in " ".join(stepper.explain().split())


def advected_energy(mesh):
    """A wave carries a field whose H is not quadratic, through a central flux."""
    mesh = mesh or PeriodicUnitSquareMesh(6, 6)
    V, n, (x, y) = FunctionSpace(mesh, "DG", 1), FacetNormal(mesh), SpatialCoordinate(mesh)
    u, mu, v = Function(V), TrialFunction(V), TestFunction(V)
    u.interpolate(1 + sin(2 * pi * x) * cos(2 * pi * y) / 10)

    def transport(a, b):
        return u * a * b.dx(0) * dx - avg(u) * avg(a) * jump(b, n)[0] * dS

    return Case(HamiltonianSystem(u**4 / 4 * dx, u, transport(mu, v) - transport(v, mu)))


@coarse_steps
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("scheme", "dt", "serves"), [(PAVF(), 1e-4, True), (AVF(), 1e-2, False), (AVF(), 1e-4, True)]
)
@pytest.mark.grid(most=2)
def test_terms_between_cells_are_left_out_while_they_are_weak(scheme, dt, serves):
    account = " ".join(beside_a_fresh_lu(advected_energy, scheme, dt).explain().split())
    now, _, given_up = account.partition("Given up")
    assert ("without the terms between cells" in now) is serves
    assert serves or "without the terms between cells" in given_up


def test_a_constant_matrix_is_solved_at_once():
    stepper = oscillating_string(drive=0.5).stepper(PAVF(), 0.01)
    assert stepper.run(1).drift().max() < 1e-12
    assert frontal_part(stepper.snes.ksp.pc).factors.panels.dtype == np.float64
    assert stepper.solver_stats().linear_iterations < 1.2 * 100


def test_matched_and_adaptive_steps_and_a_checkpoint(tmp_path):
    exact, matched, adaptive = (nls_soliton() for _ in range(3))
    exact.stepper(AVF(), 0.01).run(1)
    stepper = matched.stepper(AVF(), 0.01, restore_invariant=True)
    stepper.run(0.5, checkpoint=tmp_path / "state.h5")
    stepper.run(0.6)
    stepper.load(tmp_path / "state.h5")
    assert stepper.run(1).drift().max() < 1e-13
    assert fidelity_of(stepper) is FactorPrecision.COMPLEX
    assert matched.error(1) == pytest.approx(exact.error(1), rel=0.1)
    assert adaptive.stepper(AVF(), 0.001).run(1, tolerance=1e-6).drift().max() < 1e-12
    assert adaptive.error(1) < 2e-4


@coarse_steps
def test_a_strong_nonlinearity_moves_on_to_the_whole_matrix():
    case = gross_pitaevskii()
    stepper = case.stepper(AVF(), 0.02)
    stepper.advance()
    assert fidelity_of(stepper) is FactorPrecision.COMPLEX
    stepper.dt.assign(0.5)
    assert stepper.run(1).drift().max() < 1e-12
    assert fidelity_of(stepper) is FactorPrecision.ROUNDED


@coarse_steps
def test_diffusion_does_not_hide_a_strong_nonlinearity():
    V = VectorFunctionSpace(IntervalMesh(100, 1), "CG", 2, dim=2)
    u = Function(V).interpolate(Constant([0.9, 0]))
    H = (inner(grad(u), grad(u)) / 2 + (inner(u, u) - 1) ** 2) * dx
    stepper = Case(HamiltonianSystem(H, u, dissipation=mass_form(V))).stepper(AVF(), 0.2)
    stepper.advance()
    assert fidelity_of(stepper) is FactorPrecision.ROUNDED


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=repr)
@pytest.mark.parametrize("failure", [np.linalg.LinAlgError, MemoryError])
@pytest.mark.grid(most=2)
def test_a_library_takes_over_if_one_rank_fails(monkeypatch, scheme, failure):
    def fail(*arguments):
        raise failure

    if COMM_WORLD.rank == 0:
        monkeypatch.setattr(subdomain, "Factors", fail)
    beside_a_fresh_lu(gross_pitaevskii, scheme, 0.02)


def test_a_firedrake_that_cannot_build_it(monkeypatch):
    monkeypatch.setattr(choices, "build", lambda comm: None)
    assert beside_a_fresh_lu(gross_pitaevskii, PAVF(), 0.02).snes.ksp.pc.getType() == "lu"


def test_the_users_own_lu_is_left_alone():
    own = {"pc_factor_mat_ordering_type": "nd"}
    stepper = gross_pitaevskii().stepper(PAVF(), 0.02, solver_parameters=own)
    stepper.run(0.1)
    assert stepper.snes.ksp.pc.getType() == "lu"


def test_it_shows_in_a_view(capfd):
    gross_pitaevskii().stepper(AVF(), 0.02, solver_parameters={"ksp_view": None}).advance()
    assert "Multifrontal LDL^T of the complex part of the matrix" in capfd.readouterr().out
