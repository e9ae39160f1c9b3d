"""The factors of one real or complex matrix. factors.c describes their layout."""

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ....backend.threads import firedrakes_blas_threads
from ..blocks import Pattern
from .library import TILE, call, dense_routines
from .tree import Tree

_FAILURES = {1: np.linalg.LinAlgError, 2: MemoryError}
# Users look for these in the log.
_FACTORISATION = PETSc.Log.Event("MatLUFactorNum")
_SOLVE = PETSc.Log.Event("MatSolve")


class _InC(ctypes.Structure):
    """The `Factors` of the C files."""

    _fields_ = [
        ("fronts", ctypes.c_int),
        ("alone", ctypes.c_int),  # fronts that no other rank has: all, or all but the last
        ("width", ctypes.c_int),  # numbers at each node
        ("parts", ctypes.c_int),  # reals in each number
        ("single", ctypes.c_int),  # whether the panels are floats
        ("symmetric", ctypes.c_int),  # whether the upper panels are the ends of the lower
        ("largest", ctypes.c_int),  # real rows of any panel, in whole tiles
        ("order", ctypes.c_void_p),  # where each node is in this rank's vectors, or −1
        *((name, ctypes.c_void_p) for name in ("first", "parent", "row_starts", "rows")),
        ("lower", ctypes.c_void_p),  # where each panel starts
        ("upper", ctypes.c_void_p),
        ("scale", ctypes.c_void_p),  # of rows and columns, which brings the diagonal to size 1
        ("panels", ctypes.c_void_p),
        ("work", ctypes.c_void_p),  # ends with the vector that is being solved for
        ("shared_front", ctypes.c_void_p),  # dense, and only until it is eliminated
    ]


class Factors:
    """Computed in double precision, and if `single` rounded. Pivots are sought within each front.

    Raises `LinAlgError` if a front has none. If the tree has shared nodes, `places` says where each
    node is in this rank's vectors, or is −1 for another's, and `join` completes the factors.
    """

    def __init__(
        self,
        tree: Tree,
        pattern: Pattern,
        blocks: np.ndarray,
        single: bool,
        places: np.ndarray | None = None,
    ) -> None:
        is_complex = bool(np.iscomplexobj(blocks))
        if not np.isfinite(blocks).all():
            raise np.linalg.LinAlgError("the matrix is not finite")
        self.symmetric = pattern.is_symmetric(blocks)
        width = blocks.shape[1]
        parts = 1 + is_complex
        lower, upper, length, largest = _layout(tree, width, parts, self.symmetric)
        diagonal = np.zeros((len(tree.order), width))
        on_it = pattern.diagonal
        diagonal[pattern.rows[on_it]] = abs(blocks[on_it].diagonal(axis1=1, axis2=2))
        scale = np.where(diagonal > 0, diagonal, 1)[tree.order] ** -0.5
        self.panels = _aligned(length, np.dtype(np.float32 if single else float))
        order = tree.order if places is None else places[tree.order].astype(np.intc)
        self.size = np.count_nonzero(order >= 0) * width * parts
        work = np.empty(5 * largest + scale.size * parts)
        self._tree = tree
        self._on_cut = work[len(work) - tree.shared * width * parts :]
        self._front = np.zeros((tree.shared * width) ** 2 * parts)
        fronts = (order, tree.first, tree.parent, tree.row_starts, tree.rows)
        self._arrays = (*fronts, lower, upper, scale, self.panels, work)  # C only points to them.
        count = len(tree.parent)
        alone = len(tree.parent) - bool(tree.shared)
        numbers = (count, alone, width, parts, single, self.symmetric, largest)
        pointers = (x.ctypes.data for x in (*self._arrays, self._front))
        self._in_c = ctypes.pointer(_InC(*numbers, *pointers))
        if failure := self._eliminate(0, alone, blocks):
            raise _FAILURES[failure]

    def join(self, blocks: np.ndarray, comm: MPI.Comm) -> bool:
        """Eliminate the shared nodes together with the other ranks, and say if that worked."""
        if not self._tree.shared:
            return True
        count = len(self._tree.parent)
        self._comm = comm
        comm.Allreduce(MPI.IN_PLACE, self._front)
        failure = self._eliminate(count - 1, count, blocks)
        del self._front
        return not failure

    def _eliminate(self, start: int, stop: int, blocks: np.ndarray) -> int:
        tree = self._tree
        is_complex = bool(np.iscomplexobj(blocks))
        blocks = np.ascontiguousarray(blocks, dtype=complex if is_complex else float)
        entries = (blocks, tree.entry_starts, tree.entries, tree.entry_rows, tree.entry_columns)
        with _FACTORISATION, firedrakes_blas_threads():
            return call("factorise", self._in_c, start, stop, *entries, *dense_routines(is_complex))

    def solve(self, load: np.ndarray, solution: np.ndarray) -> None:
        """Both are contiguous arrays of reals, with two for each complex number."""
        assert load.nbytes == solution.nbytes == 8 * self.size
        with _SOLVE:
            if self._tree.shared:
                call("solve", self._in_c, load, None)
                self._comm.Allreduce(MPI.IN_PLACE, self._on_cut)
            call("solve", self._in_c, None if self._tree.shared else load, solution)


def _aligned(length: int, dtype: np.dtype) -> np.ndarray:
    """An empty array in which no column of a tile straddles two cache lines."""
    room = np.empty(length + TILE, dtype)
    return room[-room.ctypes.data // dtype.itemsize % TILE :][:length]


def _layout(
    tree: Tree, width: int, parts: int, symmetric: bool
) -> tuple[np.ndarray, np.ndarray, int, int]:
    """The starts of the lower and upper panels, the length of all, and the most rows in one."""
    columns = np.diff(tree.first).astype(np.int64) * width
    tiles = -(-(columns + np.diff(tree.row_starts) * width) * parts // TILE)
    lower = tiles * columns * TILE
    skipped = columns * parts // TILE * columns * TILE  # the tiles that have only pivots
    lengths = lower if symmetric else np.append(lower, lower - skipped)
    starts = np.cumsum(lengths) - lengths
    upper = starts + skipped if symmetric else starts[len(lower) :]
    return starts[: len(lower)], upper, int(lengths.sum()), int(tiles.max(initial=0)) * TILE
