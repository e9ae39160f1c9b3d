"""Dimensions, cells, elements and measures."""

import irksome
import numpy as np
import pytest
from equations import *
from firedrake import *
from scipy.integrate import solve_ivp

from firedrake_pavf import AVF, PAVF, HamiltonianSystem


def assert_conserves(case, dt, steps=30):
    start = case.u.copy(deepcopy=True)
    for scheme in AVF(), PAVF():
        case.u.assign(start)
        assert case.stepper(scheme, dt).run(steps * dt).drift().max() < 1e-12
        assert distance(case.u, start) > 0.01


def assert_converges(make_case, end, counts):
    assert_conserves(make_case(), end / counts[0], counts[0])
    errors = errors_against_exact(make_case, PAVF(), end, counts)
    assert orders(errors) == pytest.approx(2, abs=0.25)


def standing_wave(V, shape, eigenvalue, gradient_energy=None, bcs=None):
    """With −Δs = λs and the potential 1 − s², ψ = s exp(−i(λ/2 + 1)t) solves Gross-Pitaevskii."""

    def exact(t):
        phase = (eigenvalue / 2 + 1) * t
        return shape * as_vector([cos(phase), -sin(phase)])

    u = Function(V).interpolate(exact(Constant(0)))
    H = gradient_energy(u) if gradient_energy else inner(grad(u), grad(u)) / 4 * dx
    H += ((1 - shape**2) * inner(u, u) / 2 + inner(u, u) ** 2 / 4) * dx(degree=10)
    return Case(HamiltonianSystem(H, u, canonical(V), bcs=bcs), exact)


@pytest.mark.sweep
def test_three_dimensions():
    def make_case():
        mesh = CubeMesh(3, 3, 3, pi)
        x, y, z = SpatialCoordinate(mesh)
        V = VectorFunctionSpace(mesh, "CG", 4, dim=2)
        return standing_wave(V, cos(x) * cos(y) * cos(z), 3)

    assert_converges(make_case, 2, [10, 20])


def test_sphere():
    def make_case():
        mesh = UnitIcosahedralSphereMesh(2, degree=3)
        V = VectorFunctionSpace(mesh, "CG", 3, dim=2)
        return standing_wave(V, SpatialCoordinate(mesh)[2], 2)

    assert_converges(make_case, 2, [16, 32])


def skewed_quadrilaterals(cells=6):
    mesh = SquareMesh(cells, cells, pi, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    bend = 0.15 * sin(2 * x) * sin(2 * y)
    mesh.coordinates.assign(
        assemble(interpolate(as_vector([x + bend, y + bend]), mesh.coordinates.function_space()))
    )
    return mesh


def test_quadrilaterals_that_are_not_affine():
    def make_case():
        mesh = skewed_quadrilaterals()
        x, y = SpatialCoordinate(mesh)
        return standing_wave(VectorFunctionSpace(mesh, "Q", 3), cos(x) * cos(y), 2)

    assert_converges(make_case, 2, [16, 32])


@pytest.mark.sweep
def test_extruded_mesh():
    def make_case():
        mesh = ExtrudedMesh(IntervalMesh(6, pi), 6, pi / 6)
        x, y = SpatialCoordinate(mesh)
        V = VectorFunctionSpace(mesh, "Q", 3)
        return standing_wave(
            V, cos(x) * sin(y), 2, bcs=[DirichletBC(V, 0, s) for s in ("top", "bottom")]
        )

    assert_converges(make_case, 2, [16, 32])


def test_interior_penalty():
    def make_case():
        mesh = unstructured_square()
        (x, y), n, h = SpatialCoordinate(mesh), FacetNormal(mesh), CellDiameter(mesh)

        def gradient_energy(u):
            facets = 80 / avg(h) * inner(jump(u), jump(u)) - 2 * inner(
                avg(grad(u)) * n("+"), jump(u)
            )
            return inner(grad(u), grad(u)) / 4 * dx + facets / 4 * dS

        return standing_wave(
            VectorFunctionSpace(mesh, "DG", 3), cos(x) * cos(y), 2, gradient_energy
        )

    assert_converges(make_case, 2, [16, 32])


def test_boundary_and_subdomain_terms():
    """s = cos(0.2x) meets the Robin condition sₓ + αs = 0 on the right, for α = 0.2 tan(0.4π)."""

    def make_case():
        mesh = unstructured_square()
        x, _ = SpatialCoordinate(mesh)

        def gradient_energy(u):
            square = inner(grad(u), grad(u)) / 4
            return square * dx(1) + square * dx(2) + 0.05 * tan(0.4 * pi) * inner(u, u) * ds(2)

        return standing_wave(
            VectorFunctionSpace(mesh, "CG", 2), cos(0.2 * x), 0.04, gradient_energy
        )

    assert_converges(make_case, 2, [16, 32])
    case = make_case()
    H = case.system.H + case.u[0] ** 3 * dx(2) + inner(case.u, case.u) ** 2 / 20 * ds(1)
    assert_conserves(Case(HamiltonianSystem(H, case.u, case.system.operator)), 0.02)


@pytest.mark.sweep
def test_hdiv():
    assert_conserves(acoustics(unstructured_square()), 0.05)
    assert_conserves(acoustics(skewed_quadrilaterals(), "RTCF"), 0.05)

    def linear():
        case = acoustics(unstructured_square(), degree=4)
        x, y = SpatialCoordinate(case.u.function_space().mesh().unique())

        def exact(t):
            swing = sin(sqrt(2) * t) / sqrt(2)
            velocity = [swing * sin(x) * cos(y), swing * cos(x) * sin(y)]
            return 0.3 * as_vector([*velocity, cos(sqrt(2) * t) * cos(x) * cos(y)])

        H = inner(case.u, case.u) / 2 * dx
        return Case(HamiltonianSystem(H, case.u, case.system.operator, bcs=case.system.bcs), exact)

    assert_converges(linear, 2, [8, 16])


def maxwell(kerr):
    """Eₜₜ = −curl curl E − kerr |E|²E in a conducting box."""
    mesh = unstructured_square()
    V = FunctionSpace(mesh, "N2curl", 3)
    (x, y), W = SpatialCoordinate(mesh), V * V
    mode = as_vector([cos(x) * sin(y), -sin(x) * cos(y)])

    def exact(t):
        return as_vector([*(cos(sqrt(2) * t) * mode), *(-sqrt(2) * sin(sqrt(2) * t) * mode)])

    z = Function(W)
    z.sub(0).interpolate(mode)
    (E, p), (mu, nu), (v, w) = split(z), TrialFunctions(W), TestFunctions(W)
    H = (inner(p, p) / 2 + curl(E) ** 2 / 2 + kerr * inner(E, E) ** 2 / 4) * dx
    bcs = [DirichletBC(field, 0, "on_boundary") for field in W]
    return Case(HamiltonianSystem(H, z, (inner(nu, v) - inner(mu, w)) * dx, bcs=bcs), exact)


@pytest.mark.sweep
def test_hcurl():
    assert_conserves(maxwell(1), 0.05, steps=10)
    assert not maxwell(1).stepper(PAVF(), 0.1).auxiliary
    assert_converges(lambda: maxwell(0), 2, [8, 16])


def elastic_beam():
    mesh = RectangleMesh(8, 2, 4, 1)
    V = VectorFunctionSpace(mesh, "CG", 2)
    (x, _), W = SpatialCoordinate(mesh), V * V
    z = Function(W)
    z.sub(1).interpolate(as_vector([0, 0.02 * x**2]))
    (u, p), (mu, nu), (v, w) = split(z), TrialFunctions(W), TestFunctions(W)
    F = Identity(2) + grad(u)
    strain = (F.T * F - Identity(2)) / 2
    H = (inner(p, p) / 2 + tr(strain) ** 2 / 2 + inner(strain, strain)) * dx
    bcs = [DirichletBC(field, 0, 1) for field in W]
    return Case(HamiltonianSystem(H, z, (inner(nu, v) - inner(mu, w)) * dx, bcs=bcs))


@pytest.mark.sweep
def test_nonlinear_elastodynamics():
    assert_conserves(elastic_beam(), 0.05)
    errors = self_convergence(elastic_beam, PAVF(), 0.5, [50, 100], AVF())
    assert orders(errors) == pytest.approx(2, abs=0.2)


def test_kawahara():
    def make_case():
        mesh = PeriodicIntervalMesh(100, 100)
        V = FunctionSpace(mesh, "Hermite", 3)
        (x,) = SpatialCoordinate(mesh)

        def exact(t):
            return 105 / 169 / cosh((x - 50 - 36 * t / 169) / (2 * sqrt(13))) ** 4

        u = project(exact(Constant(0)), V, solver_parameters={"pc_type": "lu"})
        H = (u.dx(0).dx(0) ** 2 / 2 + u.dx(0) ** 2 / 2 - u**3 / 6) * dx
        return Case(HamiltonianSystem(H, u, d_dx(V)), exact)

    assert_converges(make_case, 20, [20, 40, 80])


def bbm():
    mesh = PeriodicIntervalMesh(200, 100)
    V = FunctionSpace(mesh, "Hermite", 3)
    (x,) = SpatialCoordinate(mesh)

    def exact(t):
        return 1 / cosh((x - 40 - 4 * t / 3) / 4) ** 2

    u = project(exact(Constant(0)), V, solver_parameters={"pc_type": "lu"})
    mu, v = TrialFunction(V), TestFunction(V)
    H = (u**2 / 2 + u**3 / 6) * dx
    return Case(HamiltonianSystem(H, u, -h1(mu.dx(0), v), mass=h1(mu, v)), exact)


def h1(a, b):
    return (a * b + a.dx(0) * b.dx(0)) * dx


def test_bbm():
    assert assemble(bbm().system.H) == pytest.approx(152 / 45, rel=1e-6)
    assert_converges(bbm, 4, [10, 20, 40])


def test_avf_is_irksomes_petrov_galerkin_scheme():
    case = bbm()
    V = case.u.function_space()
    z = Function(V * V)
    z.sub(0).assign(case.u)
    (u, mu), (v, w) = split(z), TestFunctions(V * V)
    F = h1(irksome.Dt(u), v) + h1(mu.dx(0), v) + h1(mu, w) - (u + u**2 / 2) * w * dx
    theirs = irksome.TimeStepper(
        F,
        irksome.ContinuousPetrovGalerkinScheme(1, quadrature_degree=2),
        Constant(0),
        Constant(0.25),
        z,
        aux_indices=[1],
        solver_parameters={"snes_rtol": 1e-13},
    )
    ours = case.stepper(AVF(), 0.25)
    for _ in range(20):
        theirs.advance()
        ours.advance()
    assert distance(case.u, z.sub(0)) < 1e-10


def test_camassa_holm():
    assert_conserves(camassa_holm(), 0.02)
    for scheme in PAVF(), PAVF(levels=3):
        errors = self_convergence(camassa_holm, scheme, 0.6, [30, 60], AVF())
        assert orders(errors) == pytest.approx(2, abs=0.2)


def test_henon_heiles():
    def velocity(_, z):
        a, b = z[:2]
        return [*z[2:], -a - 2 * a * b, -b - a**2 + b**2]

    exact = solve_ivp(velocity, (0, 10), [0.1, 0, 0, 0.5], "DOP853", rtol=1e-12, atol=1e-12).y[
        :, -1
    ]
    errors = []
    for steps in (100, 200, 400):
        case = henon_heiles()
        history = case.stepper(PAVF(), 10 / steps).run(10)
        assert history.energy[0] == pytest.approx(0.13)
        assert history.drift().max() < 1e-13
        errors.append(np.linalg.norm(values(case.u) - exact))
    assert orders(errors) == pytest.approx(2, abs=0.1)
