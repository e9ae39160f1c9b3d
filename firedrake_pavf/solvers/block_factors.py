"""Factorisations of matrices of real or complex blocks, in a PETSc that has only real numbers."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from .blocks import Pattern
from .factorisation import Factorisation

_CHOLESKY = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "natural",  # PETSc has no other for symmetric blocks
}


class Factoriser:
    """What the factorisations of one pattern share. `free` has a row for each node."""

    def __init__(self, pattern: Pattern, free: np.ndarray, choices: list[dict]) -> None:
        self.pattern, self.free, self.choices = pattern, free, choices

    def halves(self, blocks: np.ndarray) -> bool:
        """Whether one triangular factor is enough: on one rank, for a symmetric matrix."""
        return self.pattern.comm.size == 1 and self.pattern.is_symmetric(blocks)

    @cached_property
    def upper(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """An order with little fill, and the starts, columns and blocks of its upper triangle."""
        pattern = self.pattern
        graph = pattern.matrix(np.ones((len(pattern.columns), 1, 1)))
        order = graph.getOrdering(self.choices[0]["pc_factor_mat_ordering_type"])[0].indices.copy()
        place = np.argsort(order)
        rows, columns = place[pattern.rows], place[pattern.columns]
        kept = np.flatnonzero(rows <= columns)
        kept = kept[np.argsort(rows[kept] * len(order) + columns[kept])]
        starts = np.searchsorted(rows[kept], np.arange(len(order) + 1))
        starts, columns, kept = (x.astype(PETSc.IntType) for x in (starts, columns[kept], kept))
        return order, starts, columns, kept


class BlockFactors:
    """Solves with one matrix, to which it adds the identity on the constrained entries."""

    def __init__(self, shared: Factoriser, blocks: np.ndarray, symmetric: bool) -> None:
        pattern, width = shared.pattern, blocks.shape[1]
        # PETSc takes small pivots for zeros, so the diagonal is scaled to size 1.
        diagonal = abs(blocks[pattern.diagonal].diagonal(axis1=1, axis2=2))
        weights = shared.free / np.where(diagonal == 0, 1, diagonal)
        self._weights = np.sqrt(weights) if symmetric else weights
        blocks = blocks * self._weights[pattern.rows, :, None]
        if symmetric:
            blocks *= self._weights[pattern.columns, None, :]
        blocks[pattern.diagonal] += ~shared.free[:, :, None] * np.eye(width)
        self._type, self._order = blocks.dtype, None
        if symmetric:
            self._order, starts, columns, kept = shared.upper
            self._place = np.argsort(self._order)
            # The conjugates of the equations make the real matrix symmetric too.
            blocks = _real(blocks[kept], sign=-1)
            size = blocks.shape[1]
            matrix = PETSc.Mat().createSBAIJ(
                size * pattern.nodes[0],
                size,
                csr=(starts, columns, blocks.ravel()),
                comm=pattern.comm,
            )
        else:
            matrix = pattern.matrix(_real(blocks, sign=1))
        del blocks
        factorisation = Factorisation(matrix, [_CHOLESKY] if symmetric else shared.choices, None)
        factorisation.set_up()
        self.pc = factorisation.pc
        self._x, self._y = matrix.createVecs()
        if symmetric:
            # The factor is all that is needed now, but the PC would hold on to the matrix.
            self.pc.setReusePreconditioner(True)
            stand_in = PETSc.Mat().createConstantDiagonal(matrix.getSizes(), 1, comm=pattern.comm)
            self.pc.setOperators(stand_in, stand_in)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next call may overwrite. Both have a row per node."""
        load = load * self._weights
        if self._order is not None:
            load = load.take(self._order, axis=0).conj()
        self._x.array_w.view(self._type)[:] = load.ravel()
        self.pc.apply(self._x, self._y)
        solution = self._y.array_r.view(self._type).reshape(load.shape)
        if self._order is None:
            return solution
        return solution.take(self._place, axis=0) * self._weights


def _real(blocks: np.ndarray, sign: int) -> np.ndarray:
    """With a 2 × 2 block for each complex number, whose second row is multiplied by `sign`."""
    if not np.iscomplexobj(blocks):
        return blocks
    real = np.empty((len(blocks), *(2 * size for size in blocks.shape[1:])))
    real[:, ::2, ::2], real[:, ::2, 1::2] = blocks.real, -blocks.imag
    real[:, 1::2, ::2], real[:, 1::2, 1::2] = sign * blocks.imag, sign * blocks.real
    return real
