"""The factors of one real or complex matrix. factors.c describes their layout."""

import ctypes

import numpy as np
from firedrake.petsc import PETSc

from ..blocks import Pattern
from .library import TILE, call, dense_routines
from .tree import Tree

_FAILURES = {1: np.linalg.LinAlgError, 2: MemoryError}
# Users look for these in the log.
_FACTORISATION, _SOLVE = PETSc.Log.Event("MatLUFactorNum"), PETSc.Log.Event("MatSolve")


class _Shared(ctypes.Structure):
    """The `Factors` of the C files."""

    _fields_ = [
        ("fronts", ctypes.c_int),
        ("width", ctypes.c_int),  # numbers at each node
        ("parts", ctypes.c_int),  # reals in each number
        ("single", ctypes.c_int),  # whether the panels are floats
        ("symmetric", ctypes.c_int),  # whether the upper panels are the ends of the lower
        ("largest", ctypes.c_int),  # real rows of any panel, in whole tiles
        *((name, ctypes.c_void_p) for name in ("order", "first", "parent", "row_starts", "rows")),
        ("lower", ctypes.c_void_p),  # where each panel starts
        ("upper", ctypes.c_void_p),
        ("scale", ctypes.c_void_p),  # of rows and columns, which brings the diagonal to size 1
        ("panels", ctypes.c_void_p),
        ("work", ctypes.c_void_p),
    ]


class Factors:
    """Computed in double precision, and if `single` rounded. Pivots are sought within each front.

    Raises `LinAlgError` if a front has none.
    """

    def __init__(self, tree: Tree, pattern: Pattern, blocks: np.ndarray, single: bool) -> None:
        is_complex = bool(np.iscomplexobj(blocks))
        blocks = np.ascontiguousarray(blocks, dtype=complex if is_complex else float)
        if not np.isfinite(blocks).all():
            raise np.linalg.LinAlgError("the matrix is not finite")
        self.symmetric = pattern.is_symmetric(blocks)
        width, parts = blocks.shape[1], 1 + is_complex
        lower, upper, length, largest = _layout(tree, width, parts, self.symmetric)
        diagonal = np.zeros((len(tree.order), width))
        on_it = pattern.diagonal
        diagonal[pattern.rows[on_it]] = abs(blocks[on_it].diagonal(axis1=1, axis2=2))
        scale = np.where(diagonal > 0, diagonal, 1)[tree.order] ** -0.5
        self.panels = np.empty(length, dtype=np.float32 if single else float)
        self.size = scale.size * parts
        work = np.empty(self.size + 5 * largest)
        fronts = (tree.order, tree.first, tree.parent, tree.row_starts, tree.rows)
        self._arrays = (*fronts, lower, upper, scale, self.panels, work)  # C only points to them.
        numbers = (len(tree.parent), width, parts, single, self.symmetric, largest)
        self._shared = ctypes.pointer(_Shared(*numbers, *(x.ctypes.data for x in self._arrays)))
        entries = (tree.entry_starts, tree.entries, tree.entry_rows, tree.entry_columns)
        with _FACTORISATION:
            outcome = call("factorise", self._shared, blocks, *entries, *dense_routines(is_complex))
        if outcome:
            raise _FAILURES[outcome]

    def solve(self, load: np.ndarray, solution: np.ndarray) -> None:
        """Both are contiguous arrays of reals, with two for each complex number."""
        assert load.nbytes == solution.nbytes == 8 * self.size
        with _SOLVE:
            call("solve", self._shared, load, solution)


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
