"""Linear combinations of rows, as calls that are prepared once and made many times.

An iteration on several stages makes a dozen. In a small problem NumPy would take far longer to
look at their arguments than to compute them.
"""

import ctypes
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from importlib.resources import files

import numpy as np
from mpi4py import MPI

from .internals import compiled

Call = Callable[[], object]
_SIZE = np.dtype(float).itemsize


def run(calls: Iterable[Call]) -> None:
    for call in calls:
        call()


@cache
def _source() -> str:
    return (files(__package__) / "combination.c").read_text()


class Combiner:
    """Prepares calls that combine rows in C, or else in NumPy. All ranks create it together."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._in_c = None
        with suppress(RuntimeError, OSError):  # from the compiler, or from the loader
            self._in_c = getattr(compiled(_source(), comm), "combine", None)

    def __call__(
        self,
        out: np.ndarray,
        weights: np.ndarray | None,
        rows: np.ndarray,
        add: bool = False,
        scale: np.ndarray | None = None,
    ) -> Call:
        """A call that puts weights @ rows, times a `scale` for each column, in `out`, or adds it.

        Each call reads the arrays afresh. They may be any views of doubles, but `out` shares no
        entry with the others. No weights stand for the identity.
        """
        weights = np.eye(len(out)) if weights is None else weights
        scales = np.empty((0, out.shape[1])) if scale is None else scale[None]
        arrays = out, weights, rows, scales
        assert weights.shape == (len(out), len(rows)) and all(x.dtype == float for x in arrays)
        assert out.shape[1] == rows.shape[1] == scales.shape[1]
        if self._in_c is None:
            return partial(_in_numpy, *arrays, add)
        fields = [field for x in arrays for field in _described(x)]
        argument = (ctypes.c_ssize_t * (len(fields) + 2))(*fields, out.shape[1], add)
        vars(argument)["arrays"] = arrays  # C has only their addresses.
        return partial(self._in_c, argument)


def _described(rows: np.ndarray) -> tuple[int, int, int, int]:
    return rows.ctypes.data, len(rows), rows.strides[0] // _SIZE, rows.strides[1] // _SIZE


def _in_numpy(
    out: np.ndarray, weights: np.ndarray, rows: np.ndarray, scales: np.ndarray, add: bool
) -> None:
    combined = weights @ rows * scales.prod(axis=0)
    out[:] = out + combined if add else combined
