"""Which cells a file has, and whether its other elements and its periodic links fit them."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .gmsh_format import NO_GROUP, Contents, Elements
from .refusals import Refusal, damaged


def classes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A label for each row, which equal rows share, and the first row with each label."""
    order = np.lexsort(rows.T)  # several times faster than np.unique
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    labels = np.empty_like(order)
    labels[order] = np.cumsum(is_new) - 1
    return labels, order[is_new]


def copies(rows: np.ndarray) -> np.ndarray:
    """For each row, the number of rows that are equal to it."""
    labels, _ = classes(rows)
    return np.bincount(labels)[labels]


def facets_of(cells: Elements) -> np.ndarray:
    """The corners of each facet of each cell, a facet a row."""
    return cells.corners[:, cells.shape.facets].reshape(-1, len(cells.shape.facets[0]))


def distinct(elements: Elements) -> tuple[Elements, np.ndarray]:
    """Each element once, in the order of the file, and the place of each row among those."""
    corners = np.sort(elements.corners)
    collapsed = elements.numbers[_has_repeats(corners)]
    if collapsed.size:
        raise damaged(f"element {collapsed[0]} names a node twice")
    labels, firsts = classes(corners)
    if len(firsts) < len(labels):
        _require_whole_repeats(elements, labels)
    kept = np.sort(firsts)
    return elements.only(kept), np.searchsorted(kept, firsts[labels])


def _require_whole_repeats(elements: Elements, labels: np.ndarray) -> None:
    """A group may list an entity twice. A single element twice has taken the place of another."""
    parts, first_of_part = classes(np.column_stack([elements.entities, elements.groups]))
    counts = copies(np.column_stack([parts, labels]))
    fewest = counts[first_of_part]
    np.minimum.at(fewest, parts, counts)
    repeated = elements.numbers[counts > fewest[parts]]
    if repeated.size:
        raise damaged(f"element {repeated[0]} has the same nodes as another")


def tagged_parts(elements: Elements, cells: Elements) -> Elements:
    """The `elements` of lower dimension than the cells that tag a facet, edge or vertex."""
    tagged = elements.only(elements.groups != NO_GROUP)
    if tagged.shape.dimension == 0:
        # Gmsh also saves points in no cell, such as the centres of arcs.
        return tagged.only(np.isin(tagged.corners[:, 0], cells.corners))
    distinct(tagged)
    is_facet = tagged.shape.dimension == cells.shape.dimension - 1
    parts = facets_of(cells) if is_facet else cells.corners[:, cells.shape.edges].reshape(-1, 2)
    fits = np.zeros(len(tagged.numbers), bool)
    if parts.shape[1] == tagged.corners.shape[1]:
        parts = parts[np.isin(parts, tagged.corners).all(axis=1)]
        labels, firsts = classes(np.sort(np.concatenate([parts, tagged.corners])))
        fits = firsts[labels[len(parts) :]] < len(parts)
    if not fits.all():
        raise Refusal(
            f"is damaged, or tags what lies outside its cells: element {tagged.numbers[~fits][0]} "
            f"is no {'facet' if is_facet else 'edge'} of any. Generate the mesh again, with a "
            "physical group for all cells."
        )
    return tagged


def periodic_pairs(contents: Contents, cells: Elements) -> np.ndarray:
    """Pairs of a vertex and the one that stands for it, once periodic facets are joined."""
    pairs = contents.periodic
    size = len(contents.points)
    if not pairs.size:
        return pairs
    graph = coo_array((np.ones(len(pairs)), pairs.T.astype(np.int32)), shape=(size, size))
    _, families = connected_components(graph, directed=False)
    nodes = np.arange(size)
    is_vertex = np.isin(nodes, cells.corners)
    is_copy = np.isin(nodes, pairs[:, 0])
    # Each family is represented by a vertex that is no copy, if it has one.
    order = np.lexsort([is_copy, ~is_vertex])
    originals = order[np.unique(families[order], return_index=True)[1]][families]

    facets = facets_of(cells)
    after = classes(np.sort(originals[facets]))[0]
    sharing = np.bincount(after)[after]
    is_joined = sharing > copies(np.sort(facets))
    # On the axis of a sector too few cells meet to keep their facets apart, however fine they are.
    on_axis = np.isin(cells.corners, pairs[pairs[:, 0] == pairs[:, 1]]).any(axis=1)
    is_excused = np.isin(after, after[np.repeat(on_axis, len(cells.shape.facets))])
    is_crowded = is_joined & (sharing > 2) & ~is_excused
    if is_crowded.any() or _has_repeats(np.sort(originals[cells.corners])).any():
        raise Refusal(
            "is damaged or too coarse: $Periodic folds cells onto themselves or each other. "
            "Generate it again, with at least three cells across each period."
        )
    is_linked = is_vertex & (np.bincount(families)[families] > 1)
    loose = contents.node_numbers[is_linked & ~np.isin(nodes, facets[is_joined])]
    if loose.size:
        raise damaged(f"$Periodic joins node {loose[0]} to another, but none of its facets")
    return np.column_stack([nodes, originals])[is_vertex & (originals != nodes)]


def _has_repeats(sorted_rows: np.ndarray) -> np.ndarray:
    return (sorted_rows[:, 1:] == sorted_rows[:, :-1]).any(axis=1)
