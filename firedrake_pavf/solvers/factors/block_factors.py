"""Factorisations of matrices of real or complex blocks, in a PETSc that has only real numbers."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ...backend.vectors import open_vector
from ..options import Options
from .blocks import Pattern
from .factorisation import Factorisation


class BlockFactors:
    """Solves with a matrix, to which it adds the identity where a node's entry is not `free`."""

    def __init__(self, pattern: Pattern, free: np.ndarray, choices: Sequence[Options]) -> None:
        self._pattern = pattern
        self._free = free
        self._choices = choices
        self._factorisation: Factorisation | None = None
        self._held = np.nonzero(~free)
        self.weights = np.zeros(free.shape)

    def factorise(self, blocks: np.ndarray) -> None:
        """Factorise `blocks`, overwriting them. They must be always real or always complex."""
        pattern = self._pattern
        (nodes, components) = self._held
        blocks[pattern.diagonal[nodes], components, components] += 1
        # PETSc takes small pivots for zeros, so the diagonal is scaled to size 1.
        sizes = abs(blocks.take(pattern.diagonal, axis=0).diagonal(axis1=1, axis2=2))
        scale = 1 / np.sqrt(sizes + (sizes == 0))
        np.multiply(scale, self._free, out=self.weights)
        if self._factorisation and (matrix := self._factorisation.matrix).handle:
            pattern.fill(matrix, _real(blocks))
        else:
            matrix = pattern.matrix(_real(blocks))
        if not self._factorisation:
            self._begin(matrix, parts=1 + np.iscomplexobj(blocks))
        del blocks
        self.given[:] = scale[..., None]
        matrix.diagonalScale(self._x, self._x)
        self._factorisation = self._factorisation or Factorisation(matrix, self._choices)
        self._factorisation.take(matrix)
        self._factorisation.drop_matrix()
        self.pc = self._factorisation.pc

    def _begin(self, matrix: PETSc.Mat, parts: int) -> None:
        (self._x, given), (self._y, found) = map(open_vector, matrix.createVecs())
        self.given, self.found = (x.reshape(*self._free.shape, parts) for x in (given, found))

    def apply(self) -> None:
        """Solve for `found` from `given`. Their axes are node, component, and real or imaginary.

        The caller multiplies both by the `weights`.
        """
        self.pc.apply(self._x, self._y)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """With a real matrix. Both the load and the solution have a row for each node."""
        np.multiply(load, self.weights, out=self.given[..., 0])
        self.apply()
        return self.found[..., 0] * self.weights


def _real(blocks: np.ndarray) -> np.ndarray:
    """With a 2 × 2 block for each complex number."""
    if not np.iscomplexobj(blocks):
        return blocks
    real = np.empty((len(blocks), *(2 * size for size in blocks.shape[1:])))
    real[:, ::2, ::2] = blocks.real
    real[:, ::2, 1::2] = -blocks.imag
    real[:, 1::2, ::2] = blocks.imag
    real[:, 1::2, 1::2] = blocks.real
    return real
