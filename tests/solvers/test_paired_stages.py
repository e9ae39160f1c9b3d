"""The exact preconditioner of the stages of wave and Schrödinger equations."""

import numpy as np
import pytest
from equations import *
from firedrake import *
from hard_problems import cantilever, nonlinear_string
from open_equations import oscillating_string, schroedinger_poisson

from firedrake_pavf import *
from firedrake_pavf.solvers.factors import choices
from firedrake_pavf.solvers.factors.frontal.pc import frontal_part
from firedrake_pavf.solvers.preconditioning import eigenbasis

SMALL_MATRIX = {"solver_parameters": {"pc_factor_mat_solver_type": "mumps"}}


@pytest.fixture(autouse=True)
def built(monkeypatch):
    """Lets small problems count as large, and lists each factorisation's kind and symmetry."""
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", 1)
    found, factorise = [], eigenbasis.Eigenbasis._factorise

    def watched(self, *terms):
        factorise(self, *terms)
        own = frontal_part(self.factors[0].pc)
        found.append((type(self).__name__, own and own.factors.symmetric))

    monkeypatch.setattr(eigenbasis.Eigenbasis, "_factorise", watched)
    return found


def iterations(stepper):
    stats = stepper.solver_stats()
    return stats.linear_iterations / stats.steps


def compared(make_case, scheme, dt, steps=20):
    """The share of the small matrix's iterations that the default needs, for the same solution."""
    first = make_case(None)
    cases, counts = [first, make_case(first.u.function_space().mesh().unique())], []
    for case, options in zip(cases, ({}, SMALL_MATRIX), strict=True):
        stepper = case.stepper(scheme, dt, **options)
        take_steps(stepper, steps)
        counts.append(iterations(stepper))
    for found, expected in zip(cases[0].u.subfunctions, cases[1].u.subfunctions, strict=True):
        assert distance(found, expected) < 1e-11
    return counts[0] / counts[1]


@pytest.mark.parametrize("order", [4, 6, 8])
@pytest.mark.parametrize("unit", [1, 1e-12, 1e9])
@pytest.mark.grid
def test_a_damped_and_driven_linear_wave_is_solved_at_once(built, order, unit):
    case = oscillating_string(drive=0.5, unit=unit)
    stepper = case.stepper(AVF(order=order), 0.1)
    assert stepper.run(2).drift().max() < 1e-12
    assert set(built) == {("Wave", True)}
    assert iterations(stepper) < 3.5
    assert errornorm(case.exact(Constant(2))[0], case.u.subfunctions[0]) < 1e-6


def with_moving_end(mesh):
    mesh = mesh or UnitIntervalMesh(20)
    V, t = FunctionSpace(mesh, "CG", 2), Constant(0)
    z = Function(V * V)
    (p, u), W = split(z), z.function_space()
    H = (p**2 / 2 + u.dx(0) ** 2 / 2 + u.dx(0) ** 4 / 4) * dx
    bcs = [DirichletBC(W.sub(0), 0.3 * t**2, 1), DirichletBC(W.sub(1), 0.1 * t**3, 1)]
    return Case(HamiltonianSystem(H, z, -canonical(W), bcs=bcs), t=t)


def relativistic(mesh):
    """Its equation for q is linear at rest, but not later."""
    case = nonlinear_string(0.3, mesh=mesh)
    (u, p), operator = split(case.u), canonical(case.u.function_space())
    return Case(HamiltonianSystem((p**2 / 2 - p**4 / 8 + u.dx(0) ** 2 / 2) * dx, case.u, operator))


def rotating(mesh):
    """The angular momentum makes its matrix unsymmetric."""
    case = gross_pitaevskii(mesh=mesh)
    u, V = case.u, case.u.function_space()
    turned = dot(grad(u), perp(SpatialCoordinate(V.mesh())))
    H = (inner(grad(u), grad(u)) / 4 + 0.1 * inner(perp(u), turned)) * dx
    return Case(HamiltonianSystem(H, u, canonical(V), bcs=DirichletBC(V, 0, "on_boundary")))


def condensate(mesh):
    return gross_pitaevskii(mesh=mesh)


def beam(mesh):
    """Newton's method takes many of its steps, and MUMPS' round-off moves its counts by a tenth."""
    return cantilever(mesh=mesh)


@coarse_steps
@pytest.mark.parametrize(
    ("make_case", "scheme", "dt", "kind", "most"),
    [
        (condensate, AVF(order=4), 0.05, ("Schrodinger", True), 0.8),
        (condensate, Furihata(order=8), 0.1, ("Schrodinger", True), 0.8),
        (rotating, AVF(order=4), 0.05, ("Schrodinger", False), 0.4),
        (with_moving_end, AVF(order=6), 0.1, ("Wave", True), 0.7),
        (beam, AVF(order=4), 0.002, ("Wave", True), 1.2),
        (relativistic, AVF(order=4), 0.1, ("Wave", True), 0.9),
    ],
)
@pytest.mark.grid(most=3)
def test_the_solution_is_that_of_the_small_matrix(built, make_case, scheme, dt, kind, most):
    assert compared(make_case, scheme, dt) < most
    assert built[0] == kind


@coarse_steps
@pytest.mark.parametrize(("make_case", "order"), [(condensate, 6), (schroedinger_poisson, 4)])
def test_where_it_takes_too_much_room_or_does_not_apply(built, monkeypatch, make_case, order):
    monkeypatch.setattr(eigenbasis, "_EXTRA_ROOM", 100)
    compared(make_case, AVF(order=order), 0.02, steps=2)
    assert not built


@coarse_steps
@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("make_case", "dt", "most"),
    [(condensate, 0.05, 0.8), (with_moving_end, 0.1, 0.9), (beam, 0.002, 1.2)],
)
@pytest.mark.grid(most=2)
def test_on_two_ranks(built, make_case, dt, most):
    assert compared(make_case, AVF(order=4), dt) < most
    assert built


def test_matched_solves_and_a_checkpoint(built, tmp_path):
    exact, matched = (klein_gordon_soliton() for _ in range(2))
    exact.stepper(AVF(order=4), 0.1).run(2)
    stepper = matched.stepper(AVF(order=4), 0.1, restore_invariant=True)
    stepper.run(1, checkpoint=tmp_path / "state.h5")
    stepper.run(1.5)
    stepper.load(tmp_path / "state.h5")
    assert stepper.run(2).drift().max() < 1e-13
    assert matched.error(2) == pytest.approx(exact.error(2), rel=0.1)
    assert len(built) >= 2


def test_frequent_changes_cost_few_factorisations(built):
    case = oscillating_string(drive=0.5)
    stepper = case.stepper(AVF(order=6), 0.02)
    for dt in np.resize([0.02, 0.01], 10):
        stepper.dt.assign(dt)
        take_steps(stepper, 5)
    assert len(built) == 1
    stepper.run(5, tolerance=1e-8)
    assert len(built) <= 3
    assert case.error(5) < 1e-6


def test_rare_changes_leave_a_linear_problem_without_iterations(built):
    V, speed = VectorFunctionSpace(UnitIntervalMesh(20), "CG", 1, dim=2), Constant(1)
    z = Function(V).interpolate(as_vector([cos(pi * SpatialCoordinate(V.mesh())[0]), 0]))
    H = (z[1] ** 2 + speed**2 * z[0].dx(0) ** 2) / 2 * dx
    stepper = TimeStepper(HamiltonianSystem(H, z, canonical(V)), AVF(order=4), Constant(0), 0.05)
    for value in (1.0, 1.1, 0.9):
        speed.assign(value)
        take_steps(stepper, 10)
    assert len(built) == 3
    assert iterations(stepper) <= 2
