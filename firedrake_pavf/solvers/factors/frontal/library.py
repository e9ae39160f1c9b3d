"""The C files of this folder, compiled on first use and cached."""

import ctypes
import logging
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import LowLevelCallable
from scipy.linalg import cython_blas, cython_lapack

from ....backend.internals import compiled
from ....backend.vectors import on_any_rank

TILE = 8  # real rows of a panel that a solve takes at once
_LOG = logging.getLogger(__name__)
_attempts: list[Any] = []  # what each build has given this process: the library, or None


def build(comm: MPI.Comm) -> bool:
    """Have one rank compile for all, unless all have tried; and say if all have the library."""
    # Some ranks may have tried on a smaller communicator, and each machine compiles for itself.
    if on_any_rank(comm, not _attempts):
        _attempts.append(_compile(comm))
    return not on_any_rank(comm, not any(_attempts))


def _compile(comm: MPI.Comm) -> Any:
    sources = (files(__package__) / name for name in ("tree.c", "factors.c", "solves.c"))
    source = f"#define TILE {TILE}\n" + "".join(s.read_text() for s in sources)
    try:
        return compiled(source, comm)
    except (RuntimeError, OSError) as error:  # from the compiler, or from the loader
        if comm.rank == 0:
            _LOG.warning(
                "firedrake_pavf could not build its own factorisation, so PETSc's LU takes its "
                "place. That is slower, and gives the same results. The cause: %s",
                str(error).strip(),
            )
        return None


def _library() -> Any:
    if not (any(_attempts) or build(MPI.COMM_SELF)):
        raise RuntimeError("The multifrontal factorisation could not be built. Use pc_type lu.")
    return next(filter(None, _attempts))


def call(name: str, *arguments: Any) -> int:
    """Run a C function. Arrays go as pointers, so they must be contiguous and of its types."""
    passed = (ctypes.c_void_p(x.ctypes.data) if isinstance(x, np.ndarray) else x for x in arguments)
    return getattr(_library(), name)(*passed)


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
