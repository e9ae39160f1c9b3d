"""Reading the Gmsh files that people have, with errors that name the cause."""

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import petsctools
from firedrake import COMM_WORLD, Mesh
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..backend.files import on_first_rank
from ..backend.vectors import on_any_rank
from .curved_cells import Nodes, curve, second_order_nodes
from .gmsh_format import Meaning, damaged, parametric, rewritten

_TAG_LABELS = ("Cell Sets", "Face Sets", "Edge Sets", "Vertex Sets")


class _Survey(NamedTuple):
    """What a first reading, on one rank, finds in a file."""

    tags: dict[int, Meaning]
    coordinates: int  # how many of x, y and z the nodes use
    repeats: dict[int, int]  # the first copy of each cell that is a repeat
    nodes: Nodes | None  # if the elements are of second order


def read_mesh(
    path: str | os.PathLike[str], dimension: int | None = None, *, comm: MPI.Comm = COMM_WORLD
) -> Any:
    """Read a Gmsh mesh: format 2 or 4, text or binary, with any line ends and any file name.

    Physical groups may overlap. Second-order elements become curved cells.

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
    copy, survey = on_first_rank(comm, lambda: _checked_copy(Path(path), dimension))
    try:
        plex = _read(copy, comm, spacedim=survey.coordinates, highorder=False)
    finally:
        on_first_rank(comm, lambda: shutil.rmtree(copy.parent))
    _restore_groups(plex, survey)
    mesh = Mesh(_distinct_cells(plex, survey.repeats), comm=comm)
    return mesh if survey.nodes is None else curve(mesh, survey.nodes)


def _read(path: Path, comm: MPI.Comm, **options: Any) -> PETSc.DMPlex:
    """The whole mesh on the first rank, with its cells in the order of the file."""
    parameters = {f"dm_plex_gmsh_{name}": value for name, value in options.items()}
    with petsctools.inserted_options(parameters=parameters, options_prefix=""):
        return PETSc.DMPlex().createFromFile(str(path), comm=comm)


def _restore_groups(plex: PETSc.DMPlex, survey: _Survey) -> None:
    """Put each cell and facet in all its physical groups."""
    for name in filter(plex.hasLabel, _TAG_LABELS):
        label = plex.getLabel(name)
        tags = label.getValueIS().indices.tolist()
        members = {tag: label.getStratumIS(tag).indices.tolist() for tag in tags}
        label.reset()
        for tag, points in members.items():
            for group in survey.tags[tag].groups if survey.tags else [abs(tag)]:
                for point in points:
                    label.setValue(survey.repeats.get(point, point), group)


def _distinct_cells(plex: PETSc.DMPlex, repeats: dict[int, int]) -> PETSc.DMPlex:
    # Without physical groups Gmsh also saves points in no cell, such as the centres of arcs.
    has_strays = not all(map(plex.getSupportSize, range(*plex.getDepthStratum(0))))
    if not on_any_rank(plex.comm.tompi4py(), repeats or has_strays):
        return plex
    kept = PETSc.DMLabel().create("kept", comm=PETSc.COMM_SELF)
    for cell in range(*plex.getHeightStratum(0)):
        if cell not in repeats:
            kept.setValue(cell, 1)
    return plex.filter(kept, 1)[0]


def _checked_copy(path: Path, dimension: int | None) -> tuple[Path, _Survey]:
    """A temporary copy that PETSc can read, and what it holds."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise type(error)(f"Cannot read the mesh {path}: {error.strerror}.") from None
    data, tags = rewritten(data, path)
    copy = Path(tempfile.mkdtemp()) / "mesh.msh"
    try:
        copy.write_bytes(data)
        return copy, _survey(copy, path, dimension, tags)
    except BaseException:
        shutil.rmtree(copy.parent)
        raise


def _survey(copy: Path, path: Path, dimension: int | None, tags: dict[int, Meaning]) -> _Survey:
    def read(**options: Any) -> PETSc.DMPlex:
        try:
            return _read(copy, MPI.COMM_SELF, spacedim=3, **options)
        except PETSc.Error as error:
            raise (parametric if "Parametric" in str(error) else damaged)(path) from None

    plex = read(highorder=False)
    found = plex.getDimension()
    if dimension is not None and dimension != found:
        hint = " If it has physical groups, one must cover the cells." if found < dimension else ""
        raise ValueError(f"{path} is a {found}D mesh, but a {dimension}D mesh is needed.{hint}")
    if found == 0:
        raise ValueError(f"{path} has no cells. If it has physical groups, one must cover them.")
    if len({plex.getConeSize(cell) for cell in range(*plex.getHeightStratum(0))}) != 1:
        raise ValueError(f"{path} must have one kind of cell. Mesh it with simplices only.")
    _require_all_partitions(plex, path, tags)
    # Periodicity would merge nodes that lie apart.
    plex = read(periodic=False)
    section, edge = plex.getCoordinateSection(), plex.getDepthStratum(1)[0]
    order = 1 + section.getDof(edge) // 3 if edge in range(*section.getChart()) else 1
    if order > 2:
        raise ValueError(f"{path} has elements of order {order}. Generate it with: gmsh -order 2")
    nodes = second_order_nodes(plex) if order == 2 else None
    coordinates = _count_coordinates(plex)
    if dimension not in (None, coordinates):
        raise ValueError(
            f"{path} extends in {coordinates} dimensions, but a mesh in the first {dimension} "
            "coordinates is needed."
        )
    return _Survey(tags, coordinates, _repeated_cells(plex), nodes)


def _require_all_partitions(plex: PETSc.DMPlex, path: Path, tags: dict[int, Meaning]) -> None:
    partitions = {partition for meaning in tags.values() for partition in meaning.partitions}
    used = plex.getLabelIdIS("Cell Sets").indices if tags and plex.hasLabel("Cell Sets") else []
    present = {partition for tag in used for partition in tags[tag].partitions}
    if present and present != partitions:
        raise ValueError(
            f"{path} holds only {len(present)} of {len(partitions)} partitions. Save the whole "
            "mesh in one file, with Mesh.PartitionSplitMeshFiles = 0."
        )


def _count_coordinates(plex: PETSc.DMPlex) -> int:
    section, values = plex.getCoordinateSection(), plex.getCoordinatesLocal().array_r
    vertices = range(*plex.getDepthStratum(0))
    strays = [section.getOffset(v) // 3 for v in vertices if not plex.getSupportSize(v)]
    extents = np.ptp(np.delete(values.reshape(-1, 3), strays, axis=0), axis=0)
    return max(plex.getDimension(), 1 + int(np.flatnonzero(extents > 1e-12 * extents.max())[-1]))


def _repeated_cells(plex: PETSc.DMPlex) -> dict[int, int]:
    """Format 2 lists a cell once for each physical group that it is in."""
    cones = np.sort([plex.getCone(cell) for cell in range(*plex.getHeightStratum(0))])
    _, firsts, kinds = np.unique(cones, axis=0, return_index=True, return_inverse=True)
    return {
        cell: first for cell, first in enumerate(firsts[kinds.ravel()].tolist()) if cell != first
    }
