"""Reading the Gmsh files that people have, with errors that name the cause."""

import os
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import petsctools
from firedrake import COMM_WORLD, Mesh
from firedrake.petsc import PETSc
from mpi4py import MPI

from .files import on_first_rank
from .vectors import on_any_rank


def read_mesh(
    path: str | os.PathLike[str], dimension: int | None = None, *, comm: MPI.Comm = COMM_WORLD
) -> Any:
    """Read a Gmsh mesh: format 2.2 or 4.1, text or binary, with any line ends and any file name.

    Parameters
    ----------
    path
        The file.
    dimension
        If given, the dimension that the mesh and the space around it must have.

    Raises
    ------
    OSError, ValueError
        On all ranks, with a message of one line, if the file cannot be used.
    """
    copy, coordinates = on_first_rank(comm, lambda: _checked_copy(Path(path), dimension))
    try:
        return Mesh(_read_cells(copy, coordinates, comm), comm=comm)
    finally:
        on_first_rank(comm, lambda: shutil.rmtree(copy.parent))


def _read_cells(path: Path, coordinates: int, comm: MPI.Comm) -> PETSc.DMPlex:
    options = {"dm_plex_gmsh_spacedim": coordinates}
    with petsctools.inserted_options(parameters=options, options_prefix=""):
        plex = PETSc.DMPlex().createFromFile(str(path), comm=comm)
    # Without physical groups Gmsh also saves points in no cell, such as the centres of arcs.
    vertices = range(*plex.getDepthStratum(0))
    if on_any_rank(comm, not all(map(plex.getSupportSize, vertices))):
        plex, _ = plex.filter(plex.getLabel("depth"), plex.getDimension())
    return plex


def _checked_copy(path: Path, dimension: int | None) -> tuple[Path, int]:
    """A temporary copy that PETSc can read, and the number of coordinates that its nodes use."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise type(error)(f"Cannot read the mesh {path}: {error.strerror}.") from None
    data = _normalised(data, path)
    copy = Path(tempfile.mkdtemp()) / "mesh.msh"
    try:
        copy.write_bytes(data)
        return copy, _check_contents(copy, path, dimension)
    except BaseException:
        shutil.rmtree(copy.parent)
        raise


def _normalised(data: bytes, path: Path) -> bytes:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(b"\xef\xbb\xbf").lstrip()
    header = re.match(rb"\$MeshFormat\s+(\S+)\s+([01])", data)
    if not header:
        raise ValueError(f"{path} is not a Gmsh mesh. Make one from a .geo file with: gmsh -2 FILE")
    version = header[1].decode(errors="replace")
    if version not in ("2.2", "4.1"):
        raise ValueError(f"{path} has Gmsh format {version}. Save it in format 2.2 or 4.1.")
    if b"$EndElements" not in data:
        raise ValueError(f"{path} is truncated or holds no elements. Generate the mesh again.")
    is_text = header[2] == b"0"
    if is_text:
        return b"\n".join(line.strip() for line in data.splitlines() if line.strip()) + b"\n"
    return data


def _check_contents(copy: Path, path: Path, dimension: int | None) -> int:
    try:
        plex = _read_cells(copy, 3, MPI.COMM_SELF)
    except PETSc.Error:
        raise ValueError(
            f"{path} is damaged, or uses Gmsh features that PETSc cannot read. Generate it again."
        ) from None
    found = plex.getDimension()
    if dimension is not None and dimension != found:
        hint = " If it has physical groups, one must cover the cells." if found < dimension else ""
        raise ValueError(f"{path} is a {found}D mesh, but a {dimension}D mesh is needed.{hint}")
    if len({plex.getConeSize(cell) for cell in range(*plex.getHeightStratum(0))}) != 1:
        raise ValueError(f"{path} must have one kind of cell. Mesh it with simplices only.")
    points = plex.getCoordinatesLocal().array_r.reshape(-1, 3)
    if len(points) != plex.getDepthStratum(0)[1] - plex.getDepthStratum(0)[0]:
        raise ValueError(f"{path} has curved elements. Generate it with: gmsh -order 1")
    extents = np.ptp(points, axis=0)
    coordinates = max(found, 1 + int(np.flatnonzero(extents > 1e-12 * extents.max())[-1]))
    if dimension not in (None, coordinates):
        raise ValueError(
            f"{path} extends in {coordinates} dimensions, but a mesh in the first {dimension} "
            "coordinates is needed."
        )
    return coordinates
