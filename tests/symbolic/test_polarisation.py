import itertools
import math

import numpy as np
import pytest
import ufl
from equations import canonical
from firedrake import *
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl.utils.stacks import StackDict

from firedrake_pavf import *
from firedrake_pavf.schemes.rule import Hamiltonian
from firedrake_pavf.symbolic.forms import differentiate, substitute
from firedrake_pavf.symbolic.splitting import split_quadratic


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


def ode_space():
    return VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)


def tied_density(u, constants, seed, degree=5):
    """Products of sums that all have the same atoms, with numbers or Constants as weights."""
    generator = np.random.default_rng(seed)
    weights = [1, 2, -3, 0.1, *constants]

    def weight():
        return weights[generator.integers(len(weights))]

    sums = [weight() * u[0] + weight() * u[1] for _ in range(4)]
    sums += [sums[0] + weight(), sums[1] + weight() * u[0]]

    def product():
        chosen = generator.integers(len(sums), size=generator.integers(2, degree + 1))
        return weight() * math.prod(sums[i] for i in chosen)

    return inner(u, u) / 2 + (product() + product() + product()) / 4


def evaluated(form, values):
    """The integrand of a form on `ode_space`, without compiling it."""
    return sum(i.integrand().evaluate((0.5,), values, (), StackDict()) for i in form.integrals())


@pytest.mark.parametrize("scheme", [PAVF(theta=0.7), ExplicitPAVF()], ids=["PAVF", "explicit"])
@pytest.mark.grid(most=1)
def test_the_gradient_is_that_of_the_invariant(scheme):
    V, t = ode_space(), Constant(0)
    u, step, *fields = (ufl.Coefficient(V) for _ in range(8))
    for seed in range(60):
        H = tied_density(u, [Constant(0.7), Constant(-1.3)], seed, degree=4) * dx
        quadratic, rest = split_quadratic(H, u, t)
        found = scheme._rule(Hamiltonian(u, H, quadratic, rest, {}, None))
        k, v = found.levels, TestFunction(V)
        w = np.random.default_rng(seed).uniform(-1, 1, (k + 1, 2))
        delta = w[k] - w[0]
        values = dict(zip([step, u, *fields], map(tuple, [delta, delta, *w]), strict=False))
        work = evaluated(substitute(found.gradient(fields[:k], step, v), {v: step}), values)
        values[u] = tuple(found.weights @ w[:k] + found.implicit * delta)
        work += evaluated(differentiate(quadratic, u, step), values)
        old, new = (evaluated(found.invariant(*fields[j : j + k]), values) for j in (0, 1))
        assert work / k == pytest.approx(new - old, abs=1e-12 * (1 + abs(old))), seed


def test_pairing_depends_on_neither_creation_order_nor_values():
    V = ode_space()
    u, *fields = (ufl.Coefficient(V) for _ in range(4))
    values = dict(zip(fields, [(0.3, 0.7), (0.9, -0.2), (-0.6, 0.5)], strict=True))
    for seed in range(60):
        results = []
        for order in 1, -1:
            constants = [Constant(1), Constant(1), Constant(2)][::order]
            Hp = polarise(tied_density(u, constants, seed) * dx, u, levels=3)(*fields)
            for constant, value in zip(constants, (0.7, -1.3, 0.4), strict=True):
                constant.assign(value)
            results.append(evaluated(Hp, values))
        assert results[0] == pytest.approx(results[1], rel=1e-12, abs=1e-12), seed


def test_factors_that_tie_are_averaged_and_equal_ones_are_paired():
    u, a, b = map(ufl.Coefficient, [ode_space()] * 3)
    values = {a: (0.3, 0.7), b: (0.9, -0.2)}
    numbers = (2, 3, 5)
    c, d, e = map(Constant, numbers)
    found = polarise(math.prod(x * u[0] + u[1] for x in (c, d, e)) * dx, u)(a, b)
    expected = [
        (x * 0.3 + 0.7) * (z * 0.9 - 0.2) * (y * 0.3 + 0.7 + y * 0.9 - 0.2) / 2
        for x, y, z in itertools.permutations(numbers)
    ]
    assert evaluated(found, values) == pytest.approx(np.mean(expected), rel=1e-14)
    same = ((c + d) + e) * u[0] + u[1], (c + (d + e)) * u[0] + u[1]
    found = polarise(same[0] * same[1] * u[0] ** 2 * dx, u)(a, b)
    assert evaluated(found, values) == pytest.approx((3.7**2 * 0.81 + 8.8**2 * 0.09) / 2)


def test_too_many_ties_warn():
    u = ufl.Coefficient(ode_space())
    H = math.prod(Constant(i) * u[0] + u[1] for i in range(7)) * dx
    with pytest.warns(PAVFWarning, match="too many factors"):
        form = polarise(H, u)(*[u] * 4)
    assert evaluated(form, {u: (1, 1)}) == pytest.approx(math.factorial(7))


@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_random_densities_are_conserved(seed):
    u = Function(ode_space())
    H = tied_density(u, [Constant(0.7), Constant(-1.3)], seed, degree=3) * dx
    system = HamiltonianSystem(H, u, canonical(u.function_space()))
    for scheme in PAVF(), ExplicitPAVF():
        u.interpolate(Constant([0.1, 0.05]))
        history = TimeStepper(system, scheme, Constant(0), 0.01).run(0.2)
        assert np.ptp(history.invariant) < 1e-14
        assert abs(u.dat.data_ro - [0.1, 0.05]).max() > 1e-3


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
