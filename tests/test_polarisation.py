import math

import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

from firedrake_pavf import avf_derivative, furihata_derivative, pavf_derivative, polarise


def random_fields(V, count):
    generator = RandomGenerator(PCG64(seed=1))
    return [generator.uniform(V, -1, 1) for _ in range(count)]


def assert_is_quadratic_polarisation(H, u, **options):
    Hp = polarise(H, u, **options)
    V = u.function_space()
    *w, new, direction = random_fields(V, Hp.levels + 2)
    # One set of Functions for all evaluations, so that one kernel serves them all.
    slots = [Function(V) for _ in w]
    form = Hp(*slots)

    def value(*fields):
        for slot, field in zip(slots, fields, strict=True):
            slot.assign(field)
        return assemble(form)

    u.assign(w[0])
    line = [value(w[0] + s * direction, *w[1:]) for s in (0.0, 1.0, 2.0, 3.0)]
    tolerance = 1e-12 * max(1, *map(abs, line))
    assert value(*[u] * Hp.levels) == pytest.approx(assemble(H), abs=tolerance), "consistent"
    assert value(*w[1:], w[0]) == pytest.approx(line[0], abs=tolerance), "cyclic"
    assert np.diff(line, 3) == pytest.approx(0, abs=tolerance), "quadratic"
    gradient = pavf_derivative(Hp, [*w, new], TestFunction(V))
    work = assemble(action(gradient, Function(V).assign(new - w[0])))
    assert work == pytest.approx(value(*w[1:], new) - line[0], abs=tolerance), "identity"
    assert value(*w[::-1]) == pytest.approx(line[0], abs=tolerance), "reversible"


# A density is a sum of products of sums of these atoms: 1, the components and their derivatives.
factors = st.lists(st.integers(0, 4), min_size=1, max_size=2, unique=True)
terms = st.tuples(st.sampled_from([-2, -0.5, 1, 3]), st.lists(factors, min_size=1, max_size=7))


@given(
    density=st.lists(terms, min_size=1, max_size=3),
    theta=st.sampled_from([0, 0.3, 0.5, 1]),
    extra_levels=st.integers(0, 1),
)
def test_random_polynomials(density, theta, extra_levels):
    u = Function(VectorFunctionSpace(IntervalMesh(3, 3), "CG", 1, dim=2))
    atoms = [u[0], u[1], u[0].dx(0), u[1].dx(0), 1]
    products = (c * math.prod(sum(atoms[i] for i in f) for f in fs) for c, fs in density)
    H = (u[0] ** 2 + sum(products)) * dx
    levels = polarise(H, u).levels + extra_levels
    assert_is_quadratic_polarisation(H, u, levels=levels, theta=theta)


def vector_densities(u):
    mesh = u.function_space().mesh()
    x, n = SpatialCoordinate(mesh), FacetNormal(mesh)
    i, j = indices(2)
    F = variable(Identity(2) + grad(u))
    return {
        "div and curl": (div(u) ** 4 + curl(u) ** 2 * u[0]) * dx,
        "sym, tr and det": (tr(sym(grad(u)) * dev(grad(u))) * u[1] + det(F) ** 2) * dx,
        "index notation": u[i] * u[j] * u[i].dx(j) * dx,
        "derivative of a product": inner(grad(dot(u, u)), grad(dot(u, u))) * dx,
        "diff": inner(diff(det(F) * tr(F), F), F) * dx,
        "even powers": (u[0] ** 2.0 * abs(u[1]) ** 2 + sqrt(dot(u, u)) ** 4 + abs(u) ** 2) * dx,
        "coefficients": (sin(x[0]) * u[0] - Constant(2)) ** 3 / (1 + exp(x[1])) * dx,
        "conditional": conditional(x[0] > 0.5, u[0] ** 3, 1 + u[1]) * u[0] * dx,
        "boundary": dot(u, n) ** 4 * ds(1) + u[0] * ds(2) + Constant(1) * dx(mesh),
        "facets": (jump(u, n) ** 2 * avg(dot(u, u)) + dot(avg(grad(u)) * n("+"), jump(u))) * dS,
        "own rule": dot(u, u) ** 3 * dx(degree=2),
    }


@pytest.mark.parametrize("name", range(11))
def test_ufl_constructs(name):
    u = Function(VectorFunctionSpace(SquareMesh(2, 2, 2), "DG", 1))
    assert_is_quadratic_polarisation(list(vector_densities(u).values())[name], u)


def test_mixed_space():
    mesh = SquareMesh(2, 2, 2)
    z = Function(FunctionSpace(mesh, "BDM", 1) * FunctionSpace(mesh, "DG", 0))
    u, h = split(z)
    assert_is_quadratic_polarisation((h * inner(u, u) + h**2 + div(u) ** 2 * h**3) * dx, z)


@pytest.fixture
def line():
    return FunctionSpace(UnitIntervalMesh(5), "CG", 2)


def test_monomials_are_those_of_the_paper(line):
    u, a, b = random_fields(line, 3)
    expected = {
        1: (a + b) / 2,
        2: 0.3 * (a**2 + b**2) / 2 + 0.7 * a * b,
        3: a * b * (a + b) / 2,
        4: a**2 * b**2,
    }
    for p, density in expected.items():
        found = assemble(polarise(u**p * dx, u, theta=0.3)(a, b))
        assert found == pytest.approx(assemble(density * dx), rel=1e-13)


def test_theta_reaches_quadratic_terms_inside_a_product(line):
    u, a, b = random_fields(line, 3)
    found = assemble(polarise((1 - u**2) ** 2 * dx, u, theta=0)(a, b))
    assert found == pytest.approx(assemble((1 - 2 * a * b + a**2 * b**2) * dx), rel=1e-13)


def test_modulus_pairs_the_same_however_written():
    u, a, b = random_fields(VectorFunctionSpace(UnitIntervalMesh(5), "CG", 1, dim=2), 3)
    (p, q), (i, j) = u, indices(2)
    expected = assemble(inner(a, a) * inner(b, b) * dx)
    for density in (inner(u, u) ** 2, p**4 + 2 * p * q * p * q + q**4, u[i] * u[j] * u[i] * u[j]):
        assert assemble(polarise(density * dx, u)(a, b)) == pytest.approx(expected, rel=1e-13)


def test_high_powers_stay_factorised():
    u, *w = random_fields(VectorFunctionSpace(UnitSquareMesh(2, 2), "CG", 1, dim=3), 5)
    form = polarise(inner(u, u) ** 4 * dx, u)(*w)
    assert len(str(form)) < 2000
    assert assemble(form) == pytest.approx(assemble(math.prod(inner(x, x) for x in w) * dx))


def test_derivative_of_equal_fields_is_that_of_h(line):
    (u,), v = random_fields(line, 1), TestFunction(line)
    H = (u**5 + u * u.dx(0) ** 2) * dx
    expected = assemble(derivative(H, u, v)).dat.data_ro
    forms = [
        3 * pavf_derivative(polarise(H, u), [u] * 4, v),
        avf_derivative(H, u, u, u, v),
        furihata_derivative(H, u, u, u, v),
    ]
    for form in forms:
        assert assemble(form).dat.data_ro == pytest.approx(expected, rel=1e-12)
