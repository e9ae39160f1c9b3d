"""Lanczos' method, on NumPy matrices with known eigenvalues."""

from itertools import islice

import numpy as np
import pytest
from firedrake import COMM_SELF

from firedrake_pavf.structure.lanczos import lanczos


def with_eigenvalues(values, rng):
    basis, _ = np.linalg.qr(rng.standard_normal((len(values),) * 2))
    return basis * values @ basis.T


@pytest.mark.parametrize("size", [1, 2, 5, 20, 100])
def test_a_semidefinite_matrix_is_never_seen_to_be_negative(size):
    """Also after more steps than the matrix has rows, when the vectors are far from orthogonal."""
    rng = np.random.default_rng(size)
    for _ in range(30):
        values = 10 ** rng.uniform(-12, 0, size) * rng.integers(0, 2, size)
        matrix = with_eigenvalues(values, rng)
        *_, last = islice(lanczos(COMM_SELF, rng.standard_normal(size), matrix.dot), 40)
        lowest, highest = last.ritz_values()[[0, -1]]
        assert lowest >= -1e-13 * highest
        assert highest == pytest.approx(values.max(), rel=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_product_with_a_metric_of_either_sign(sign):
    rng = np.random.default_rng(0)
    matrix, metric = (sign * with_eigenvalues(rng.uniform(1, 9, 6), rng) for _ in range(2))
    *_, last = islice(lanczos(COMM_SELF, np.ones(6), matrix.dot, metric.dot), 6)
    assert last.ritz_values() == pytest.approx(np.sort(np.linalg.eigvals(matrix @ metric).real))


def test_it_ends_on_an_invariant_space():
    for start, eigenvalue in (np.ones(4), 3), (np.zeros(4), 0):
        (only,) = lanczos(COMM_SELF, start, lambda x: 3 * x)
        assert only.is_complete and only.ritz_values() == pytest.approx([eigenvalue])


def test_a_product_that_is_not_finite():
    with pytest.raises(FloatingPointError):
        next(lanczos(COMM_SELF, np.ones(2), lambda x: np.nan * x))
