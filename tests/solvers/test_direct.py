"""Linear steps need no iteration, and three dimensions need no factorisation until they do."""

import math

import numpy as np
import pytest
import scipy.linalg
from equations import *
from firedrake import *
from hard_problems import cantilever
from open_equations import scheme_name

from firedrake_pavf import *
from firedrake_pavf.solvers.factors import choices


def linear(kind, mesh=None):
    """The system, with K and B such that M uₜ = B M⁻¹ K u."""
    mesh = mesh or PeriodicIntervalMesh(12, 2 * pi)
    (x,), V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 2)
    W = {"Airy": V, "sound": V * FunctionSpace(mesh, "DG", 1)}.get(kind, V * V)
    u, mu, v = Function(W), TrialFunction(W), TestFunction(W)
    u.subfunctions[0].interpolate(exp(sin(x)))
    if kind == "Airy":
        return Case(HamiltonianSystem(u.dx(0) ** 2 / 2 * dx, u, d_dx(W)))
    if kind == "sound":
        operator = (mu[1] * v[0].dx(0) - mu[0].dx(0) * v[1]) * dx
        return Case(HamiltonianSystem(inner(u, u) / 2 * dx, u, operator))
    weights = {"wave": (1, 0), "Schrödinger": (1, 1), "neither": (1, 0.3)}[kind]
    H = inner(u, u) + sum(weight * u[i].dx(0) ** 2 for i, weight in enumerate(weights))
    return Case(HamiltonianSystem(H / 2 * dx, u, canonical(W)))


def propagated(case, dt, order, steps):
    """By the Padé approximant of the exponential."""
    system = case.system
    forms = system.mass, system.operator, derivative(derivative(system.H, case.u), case.u)
    M, B, K = (assemble(form, mat_type="aij").petscmat[:, :] for form in forms)
    A = dt * np.linalg.solve(M, B @ np.linalg.solve(M, K))
    s = order // 2
    weights = [math.comb(s, j) / math.perm(order, j) for j in range(s + 1)]
    above, below = (
        sum(c * np.linalg.matrix_power(sign * A, j) for j, c in enumerate(weights))
        for sign in (1, -1)
    )
    return np.linalg.matrix_power(scipy.linalg.solve(below, above), steps) @ values(case.u)


@pytest.mark.parametrize("kind", ["Airy", "sound", "wave", "Schrödinger", "neither"])
@pytest.mark.parametrize("order", [2, 4, 6, 8])
@pytest.mark.parametrize("small", [1, choices.FEW_UNKNOWNS])
@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.grid
def test_a_linear_step_is_the_pade_approximant_at_once(monkeypatch, kind, order, small, matched):
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", small)
    case, dt = linear(kind), 0.004 if kind == "Airy" else 0.03
    expected = propagated(case, dt, order, 100)
    stepper = case.stepper(AVF(order=order), dt, restore_invariant=matched)
    assert "the problem is linear" in stepper.explain()
    assert stepper.run(100 * dt).drift().max() < 1e-13
    assert values(case.u) == pytest.approx(expected, abs=1e-10)
    assert stepper.solver_stats().nonlinear_iterations == 100
    assert stepper.solver_stats().linear_iterations <= 200


def test_a_wave_whose_squares_underflow_is_solved_at_once():
    case = linear("wave")
    expected = propagated(case, 0.03, 4, 20)
    case.u.assign(1e-200 * case.u)
    stepper = case.stepper(AVF(order=4), 0.03)
    take_steps(stepper, 20)
    assert 1e200 * values(case.u) == pytest.approx(expected, abs=1e-10)
    assert stepper.solver_stats().linear_iterations <= 40


@coarse_steps
def test_the_round_off_of_fixed_factors_does_not_add_up():
    case = linear("sound", PeriodicIntervalMesh(40, 2 * pi))
    assert case.stepper(AVF(order=8), 1.0).run(3000, record_every=100).drift().max() < 5e-13


@pytest.mark.parallel(2)
@pytest.mark.parametrize("small", [1, choices.FEW_UNKNOWNS])
def test_on_two_ranks(monkeypatch, small):
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", small)
    shared, alone = (
        linear("sound", PeriodicIntervalMesh(12, 2 * pi, comm=comm))
        for comm in (COMM_WORLD, COMM_SELF)
    )
    for case in (alone, shared):
        stepper = case.stepper(AVF(order=6), 0.1)
        assert stepper.run(2).drift().max() < 1e-13
    assert stepper.solver_stats().linear_iterations <= 40
    assert norm(shared.u.sub(1)) == pytest.approx(norm(alone.u.sub(1)), rel=1e-12)


def test_a_banded_step_is_factorised_afresh_and_shows_in_the_snes():
    found, seen = gkdv(), []
    expected = gkdv(mesh=found.u.function_space().mesh())
    stepper = found.stepper(PAVF(), 0.02)
    take_steps(stepper, 4)
    stepper.snes.ksp.setMonitor(lambda ksp, number, residual: seen.append(residual))
    take_steps(stepper, 1)
    expected.stepper(PAVF(), 0.02, fast_path=False).run(0.1)
    assert "banded" in stepper.explain()
    assert distance(found.u, expected.u) < 1e-12
    assert stepper.snes.ksp.its == len(seen) - 1 == 2
    assert seen[-1] < 1e-11 * seen[0]


def test_explicit_pavf_divides_by_a_lumped_mass():
    found = gkdv(cells=30, degree=1, measure=LUMPED)
    expected = gkdv(degree=1, measure=LUMPED, mesh=found.u.function_space().mesh())
    stepper = found.stepper(ExplicitPAVF(), 0.01)
    assert stepper.run(0.2).drift().max() < 1e-13
    expected.stepper(ExplicitPAVF(), 0.01, fast_path=False).run(0.2)
    assert "division by the diagonal" in stepper.explain()
    assert distance(found.u, expected.u) < 1e-12


@coarse_steps
def test_newtons_method_takes_up_its_krylov_method_where_the_factors_alone_stall(monkeypatch):
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", 1)
    found = cantilever()
    expected = cantilever(mesh=found.u.function_space().mesh().unique())
    stepper, kinds = found.stepper(Furihata(), 0.1), set()
    assert "with no Krylov method" in stepper.explain()
    for _ in range(5):
        stepper.advance()
        kinds.add(stepper.snes.ksp.getType())
    expected.stepper(Furihata(), 0.1, solver_parameters=presets.FRESH_LU).run(0.5)
    assert "fgmres" in kinds
    assert distance(found.u, expected.u) < 1e-9


def in_a_cube(mesh):
    V, (x, y, z) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u = Function(V).interpolate(sin(pi * x) * sin(pi * y) * sin(pi * z))
    H = (inner(grad(u), grad(u)) / 2 - u**3 / 3) * dx
    return Case(HamiltonianSystem(H, u, d_dx(V), bcs=DirichletBC(V, 0, "on_boundary")))


@coarse_steps
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [PAVF(), AVF(order=4)], ids=scheme_name)
@pytest.mark.parametrize(("dt", "is_given_up"), [(1e-6, False), (0.01, True)])
@pytest.mark.grid(most=3)
def test_three_dimensions_start_with_incomplete_factors(monkeypatch, scheme, dt, is_given_up):
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", 1)
    mesh = UnitCubeMesh(8, 8, 8)
    found, expected = in_a_cube(mesh), in_a_cube(mesh)
    stepper = found.stepper(scheme, dt)
    assert "ILU(1) first" in stepper.explain()
    assert stepper.run(3 * dt).drift().max() < 1e-12
    direct = expected.stepper(scheme, dt, solver_parameters={"pc_type": "lu"})
    direct.run(3 * dt)
    assert "ILU" not in direct.explain()
    assert ("MUMPS' LU" in " ".join(stepper.explain().split())) == is_given_up
    assert distance(found.u, expected.u) < 1e-10
