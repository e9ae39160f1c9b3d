"""Reading the Gmsh files that people have, with errors that name the cause."""

import os

from firedrake import COMM_WORLD, Mesh
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from ..backend.files import native_path, on_first_rank
from .connectivity import distinct, periodic_pairs, tagged_parts
from .curved_cells import Nodes, curve, second_order_nodes
from .geometry import count_coordinates, require_valid_cells
from .gmsh_format import Contents, Elements, parse
from .plex import CheckedMesh, build_plex
from .refusals import Refusal, mixed_cells


def read_mesh(
    path: str | os.PathLike[str], dimension: int | None = None, *, comm: MPI.Comm = COMM_WORLD
) -> MeshGeometry:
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
    checked = None

    def check() -> Nodes | None:
        nonlocal checked
        contents = parse(_read_bytes(path))
        checked = _checked(contents, dimension)
        return second_order_nodes(contents.points, checked.cells)

    try:
        nodes = on_first_rank(comm, check)
        plex = build_plex(checked, comm)
    except Refusal as refusal:
        raise ValueError(f"{os.fspath(path)} {refusal}") from None
    mesh = Mesh(plex, comm=comm)
    return mesh if nodes is None else curve(mesh, nodes)


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        return native_path(path).read_bytes()
    except OSError as error:
        raise type(error)(f"Cannot read the mesh {os.fspath(path)}: {error.strerror}.") from None


def _checked(contents: Contents, dimension: int | None) -> CheckedMesh:
    listed = _listed_cells(contents, dimension)
    cells, places = distinct(listed)
    coordinates = count_coordinates(contents.points, cells, dimension is not None)
    if dimension not in (None, coordinates):
        raise Refusal(
            f"extends in {coordinates} dimensions, but a mesh in the first {dimension} "
            "coordinates is needed."
        )
    points = contents.points[:, :coordinates]
    require_valid_cells(points, cells)
    parts = [tagged_parts(other, cells) for other in contents.elements if other is not listed]
    return CheckedMesh(points, cells, places, listed.groups, parts, periodic_pairs(contents, cells))


def _listed_cells(contents: Contents, dimension: int | None) -> Elements:
    found = max((elements.shape.dimension for elements in contents.elements), default=0)
    if dimension is not None and dimension != found:
        hint = " If it has physical groups, one must cover the cells." if found < dimension else ""
        raise Refusal(f"is a {found}D mesh, but a {dimension}D mesh is needed.{hint}")
    if found == 0:
        raise Refusal("has no cells. If it has physical groups, one must cover them.")
    cells, *others = (
        elements for elements in contents.elements if elements.shape.dimension == found
    )
    if others:
        raise mixed_cells()
    return cells
