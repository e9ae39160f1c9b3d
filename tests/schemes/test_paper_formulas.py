"""On lumped P1, the schemes are the paper's centred differences for gKdV, written here in NumPy."""

import numpy as np
import pytest
from equations import LUMPED, gkdv
from firedrake import *

from firedrake_pavf import AVF, PAVF, Furihata, Kahan, Midpoint

CELLS, LENGTH, DT, STEPS = 48, 15, 0.01, 12
SHIFT, SPACING = np.roll(np.eye(CELLS), 1, axis=1), LENGTH / CELLS
D1 = (SHIFT - SHIFT.T) / (2 * SPACING)
D3 = D1 @ (SHIFT - 2 * np.eye(CELLS) + SHIFT.T) / SPACING**2


def solve_for_new(old, span, flux):
    """Solve (new − old)/span + D₃(new + old)/2 + D₁ flux(new) = 0 by fixed-point iteration."""
    left, right = np.eye(CELLS) + span * D3 / 2, np.eye(CELLS) - span * D3 / 2
    new = old
    for _ in range(200):
        new = np.linalg.solve(left, right @ old - span * D1 @ flux(new))
    return new


def avf_step(old, p):
    return solve_for_new(
        old, DT, lambda new: sum(new ** (p - 1 - i) * old**i for i in range(p)) / p
    )


def pavf_step(levels, p):
    old, inner_levels = levels[0], levels[1:]
    squares = np.prod([level**2 for level in inner_levels], axis=0)

    def flux(new):
        if p % 2:
            return squares * (sum((new + old) / level for level in inner_levels) + 1) / p
        return squares * (new + old) / 2

    return solve_for_new(old, len(levels) * DT, flux)


def library_levels(p, scheme):
    case = gkdv(p, CELLS, degree=1, length=LENGTH, measure=LUMPED)
    V = case.u.function_space()
    (x,) = SpatialCoordinate(V.mesh())
    index = np.rint(Function(V).interpolate(x).dat.data_ro / SPACING).astype(int) % CELLS
    order, stepper = np.argsort(index), case.stepper(scheme, DT)
    levels = [case.u.dat.data_ro[order]]
    for _ in range(STEPS):
        stepper.advance()
        levels.append(case.u.dat.data_ro[order])
    return np.array(levels)


def assert_matches(found, next_level):
    expected = [found[0]]
    for _ in range(STEPS):
        expected.append(next_level(expected))
    assert abs(found[-1] - found[0]).max() > 0.01
    assert abs(found - expected).max() < 1e-11


@pytest.mark.parametrize("p", [3, 4, 5, 6])
def test_pavf(p):
    k = (p + 1) // 2
    found = library_levels(p, PAVF(theta=1, restart=False))
    assert_matches(found, lambda U: avf_step(U[-1], p) if len(U) < k else pavf_step(U[-k:], p))


@pytest.mark.parametrize("p", [3, 4, 5, 6])
@pytest.mark.parametrize("scheme", [AVF(), Furihata()], ids=repr)
def test_avf(p, scheme):
    assert_matches(library_levels(p, scheme), lambda U: avf_step(U[-1], p))


def test_midpoint():
    found = library_levels(3, Midpoint())
    assert_matches(found, lambda U: solve_for_new(U[-1], DT, lambda new: (new + U[-1]) ** 2 / 4))


def test_kahan_is_the_naive_linearly_implicit_scheme():
    found = library_levels(3, Kahan())
    assert_matches(found, lambda U: solve_for_new(U[-1], DT, lambda new: new * U[-1]))
