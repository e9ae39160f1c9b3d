"""The values of a blocked matrix, at once. petsc4py would fetch them a row at a time."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from firedrake.petsc import PETSc


@cache
def _get_array() -> Any:
    return getattr(ctypes.CDLL(PETSc.__file__), "MatSeqBAIJGetArray", None)


def stored_blocks(matrix: PETSc.Mat) -> np.ndarray | None:
    """A copy of those of an assembled matrix, if one rank stores it in blocks."""
    if matrix.getType() != "seqbaij" or not _get_array():
        return None
    first, width = ctypes.c_void_p(), matrix.getBlockSize()
    # Restoring the array would only mark it as changed, and so outdate its factors.
    if _get_array()(ctypes.c_void_p(matrix.handle), ctypes.byref(first)) or not first.value:
        return None
    values = (ctypes.c_double * int(matrix.getInfo()["nz_used"])).from_address(first.value)
    return np.frombuffer(values).reshape(-1, width, width).swapaxes(1, 2).copy()
