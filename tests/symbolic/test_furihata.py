import numpy as np
import pytest
from equations import values
from firedrake import *

from firedrake_pavf import avf_derivative, furihata_derivative


@pytest.fixture
def fields():
    V = FunctionSpace(IntervalMesh(6, 6), "CG", 2)
    generator = RandomGenerator(PCG64(seed=2))
    return [generator.uniform(V, 0.5, 1) for _ in range(3)] + [TestFunction(V)]


def assert_gives_the_change_in_h(form, H, u, old, new):
    work = assemble(action(form, Function(u.function_space()).assign(new - old)))
    assert work == pytest.approx(assemble(replace(H, {u: new}) - replace(H, {u: old})), abs=1e-14)


THEOREM = {
    "product of two derivatives": lambda u: u * u.dx(0).dx(0) + u.dx(0) ** 2,
    "polynomial of u": lambda u: u * u * u - u**6,
    "function of u": lambda u: 1 - cos(u) + u * exp(u),
    "function of a derivative": lambda u: sqrt(1 + u.dx(0) ** 2),
}


@pytest.mark.parametrize("name", THEOREM)
def test_equals_avf_on_the_classes_of_the_theorem(fields, name):
    u, old, new, v = fields
    H = THEOREM[name](u) * dx
    furihata = values(assemble(furihata_derivative(H, u, old, new, v)))
    avf = values(assemble(avf_derivative(H, u, old, new, v, points=24)))
    assert furihata == pytest.approx(avf, abs=1e-13)


def test_differs_from_avf_on_a_mixed_term(fields):
    u, old, new, v = fields
    H = u * u.dx(0) * u.dx(0) * dx
    furihata, avf = furihata_derivative(H, u, old, new, v), avf_derivative(H, u, old, new, v)
    a, b = old.dx(0), new.dx(0)
    paper = ((a**2 + b**2) / 2 * v + (old + new) / 2 * (a + b) * v.dx(0)) * dx
    assert values(assemble(furihata)) == pytest.approx(values(assemble(paper)), abs=1e-14)
    assert abs(values(assemble(furihata - avf))).max() > 1e-3
    for form in furihata, avf:
        assert_gives_the_change_in_h(form, H, u, old, new)


DENSITIES = {
    "quotient": lambda u: u.dx(0) ** 2 / (1 + u**2),
    "logarithm and powers": lambda u: u * ln(u) + u**2.5 + 2**u,
    "kinks": lambda u: abs(u - 0.75) ** 3 + max_value(u, u.dx(0)) ** 2,
    "branches": lambda u: conditional(u > 0.75, (u - 0.75) ** 2, 0),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_defining_identity(fields, name):
    u, old, new, v = fields
    H = DENSITIES[name](u) * dx(degree=6)
    assert_gives_the_change_in_h(furihata_derivative(H, u, old, new, v), H, u, old, new)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_accurate_for_states_at_any_distance(scale):
    gaps = np.array([0, *np.logspace(-16, 0, 65)])
    V = FunctionSpace(IntervalMesh(len(gaps), len(gaps)), "DG", 0)
    u, old, new, unit = Function(V), Function(V).assign(0.7 * scale), Function(V), Constant(scale)
    new.dat.data[:] = (0.7 + gaps) * scale
    form = furihata_derivative(unit * (1 - cos(u / unit)) * dx, u, old, new, TestFunction(V))
    exact = np.sin(0.7 + gaps / 2) * np.sinc(gaps / (2 * np.pi))
    assert values(assemble(form)) == pytest.approx(exact, abs=2e-14)


def test_names_a_term_without_a_rule(fields):
    u, old, new, v = fields
    with pytest.raises(ValueError, match="no rule for.*Use AVF"):
        furihata_derivative(atan2(u, u.dx(0)) * dx, u, old, new, v)
