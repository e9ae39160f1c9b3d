import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

from firedrake_pavf import AVF, Furihata
from firedrake_pavf.schemes.rule import Hamiltonian

UNARY = [
    sin,
    abs,
    lambda a: a**2,
    lambda a: a**3,
    lambda a: sqrt(1 + a**2),
    lambda a: 1 / (2 + a**2),
]
BINARY = [lambda a, b: a * b, lambda a, b: a - 2 * b, max_value]
trees = st.recursive(
    st.integers(0, 3),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=5,
)


def built(tree, atoms):
    if isinstance(tree, int):
        return atoms[tree]
    operands = [built(branch, atoms) for branch in tree[1:]]
    return tree[0](0.5 + operands[0], *operands[1:])


def assert_work_is_the_change_in_h(scheme, density):
    V = VectorFunctionSpace(IntervalMesh(3, 3), "CG", 1, dim=2)
    u, t, dt = Function(V), Constant(0), Constant(1)
    H = density([u[0], u[1], u[0].dx(0), u[1].dx(0)]) * dx(degree=3)
    stages = scheme._rule(Hamiltonian(u, H, Form([]), H, {}, None)).stages
    sampling = stages.sampling
    inputs, switches = (
        [Function(V) for _ in sampling.starts],
        [Constant(0) for _ in sampling.switches[0]],
    )
    gradient = stages.gradient(inputs, switches, (t, dt), TestFunction(V))
    start, *increments = np.random.default_rng(0).uniform(-0.5, 0.5, (stages.count + 1, V.dim()))
    work = 0
    for mixing, chosen, weights in zip(
        sampling.mixing, sampling.switches, sampling.weights.T, strict=True
    ):
        for field, from_start, row in zip(inputs, sampling.starts, mixing, strict=True):
            field.dat.data.flat = from_start * start + row @ increments
        for switch, value in zip(switches, chosen, strict=True):
            switch.assign(value)
        work += assemble(gradient).dat.data_ro.ravel() @ (weights @ increments)
    energies = []
    for state in start, start + increments[0]:
        u.dat.data.flat = state
        energies.append(assemble(H))
    assert work == pytest.approx(energies[1] - energies[0], abs=1e-13 * max(1, *np.abs(energies)))


@given(first=trees, second=trees, order=st.sampled_from([4, 6, 8]))
def test_furihatas_identity_on_random_densities(first, second, order):
    assert_work_is_the_change_in_h(
        Furihata(order=order), lambda atoms: built(first, atoms) * built(second, atoms)
    )


@given(powers=st.lists(st.integers(0, 3), min_size=4, max_size=4), order=st.sampled_from([4, 6, 8]))
def test_avfs_identity_on_random_polynomials(powers, order):
    assert_work_is_the_change_in_h(
        AVF(order=order),
        lambda a: a[0] ** 2 + np.prod([(x + 0.5) ** n for x, n in zip(a, powers, strict=True)]),
    )
