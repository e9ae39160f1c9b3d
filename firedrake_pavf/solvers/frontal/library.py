"""The C files of this folder, compiled and cached like Firedrake's kernels."""

import ctypes
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import LowLevelCallable
from scipy.linalg import cython_blas, cython_lapack

from ...backend.internals import compiled

TILE = 8  # real rows of a panel that a solve takes at once


def build(comm: Any) -> Any:
    """The library, or None on a Firedrake that cannot build it. One rank compiles for all."""
    sources = (files(__package__) / name for name in ("tree.c", "factors.c", "solves.c"))
    return compiled(f"#define TILE {TILE}\n" + "".join(s.read_text() for s in sources), comm)


@cache
def library() -> Any:
    """Call `build` on all ranks first, or each would compile on its own."""
    return build(MPI.COMM_SELF)


def call(name: str, *arguments: Any) -> int:
    """Run a C function. Arrays go as pointers, so they must be contiguous and of its types."""
    passed = (ctypes.c_void_p(x.ctypes.data) if isinstance(x, np.ndarray) else x for x in arguments)
    return getattr(library(), name)(*passed)


@cache
def dense_routines(is_complex: bool) -> tuple[ctypes.c_void_p, ctypes.c_void_p]:
    """SciPy's gemm and gesv."""
    pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    gemm, gesv = (
        LowLevelCallable.from_cython(module, "dz"[is_complex] + name)
        for module, name in ((cython_blas, "gemm"), (cython_lapack, "gesv"))
    )
    first, second = (pointer_in(r.function, r.signature.encode()) for r in (gemm, gesv))
    return ctypes.c_void_p(first), ctypes.c_void_p(second)
