"""Holding NumPy's and SciPy's BLAS to the threads of Firedrake's.

Firedrake sets the BLAS that PETSc links to one thread. But the wheels of NumPy and SciPy each bring
a BLAS of their own, which starts a thread for every core, on every rank.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import NamedTuple

from firedrake.petsc import PETSc
from numpy.linalg import _umath_linalg
from scipy.linalg import cython_blas

# Of the libraries that Firedrake limits. The wheels rename OpenBLAS's symbols.
_GETTERS_AND_SETTERS = [
    *(
        (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
        for prefix in ("scipy_", "")
        for suffix in ("64_", "")
    ),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
]


class Threads(NamedTuple):
    """The number of threads of one BLAS."""

    get: Callable[[], int]
    set: Callable[[int], object]


@cache
def threads_of(extension: ModuleType) -> Threads | None:
    """The thread controls of the BLAS that a compiled module links to, if it is a known one."""
    library = ctypes.CDLL(extension.__file__)  # A look-up goes on into what it links to.
    for getter, setter in _GETTERS_AND_SETTERS:
        if hasattr(library, getter) and hasattr(library, setter):
            return Threads(getattr(library, getter), getattr(library, setter))
    return None


@contextmanager
def firedrakes_blas_threads() -> Iterator[None]:
    """Within this, NumPy and SciPy use as many threads as PETSc, and afterwards their own."""
    petsc = threads_of(PETSc)
    wanted = petsc.get() if petsc else 1
    others = filter(None, map(threads_of, (_umath_linalg, cython_blas)))
    differing = [(blas, count) for blas in others if (count := blas.get()) != wanted]
    try:
        for blas, _ in differing:
            blas.set(wanted)
        yield
    finally:
        for blas, count in differing:
            blas.set(count)
