"""Second-order geometry, which Firedrake does not take from a PETSc mesh by itself."""

from typing import NamedTuple

import numpy as np
from firedrake import Function, FunctionSpace, Mesh
from firedrake.mesh import MeshGeometry
from scipy.spatial import KDTree

from .connectivity import classes
from .gmsh_format import Elements
from .refusals import damaged
from .shapes import Corners


class Nodes(NamedTuple):
    """Where each node would lie if the cells were straight, and where it does lie."""

    straight: np.ndarray
    curved: np.ndarray


def second_order_nodes(points: np.ndarray, cells: Elements) -> Nodes | None:
    """The nodes on the vertices, edges, faces and cells, or None if the cells are straight."""
    count = len(cells.shape.vertices)
    if cells.nodes.shape[1] == count:
        return None
    parents = [(corner,) for corner in range(count)] + list(cells.shape.middles)
    _require_one_node_a_place(points, cells, parents)
    straight = np.stack([points[cells.nodes[:, list(p)]].mean(axis=1) for p in parents], axis=1)
    given = cells.nodes.shape[1]
    bulges = points[cells.nodes] - straight[:, :given]
    # Incomplete elements have nodes only on their edges, which their faces and centres follow.
    missing = []
    for index, corners in enumerate(parents[given:], given):
        edges = [count + i for i, edge in enumerate(cells.shape.edges) if set(edge) <= set(corners)]
        missing.append(straight[:, index] + 2 / len(corners) * bulges[:, edges].sum(axis=1))
    curved = np.concatenate([points[cells.nodes], *(m[:, None] for m in missing)], axis=1)
    _, once = classes(straight.reshape(-1, 3))
    return Nodes(straight.reshape(-1, 3)[once], curved.reshape(-1, 3)[once])


def _require_one_node_a_place(points: np.ndarray, cells: Elements, parents: list[Corners]) -> None:
    """Neighbours must agree on the middle of an edge or face, and no node can be two middles."""
    parents = parents[: cells.nodes.shape[1]]
    nodes: list[np.ndarray] = []
    places = []
    for size in sorted(set(map(len, parents))):
        columns = [index for index, corners in enumerate(parents) if len(corners) == size]
        corners = cells.nodes[:, [parents[index] for index in columns]].reshape(-1, size)
        labels, firsts = classes(np.sort(corners))
        places.append(sum(map(len, nodes)) + firsts[labels])
        nodes.append(cells.nodes[:, columns].ravel())
    node = np.concatenate(nodes)
    place = np.concatenate(places)
    place_of_node = np.zeros(len(points), int)
    place_of_node[node] = place
    is_wrong = (place_of_node[node] != place) | (points[node] != points[node[place]]).any(axis=1)
    if is_wrong.any():
        number = cells.numbers[(cells.nodes == node[is_wrong][0]).any(axis=1)][0]
        raise damaged(f"element {number} and another disagree on a second-order node")


def curve(mesh: MeshGeometry, nodes: Nodes) -> MeshGeometry:
    """The straight `mesh` with quadratic coordinates. It keeps its topology, and so its tags."""
    linear = mesh.coordinates
    # On a periodic mesh this element is discontinuous, with equispaced nodes.
    element = linear.ufl_element().reconstruct(degree=2)
    coordinates = Function(FunctionSpace(mesh, element)).interpolate(linear)
    values = coordinates.dat.data.reshape(-1, mesh.geometric_dimension)
    used = slice(mesh.geometric_dimension)
    # Firedrake's kernels may have made the processor flush tiny numbers to zero. A balanced tree
    # then recurses for ever on nodes with a coordinate of 0, and Python crashes.
    _, nearest = KDTree(nodes.straight[:, used], balanced_tree=False).query(values)
    values[:] = nodes.curved[nearest, used]
    return Mesh(coordinates, comm=mesh.comm)
