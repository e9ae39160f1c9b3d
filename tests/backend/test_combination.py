"""Prepared combinations of rows give what NumPy does, on any views."""

import numpy as np
import pytest
from firedrake import COMM_WORLD

from firedrake_pavf.backend import combination
from firedrake_pavf.backend.combination import Combiner
from firedrake_pavf.backend.vectors import lengths, worst_ratio

VIEWS = {
    "contiguous": lambda count, length: np.zeros((count, length)),
    "every third": lambda count, length: np.zeros((count, 3 * length))[:, 1::3],
    "interleaved": lambda count, length: np.zeros((length, count)).T,
    "backwards": lambda count, length: np.zeros((count, length))[::-1, ::-1],
}


@pytest.fixture(params=["C", "NumPy"])
def combine(request, monkeypatch):
    if request.param == "C":
        monkeypatch.delattr(combination, "_in_numpy")
    else:
        monkeypatch.setattr(combination, "_source", lambda: "this is no C")
    return Combiner(COMM_WORLD)


def test_each_call_reads_the_arrays_afresh(combine):
    random = np.random.default_rng(0)
    for view in VIEWS.values():
        for length in 0, 1, 128, 300:
            out, weights, rows, (scale,) = (
                view(3, length),
                view(3, 5),
                view(5, length),
                view(1, length),
            )
            setting, adding = combine(out, weights, rows), combine(out, weights, rows, True, scale)
            out[:] = np.nan
            for _ in range(2):
                for array in weights, rows, scale:
                    array[:] = random.standard_normal(array.shape)
                setting()
                assert out == pytest.approx(weights @ rows, abs=1e-14)
                adding()
                assert out == pytest.approx(weights @ rows * (1 + scale), abs=1e-13)


def test_a_copy_is_exact_and_touches_nothing_else(combine):
    whole, rows = np.ones((2, 400)), np.random.default_rng(0).standard_normal((2, 200)) * 1e-300
    combine(whole[:, ::2], None, rows)()
    assert (whole[:, ::2] == rows).all() and (whole[:, 1::2] == 1).all()


def test_what_is_not_finite_shows_in_the_result(combine):
    out, rows = np.zeros((1, 3)), np.array([[1, np.nan, np.inf], [1, 1, 1]])
    with np.errstate(invalid="ignore"):
        combine(out, np.ones((1, 2)), rows)()
    assert np.isfinite(out).tolist() == [[True, False, False]]


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_lengths_of_parts_in_any_units(size):
    values = np.arange(1.0, 12)
    parts = [slice(None), slice(1, 10, 3), slice(4, 4), np.array([0, 7, 2])]
    expected = [size * np.linalg.norm(values[part]) for part in parts]
    assert lengths(COMM_WORLD, size * values, parts) == pytest.approx(expected, rel=1e-14, abs=0)


def test_an_undefined_ratio_never_passes_for_a_small_one():
    assert worst_ratio([1, 0, 6], [4, 0, 2]) == 3
    for sizes, bounds in ([np.nan, 1], [1, 1]), ([1, np.nan], [1, 0]), ([1, 1], [0, 1]):
        assert worst_ratio(sizes, bounds) == np.inf
