"""Matrices of blocks, read and factorised, against NumPy."""

import numpy as np
import pytest
from firedrake.petsc import PETSc
from scipy.sparse import bsr_matrix

from firedrake_pavf.solvers.factors.block_factors import BlockFactors
from firedrake_pavf.solvers.factors.blocks import Pattern

NODES = 7
LU = [{"pc_type": "lu"}]


@pytest.fixture
def pattern():
    graph = (np.random.default_rng(0).random((NODES, NODES)) < 0.3) + np.eye(NODES)
    return Pattern.of_graph(bsr_matrix(graph).tocsr())


def dense(pattern, blocks):
    return bsr_matrix((blocks, pattern.columns, pattern.starts)).toarray()


@pytest.mark.parametrize("width", [1, 3])
def test_blocks_are_read_without_outdating_factors(pattern, width):
    blocks = np.random.default_rng(0).random((len(pattern.columns), width, width))
    matrix = pattern.matrix(blocks)
    wide, state = Pattern(matrix, width), matrix.stateGet()
    assert np.array_equal(wide.blocks(matrix), blocks)
    assert matrix.stateGet() == state
    assert np.array_equal(wide.blocks(matrix.convert("aij", PETSc.Mat())), blocks)


@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize("width", [1, 3])
def test_each_factorisation_solves_with_its_own_matrix(pattern, width, unit):
    random, free = np.random.default_rng(0), np.ones((NODES, width), dtype=bool)
    free[2, 0] = False
    factors, kept = BlockFactors(pattern, free, LU), free.ravel()
    for size in 1, 1e-30, 1e30:
        shape = len(pattern.columns), width, width
        blocks = random.random(shape) + unit * random.random(shape)
        blocks[pattern.diagonal] += 5 * width * np.eye(width)
        blocks *= size * free[pattern.rows, :, None] * free[pattern.columns, None]
        load = random.random(free.shape)
        expected = np.linalg.solve(dense(pattern, blocks)[np.ix_(kept, kept)], load[free])
        factors.factorise(blocks)
        factors.given[:] = 0
        factors.given[..., 0] = load * factors.weights
        factors.apply()
        found = factors.found.view(blocks.dtype)[..., 0] * factors.weights
        assert abs(found[free] - expected).max() < 1e-14 * abs(expected).max()
