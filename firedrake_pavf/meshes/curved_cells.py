"""Second-order geometry, which Firedrake does not take from a PETSc mesh by itself."""

from typing import Any, NamedTuple

import numpy as np
from firedrake import Function, FunctionSpace, Mesh
from firedrake.petsc import PETSc
from scipy.spatial import KDTree


class Nodes(NamedTuple):
    """Where each node would lie if the cells were straight, and where it does lie."""

    straight: np.ndarray
    curved: np.ndarray


def second_order_nodes(plex: PETSc.DMPlex) -> Nodes:
    """The nodes of a serial mesh that has at most one on each vertex, edge, face and cell."""
    section = plex.getCoordinateSection()
    values = plex.getCoordinatesLocal().array_r.reshape(-1, 3)
    points = [point for point in range(*plex.getChart()) if section.getDof(point)]
    centres = np.zeros((plex.getChart()[1], 3))
    centres[points] = curved = values[[section.getOffset(point) // 3 for point in points]]
    for depth in range(1, plex.getDimension() + 1):
        stratum = range(*plex.getDepthStratum(depth))
        centres[stratum] = centres[np.array([plex.getCone(point) for point in stratum])].mean(1)
    return Nodes(centres[points], curved)


def curve(mesh: Any, nodes: Nodes) -> Any:
    """The straight `mesh` with quadratic coordinates. It keeps its topology, and so its tags."""
    linear = mesh.coordinates
    # On a periodic mesh this element is discontinuous, with equispaced nodes.
    element = linear.ufl_element().reconstruct(degree=2)
    coordinates = Function(FunctionSpace(mesh, element)).interpolate(linear)
    values = coordinates.dat.data.reshape(-1, mesh.geometric_dimension)
    used = slice(mesh.geometric_dimension)
    _, nearest = KDTree(nodes.straight[:, used]).query(values)
    values[:] = nodes.curved[nearest, used]
    return Mesh(coordinates, comm=mesh.comm)
