"""Handing a checked mesh to PETSc, whose Gmsh reader finds the facets and joins periodic ones."""

import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..backend.files import on_first_rank
from .gmsh_format import NO_GROUP, Elements
from .refusals import damaged


class CheckedMesh(NamedTuple):
    points: np.ndarray  # with only the coordinates that vary
    cells: Elements  # each once
    members: np.ndarray  # a cell for each of `groups`
    groups: np.ndarray
    parts: list[Elements]  # the tagged facets, edges and vertices
    periodic: np.ndarray


def build_plex(mesh: CheckedMesh | None, comm: MPI.Comm) -> PETSc.DMPlex:
    """The straight mesh, whole on the first rank, which alone passes it."""

    def write() -> tuple[int, bool]:
        assert mesh is not None
        path.write_bytes(_gmsh_file(mesh))
        if comm.size > 1:  # If PETSc failed on the first rank, the others would wait for ever.
            _read(path, mesh.points.shape[1], MPI.COMM_SELF).destroy()
        return mesh.points.shape[1], bool((mesh.groups != NO_GROUP).any())

    path = Path(on_first_rank(comm, tempfile.mkdtemp)) / "mesh.msh"
    try:
        coordinates, has_groups = on_first_rank(comm, write)
        plex = _read(path, coordinates, comm)
    finally:
        on_first_rank(comm, lambda: shutil.rmtree(path.parent))
    if has_groups:
        plex.createLabel("Cell Sets")
        if mesh is not None:
            _label_cells(plex.getLabel("Cell Sets"), mesh)
    return plex


def _read(path: Path, coordinates: int, comm: MPI.Comm) -> PETSc.DMPlex:
    options = {"dm_plex_gmsh_spacedim": coordinates, "dm_plex_gmsh_highorder": False}
    try:
        with petsctools.OptionsManager(options, "").inserted_options():
            return PETSc.DMPlex().createFromFile(os.fsencode(path), comm=comm)
    except PETSc.Error:
        raise damaged("its cells do not fit together") from None


def _label_cells(label: PETSc.DMLabel, mesh: CheckedMesh) -> None:
    order = np.argsort(mesh.groups, kind="stable")
    groups, starts = np.unique(mesh.groups[order], return_index=True)
    for group, cells in zip(groups, np.split(mesh.members[order], starts[1:]), strict=True):
        if group != NO_GROUP:
            members = np.unique(cells).astype(PETSc.IntType)
            label.setStratumIS(group, PETSc.IS().createGeneral(members, comm=PETSc.COMM_SELF))


def _gmsh_file(mesh: CheckedMesh) -> bytes:
    """Binary format 2.2, with only the corners of elements, and tags only on the `parts`."""

    def ints(values: object) -> bytes:
        return np.asarray(values, np.int32).tobytes()

    def block(elements: Elements, *tags: np.ndarray) -> bytes:
        rows = np.column_stack([np.arange(len(elements.numbers)), *tags, elements.corners])
        code, *_ = elements.shape.types
        return ints([code, len(rows), len(tags)]) + ints(rows) if len(rows) else b""

    nodes = np.zeros(len(mesh.points), [("number", np.int32), ("point", float, 3)])
    nodes["number"] = np.arange(len(nodes))
    nodes["point"][:, : mesh.points.shape[1]] = mesh.points
    blocks = [block(mesh.cells), *(block(part, part.groups) for part in mesh.parts)]
    count = sum(len(elements.numbers) for elements in (mesh.cells, *mesh.parts))
    sections = {
        b"MeshFormat": b"2.2 1 8\n" + ints([1]),
        b"Nodes": b"%d\n%b" % (len(nodes), nodes.tobytes()),
        b"Elements": b"%d\n%b" % (count, b"".join(blocks)),
    }
    if len(mesh.periodic):
        pairs = b"\n".join(b"%d %d" % tuple(pair) for pair in mesh.periodic.tolist())
        sections[b"Periodic"] = b"1\n0 0 0\n%d\n%b" % (len(mesh.periodic), pairs)
    return b"".join(b"$%b\n%b\n$End%b\n" % (name, body, name) for name, body in sections.items())
