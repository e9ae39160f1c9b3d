"""The checkpoint file: a Firedrake `CheckpointFile` with one JSON record beside its functions."""

import hashlib
import json
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import h5py
import numpy as np
from firedrake import COMM_WORLD, CheckpointFile, Function
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..backend.files import native_path, on_every_rank, on_first_rank

FORMAT_VERSION = 5
_ROOM = 2**20  # bytes: more than a disk has left after a write has failed for lack of room
_GROUP = "/firedrake_pavf"

# The checkpoint that each mesh was loaded from, by its checksum.
origins: WeakKeyDictionary[MeshGeometry, str] = WeakKeyDictionary()


def open_file(path: str | os.PathLike[str], mode: str, comm: MPI.Comm) -> CheckpointFile:
    return CheckpointFile(os.fsencode(native_path(path)), mode, comm=comm)


def _require_literal(path: str | os.PathLike[str]) -> None:
    if "${" in str(native_path(path).resolve()):
        raise ValueError(
            f"PETSc would expand the ${{...}} in the checkpoint's path {path}. Expand it first "
            "with os.path.expandvars, or choose another name."
        )


def prepare(path: str | os.PathLike[str], comm: MPI.Comm) -> Path:
    """Make sure that a checkpoint can be written, and return the file to write it in first."""
    _require_literal(path)
    target = native_path(path).resolve()
    scratch = target.with_name(target.name + ".partial")

    def try_writing() -> None:
        if target.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Give the checkpoint a file name.")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            scratch.touch()
            scratch.unlink()
        except OSError as error:
            raise _not_written(path, error) from error

    on_first_rank(comm, try_writing)
    return scratch


def _not_written(path: str | os.PathLike[str], error: OSError) -> OSError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    return type(error)(f"The checkpoint {path} could not be written: {cause}.")


def write_file(
    path: str | os.PathLike[str],
    mesh: MeshGeometry,
    functions: Mapping[str, Function],
    record: dict,
    arrays: Mapping[str, np.ndarray] | None = None,
    replaceable: Collection[str] = (),
) -> str:
    """Write beside `path` and then rename, so that no file is ever seen half written.

    A file that is there already is replaced if its checksum is among the `replaceable`, and is
    otherwise given a numbered name. Returns the checksum of the new one.
    """
    scratch = prepare(path, mesh.comm)
    target = native_path(path).resolve()

    @_telling_a_full_disk(scratch)
    def write() -> None:
        with open_file(scratch, "w", mesh.comm) as file:
            file.save_mesh(mesh)
            for name, function in functions.items():
                file.save_function(function, name=name)
            for name, values in (arrays or {}).items():
                share, size = _share(len(values), mesh.comm)
                # PETSc cannot close the file while a handle to the dataset lives.
                file.h5pyfile.create_dataset(f"{_GROUP}/{name}", size, values.dtype)[share] = values

    def finish() -> str:
        with _telling_a_full_disk(scratch), h5py.File(scratch, "a") as file:
            text = json.dumps({**record, "mesh": mesh.name})
            attributes = file.require_group(_GROUP).attrs
            attributes.update(format_version=FORMAT_VERSION, record=text)
            attributes["checksum"] = checksum = _checksum(file)
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        if (
            target.exists()
            and target.stat().st_size
            and _stored_checksum(target) not in replaceable
        ):
            numbered = (target.with_stem(f"{target.stem}.{n}") for n in count(1))
            target.rename(next(name for name in numbered if not name.exists()))
        os.replace(scratch, target)
        return checksum

    try:
        on_every_rank(mesh.comm, write)
        return on_first_rank(mesh.comm, finish)
    except OSError as error:
        on_first_rank(mesh.comm, lambda: scratch.unlink(missing_ok=True))
        raise _not_written(path, error) from error


@contextmanager
def _telling_a_full_disk(path: Path) -> Iterator[None]:
    """Raise the operating system's own error if a file cannot grow. HDF5 does not pass it on."""
    try:
        yield
    except (PETSc.Error, RuntimeError, OSError):
        with open(path, "ab") as file:
            file.write(bytes(_ROOM))
            file.flush()
            os.fsync(file.fileno())
        raise


def _stored_checksum(path: Path) -> str | None:
    """None unless the file is a checkpoint that can be opened."""
    with suppress(OSError, KeyError), h5py.File(path, "r", locking=False) as file:
        return str(file[_GROUP].attrs["checksum"])
    return None


def read_array(file: CheckpointFile, name: str, size: int, comm: MPI.Comm) -> np.ndarray:
    """This rank's `size` entries of an array that was given to `write_file`."""
    return file.h5pyfile[f"{_GROUP}/{name}"][_share(size, comm)[0]]


def read_whole_array(file: CheckpointFile, name: str) -> np.ndarray:
    """The entries of all ranks."""
    return file.h5pyfile[f"{_GROUP}/{name}"][()]


def _share(size: int, comm: MPI.Comm) -> tuple[slice, int]:
    """Where this rank's entries lie among those of all ranks, and how many there are in all."""
    sizes = comm.allgather(size)
    start = sum(sizes[: comm.rank])
    return slice(start, start + size), sum(sizes)


def read_record(path: str | os.PathLike[str], comm: MPI.Comm) -> dict[str, Any]:
    """Verify the file on one rank, before parallel HDF5 can fail on it, and return its record."""

    _require_literal(path)

    def read() -> dict[str, Any]:
        if not native_path(path).is_file():
            raise FileNotFoundError(f"There is no checkpoint at {path}. Check the path.")
        damaged = ValueError(
            f"{path} is truncated or damaged, or is not a checkpoint. Use an earlier file written "
            "by TimeStepper.save."
        )
        try:
            with h5py.File(native_path(path), "r") as file:
                attributes = dict(file[_GROUP].attrs) if _GROUP in file else {}
                version = attributes.get("format_version")
                is_known = version in range(1, FORMAT_VERSION + 1)
                checksum = _checksum(file) if is_known else None
        except BlockingIOError as error:
            raise BlockingIOError(
                f"{path} is locked, because another program has it open. Close it there."
            ) from error
        except PermissionError as error:
            raise PermissionError(f"There is no permission to read {path}.") from error
        except (OSError, KeyError, RuntimeError) as error:
            raise damaged from error
        if version is None:
            raise ValueError(
                f"{path} is not a firedrake_pavf checkpoint. Use a file written by "
                "TimeStepper.save, or read this one with Firedrake's CheckpointFile."
            )
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, but this release reads up to "
                f"{FORMAT_VERSION}. Upgrade firedrake_pavf."
            )
        if checksum != attributes.get("checksum"):
            raise damaged
        return {**json.loads(attributes["record"]), "checksum": checksum, "version": int(version)}

    return on_first_rank(comm, read)


def _checksum(file: h5py.File) -> str:
    """A digest of the record and of all numeric data."""
    digest = hashlib.sha256(file[_GROUP].attrs["record"].encode())

    def add(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "fiu":
            digest.update(np.ascontiguousarray(item[()]).tobytes())

    file.visititems(add)
    return digest.hexdigest()


def load_mesh(path: str | os.PathLike[str], *, comm: MPI.Comm = COMM_WORLD) -> MeshGeometry:
    """The mesh of a checkpoint, on any number of ranks.

    Build the system on this mesh, and then call `TimeStepper.load`.
    """
    record = read_record(path, comm)
    with open_file(path, "r", comm) as file:
        mesh = file.load_mesh(record["mesh"])
    origins[mesh] = record["checksum"]
    return mesh
