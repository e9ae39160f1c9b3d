"""Factorisations of matrices of real or complex blocks, in a PETSc that has only real numbers."""

from collections.abc import Sequence

import numpy as np

from ...backend.vectors import open_vector
from ..options import Options
from .blocks import Pattern
from .factorisation import Factorisation


class BlockFactors:
    """Solves with a matrix, to which it adds the identity where a node's entry is not `free`."""

    def __init__(self, pattern: Pattern, free: np.ndarray, choices: Sequence[Options]) -> None:
        self._pattern, self._free, self._choices = pattern, free, choices
        self._factorisation: Factorisation | None = None

    def factorise(self, blocks: np.ndarray) -> None:
        """They must be real each time, or complex each time."""
        pattern, free = self._pattern, self._free
        # PETSc takes small pivots for zeros, so the diagonal is scaled to size 1.
        diagonal = abs(blocks[pattern.diagonal].diagonal(axis1=1, axis2=2))
        self._weights = np.sqrt(free / np.where(diagonal == 0, 1, diagonal))
        blocks = blocks.copy()
        blocks[pattern.diagonal] += ~free[:, :, None] * np.eye(blocks.shape[1])
        kind, matrix = blocks.dtype, pattern.matrix(_real(blocks))
        del blocks
        (self._x, given), (self._y, found) = map(open_vector, matrix.createVecs())
        self._given, self._found = (x.view(kind).reshape(free.shape) for x in (given, found))
        given[:] = np.repeat(np.where(free, self._weights, 1), kind.itemsize // 8)
        matrix.diagonalScale(self._x, self._x)
        if self._factorisation:
            self._factorisation.take(matrix)
            if matrix is not self._factorisation.matrix:
                matrix.destroy()
        else:
            self._factorisation = Factorisation(matrix, self._choices)
            self._factorisation.set_up()
        self._factorisation.drop_matrix()
        self.pc = self._factorisation.pc

    def solve(self, load: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Both it and the solution have a row for each node."""
        np.multiply(load, self._weights, out=self._given)
        self.pc.apply(self._x, self._y)
        return np.multiply(self._found, self._weights, out=out)


def _real(blocks: np.ndarray) -> np.ndarray:
    """With a 2 × 2 block for each complex number."""
    if not np.iscomplexobj(blocks):
        return blocks
    real = np.empty((len(blocks), *(2 * size for size in blocks.shape[1:])))
    real[:, ::2, ::2], real[:, ::2, 1::2] = blocks.real, -blocks.imag
    real[:, 1::2, ::2], real[:, 1::2, 1::2] = blocks.imag, blocks.real
    return real
