"""Finding flat and overlapping cells, which a wrong node or coordinate leaves behind."""

import numpy as np
from scipy.sparse import csr_array

from .. import roundoff
from .connectivity import copies, facets_of
from .gmsh_format import Elements
from .refusals import Refusal
from .shapes import Shape

# A smaller sine or ratio of lengths is round-off, since short edges are differences of long
# vectors.
_FLAT = roundoff.SOLVE


def count_coordinates(points: np.ndarray, cells: Elements, is_meant_flat: bool) -> int:
    """How many of x, y and z the cells need. If the mesh `is_meant_flat`, noise does not count."""
    extents = np.ptp(_scaled(points, cells)[_used(points, cells)], axis=0)
    noise = roundoff.SINGLE if is_meant_flat else _FLAT  # as a CAD kernel may leave
    varying = np.flatnonzero(extents > noise * extents.max())
    return max(cells.shape.dimension, 1 + int(varying.max(initial=0)))


@np.errstate(all="ignore")  # A damaged coordinate can have any size.
def require_valid_cells(points: np.ndarray, cells: Elements) -> None:
    """Refuse cells that are flat or overlap their neighbours."""
    points = _scaled(points, cells)
    corners = range(len(cells.shape.vertices))
    # A corner of one of Gmsh's quadrilaterals or hexahedra may be straight or point inwards, so
    # only the sum over the corners counts.
    measures = [_volumes(_edges(points, cells, corner)) for corner in corners]
    volumes, bounds = (np.column_stack(columns) for columns in zip(*measures, strict=True))
    has_sides = points.shape[1] == cells.shape.dimension
    volumes *= _handedness(cells.shape) if has_sides else 1
    _refuse(cells.numbers[abs(volumes.sum(axis=1)) <= _FLAT * bounds.sum(axis=1)], "is flat")
    signs = np.sign(volumes.sum(axis=1))
    if has_sides:
        if cells.nodes.shape[1] > len(corners):
            signs = _curved_signs(points, cells, signs)
        _refuse(cells.numbers[_is_folded(cells, signs)], "is inside out, or overlaps a neighbour")
    sharing = copies(np.sort(facets_of(cells))).reshape(len(signs), -1)
    is_convex = volumes * signs[:, None] > _FLAT * bounds
    _require_room_at_the_boundary(points, cells, sharing == 1, is_convex)
    if not has_sides and cells.shape.dimension == 2:
        _refuse(cells.numbers[_is_stuck_on(cells, sharing)], "sticks out of the surface")


def _is_stuck_on(cells: Elements, sharing: np.ndarray) -> np.ndarray:
    """Whether each cell alone reaches a node where the surface is closed without it.

    Surfaces may branch, so that `sharing` counts more than two cells at an edge, but along a line.
    """
    edges = cells.corners[:, cells.shape.edges]
    size = cells.corners.max() + 1
    is_free = sharing == 1
    branches = np.unique(np.sort(edges[sharing > 2]), axis=0)
    is_lone = np.bincount(branches.ravel(), minlength=size)[edges].max(axis=2) == 1
    is_loose = is_free | ((sharing > 2) & is_lone)
    # Edges i - 1 and i meet at corner i.
    own = is_free.astype(int) + np.roll(is_free, 1, axis=1)
    has_all = own == np.bincount(edges[is_free].ravel(), minlength=size)[cells.corners]
    has_others = np.bincount(cells.corners.ravel())[cells.corners] > 1
    is_tip = is_loose & np.roll(is_loose, 1, axis=1) & has_all & has_others
    return is_tip.any(axis=1)


def _is_folded(cells: Elements, signs: np.ndarray) -> np.ndarray:
    """Whether each cell lies on the same side of a facet as another, given how each is oriented."""
    facets = facets_of(cells)
    side = _runs_upwards(facets) == np.repeat(signs > 0, len(cells.shape.facets))
    return copies(np.column_stack([np.sort(facets), side])).reshape(len(signs), -1).max(axis=1) > 1


def _curved_signs(points: np.ndarray, cells: Elements, straight: np.ndarray) -> np.ndarray:
    """The orientation of second-order cells, given that of their `straight` versions.

    Gmsh bends the edges of sound straight cells, even if that turns a thin cell over, and users
    accept this. If it optimises the curved cells, their straight versions may turn over instead.
    """
    volumes = np.zeros(len(straight))
    strays = np.zeros(len(straight), bool)
    for corner, handedness in enumerate(_handedness(cells.shape)):
        edges = _edges(points, cells, corner)
        bulges = _halves(points, cells, corner) - edges / 2
        volumes += handedness * np.linalg.det(edges + 4 * bulges)
        strays |= (np.linalg.norm(bulges, axis=2) > np.linalg.norm(edges, axis=2)).any(axis=1)
    curved = np.sign(volumes)
    _refuse(cells.numbers[strays & (curved != straight)], "has a node far from its edge")
    return curved if _is_folded(cells, straight).any() else straight


def _require_room_at_the_boundary(
    points: np.ndarray, cells: Elements, is_free: np.ndarray, is_convex: np.ndarray
) -> None:
    """A cell with a wrong node has facets with no neighbour, and reaches into other cells there."""
    touches = [
        [corner in facet for corner in range(is_convex.shape[1])] for facet in cells.shape.facets
    ]
    is_probe = (is_free @ np.array(touches)) & is_convex
    cell, corner = np.nonzero(np.isin(cells.corners, cells.corners[is_probe]) & is_convex)
    nodes = cells.corners[cell, corner]
    probes = np.flatnonzero(is_probe[cell, corner])
    ends = cells.corners[cell[:, None], _neighbours(cells.shape)[corner]]
    edges = points[ends] - points[nodes, None]
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    at_node = csr_array(
        (np.ones(len(nodes)), (np.arange(len(nodes)), nodes)), (len(nodes), len(points))
    )
    probe, other = (at_node[probes] @ at_node.T).nonzero()
    probe = probes[probe]
    # The line that halves one corner, as a combination of the edges of another.
    lines = edges.sum(axis=1)[probe]
    weights = np.einsum("pi,pij->pj", lines, np.linalg.pinv(edges)[other])
    aside = abs(np.einsum("pj,pji->pi", weights, edges[other]) - lines).max(axis=1)
    is_inside = np.maximum(aside, -weights.min(axis=1)) <= _FLAT * weights.max(axis=1)
    _refuse(cells.numbers[cell[probe[is_inside & (probe != other)]]], "overlaps another")


def _refuse(numbers: np.ndarray, fault: str) -> None:
    if numbers.size:
        raise Refusal(
            f"is damaged or tangled: element {numbers[0]} {fault}. Generate the mesh again, and "
            "refine or optimise it there if that does not help."
        )


def _used(points: np.ndarray, cells: Elements) -> np.ndarray:
    return np.bincount(cells.nodes.ravel(), minlength=len(points)) > 0


def _scaled(points: np.ndarray, cells: Elements) -> np.ndarray:
    """The nodes of the cells in units that make products safe from overflow. Others become 0."""
    points = np.where(_used(points, cells)[:, None], points, 0)
    return np.ldexp(points, -np.frexp(abs(points).max())[1])


def _neighbours(shape: Shape) -> np.ndarray:
    """For each corner, the other ends of its edges."""
    corners = range(len(shape.vertices))
    return np.array([[sum(edge) - c for edge in shape.edges if c in edge] for c in corners])


def _handedness(shape: Shape) -> np.ndarray:
    """The determinant of the edges at each corner of the reference cell, which is 1 or -1."""
    vertices = np.array(shape.vertices)
    return np.linalg.det(vertices[_neighbours(shape)] - vertices[:, None])


def _edges(points: np.ndarray, cells: Elements, corner: int) -> np.ndarray:
    """The straight edges that leave one corner of each cell."""
    ends = cells.nodes[:, _neighbours(cells.shape)[corner]]
    return points[ends] - points[cells.nodes[:, corner], None]


def _halves(points: np.ndarray, cells: Elements, corner: int) -> np.ndarray:
    """As `_edges`, but only as far as the second-order node of each."""
    edges = enumerate(cells.shape.edges, start=len(cells.shape.vertices))
    middles = cells.nodes[:, [node for node, edge in edges if corner in edge]]
    return points[middles] - points[cells.nodes[:, corner], None]


def _volumes(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The volume that each set of edges spans, with a sign if it has one, and at right angles."""
    bounds = np.linalg.norm(edges, axis=2).prod(axis=1)
    if edges.shape[1] == edges.shape[2]:
        return np.linalg.det(edges), bounds
    if edges.shape[1] == 2:
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1), bounds
    return bounds, bounds


def _runs_upwards(facets: np.ndarray) -> np.ndarray:
    """A property of a facet's list of corners that flips when it is seen from the other side."""
    rows = np.arange(len(facets))
    size = facets.shape[1]
    if size == 1:
        return rows % 2 == 1  # the far end of an interval
    least = facets.argmin(axis=1)
    if size == 2:
        return least == 0
    return facets[rows, (least + 1) % size] < facets[rows, least - 1]
