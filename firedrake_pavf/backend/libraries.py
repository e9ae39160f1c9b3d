"""Compiling C into shared libraries, with a cache on disk.

A library is stored under the digest of its own bytes, in a folder named after the digest of its
source and flags. So a damaged file is never loaded, and jobs that share the cache need no lock.
"""

import ctypes
import hashlib
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from .files import on_first_rank
from .kernels.notice import compiling

# Optimisers crash on some valid kernels, as GCC 14 does on advection in 3D. The last flag counts.
_LOWER_OPTIMISATION = ((), ("-O2",), ("-O0",))


class Toolchain(NamedTuple):
    """A C compiler, its flags before and after the source file, and the folder of its cache."""

    compiler: str
    compiler_flags: tuple[str, ...]
    linker_flags: tuple[str, ...]
    cache: Path


def shared_library(source: str, toolchain: Toolchain, comm: MPI.Comm) -> ctypes.CDLL:
    """Load `source`, compiling it first if it is not cached. Collective on `comm`.

    The first rank fills the cache before the others look. A rank that cannot see that cache
    compiles for itself. Raises RuntimeError if the compiler fails.
    """
    on_first_rank(comm, lambda: bool(_loaded(source, toolchain)))
    return _loaded(source, toolchain)


@cache
def _loaded(source: str, toolchain: Toolchain) -> ctypes.CDLL:
    return ctypes.CDLL(str(_cached_file(source, toolchain)))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _cached_file(source: str, toolchain: Toolchain) -> Path:
    command = toolchain.compiler, toolchain.compiler_flags, toolchain.linker_flags
    folder = toolchain.cache / _digest(f"{command}{source}".encode())
    for path in folder.glob("*.so"):
        if path.stem == _digest(path.read_bytes()):
            return path
    compiling()
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        library = _compiled(source, toolchain, Path(scratch))
        return library.replace(folder / f"{_digest(library.read_bytes())}.so")


def _compiled(source: str, toolchain: Toolchain, folder: Path) -> Path:
    code = folder / "code.c"
    library = folder / "code.so"
    code.write_text(source)
    for lower in _LOWER_OPTIMISATION:
        flags = [*toolchain.compiler_flags, *lower]
        command = [toolchain.compiler, *flags, "-o", str(library), str(code)]
        result = subprocess.run(
            [*command, *toolchain.linker_flags], capture_output=True, text=True, errors="replace"
        )
        if result.returncode == 0:
            return library
    raise RuntimeError(f"{toolchain.compiler} could not compile a kernel:\n{result.stderr}")
