"""Sparse matrices as arrays of blocks, one for each pair of nodes."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import bsr_matrix, csr_matrix

from ... import roundoff
from ...backend.vectors import on_any_rank


class Pattern:
    """The pairs of nodes that a matrix couples, for the rows of this rank."""

    def __init__(self, matrix: PETSc.Mat, width: int) -> None:
        self.comm = matrix.comm.tompi4py()
        self._width = width
        # PETSc frees its communicator with the last object on it, which could be the matrix.
        self._keeps_comm = PETSc.Vec().create(matrix.comm)
        self.nodes = tuple(size // width for size in matrix.getSizes()[0])  # here, and in all
        blocked = self._blocked(*matrix.getValuesCSR())
        self.starts, self.columns = (
            indices.astype(PETSc.IntType) for indices in (blocked.indptr, blocked.indices)
        )
        self.first = matrix.getOwnershipRange()[0] // width
        self.rows = _rows(self.starts).astype(PETSc.IntType)
        self.diagonal = np.flatnonzero(self.columns == self.first + self.rows)

    @classmethod
    def of_graph(cls, graph: csr_matrix) -> "Pattern":
        """For one rank, with a node for each row."""
        matrix = ones_at(graph)
        pattern = cls(matrix, 1)
        matrix.destroy()
        return pattern

    def _blocked(self, starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> bsr_matrix:
        shape = tuple(self._width * count for count in self.nodes)
        blocked = csr_matrix((values, columns, starts), shape).tobsr((self._width,) * 2)
        blocked.sort_indices()
        return blocked

    def blocks(self, matrix: PETSc.Mat) -> np.ndarray:
        """The blocks of a matrix whose entries lie within the pattern."""
        width = self._width
        starts, columns, values = matrix.getValuesCSR()
        if len(values) == len(self.columns) * width**2:  # It has them all, in order.
            within = np.arange(len(self.columns)) - self.starts.take(self.rows)
            firsts = starts[:-1].reshape(-1, width).take(self.rows, axis=0) // width
            return values.reshape(-1, width).take(firsts + within[:, None], axis=0)
        blocked = self._blocked(starts, columns, values)
        ours = _rows(self.starts) * self.nodes[1] + self.columns
        theirs = _rows(blocked.indptr) * self.nodes[1] + blocked.indices
        blocks = np.zeros((len(ours), self._width, self._width))
        blocks[np.searchsorted(ours, theirs)] = blocked.data
        return blocks

    def row_sums(self, blocks: np.ndarray) -> np.ndarray:
        """The sums of the absolute values in each row, with a row of the result for each node."""
        return np.add.reduceat(np.einsum("eij->ei", abs(blocks)), self.starts[:-1])

    def exceeds(self, blocks: np.ndarray, bounds: np.ndarray) -> bool:
        """Whether a row sum is above its bound, on any rank."""
        return on_any_rank(self.comm, not (self.row_sums(blocks) <= bounds).all())

    def is_symmetric(self, blocks: np.ndarray) -> bool:
        """Whether the matrix is its own transpose, to round-off. For one rank only."""
        # Sums of rows and of columns settle most cases, and quickly.
        upper = blocks[:, 0, -1].real
        lower = blocks[:, -1, 0].real
        size = self.nodes[0]
        misfit = np.bincount(self.rows, upper, size) - np.bincount(self.columns, lower, size)
        bounds = roundoff.SOLVE * self.row_sums(blocks)
        if (abs(misfit) > bounds[:, 0]).any():
            return False
        mirror = np.argsort(self.columns, kind="stable")  # where each block is in the transpose
        if not np.array_equal(self.rows[mirror], self.columns):
            return False
        difference = blocks - blocks[mirror].swapaxes(1, 2)
        return not self.exceeds(difference, bounds)

    def fill(self, matrix: PETSc.Mat, blocks: np.ndarray) -> None:
        """Give new values to what the method `matrix` has made."""
        matrix.setValuesBlockedCSR(self.starts, self.columns, blocks.ravel())
        matrix.assemble()

    def matrix(self, blocks: np.ndarray) -> PETSc.Mat:
        width = blocks.shape[1]
        sizes = (tuple(width * count for count in self.nodes),) * 2
        entries = (self.starts, self.columns, blocks.ravel())
        if width == 1:
            return PETSc.Mat().createAIJ(sizes, csr=entries, comm=self.comm)
        return PETSc.Mat().createBAIJ(sizes, width, csr=entries, comm=self.comm)


def ones_at(graph: csr_matrix) -> PETSc.Mat:
    """A matrix on one rank with the entries of `graph`, whose rows this sorts."""
    graph.sort_indices()
    indices = (x.astype(PETSc.IntType) for x in (graph.indptr, graph.indices))
    entries = (*indices, np.ones(graph.nnz))
    return PETSc.Mat().createAIJ(graph.shape, csr=entries, comm=PETSc.COMM_SELF)


def _rows(starts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int64), np.diff(starts))


def part(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The matrix that couples these components."""
    return blocks[:, rows[:, None], columns]


def complex_parts(
    blocks: np.ndarray, real: np.ndarray, imaginary: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that act on ψ and on its conjugate, if ψ has these components as its parts."""
    halves = real, imaginary
    aa, ab, ba, bb = (part(blocks, rows, columns) for rows in halves for columns in halves)
    return (aa + bb + 1j * (ba - ab)) / 2, (aa - bb + 1j * (ba + ab)) / 2
