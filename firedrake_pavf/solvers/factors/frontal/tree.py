"""The order of elimination, and the groups of nodes that are eliminated together."""

from hashlib import sha256
from weakref import WeakValueDictionary

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from scipy.sparse import csr_matrix

from ..blocks import Pattern, ones_at
from .library import call

ORDERING = "metisnd" if "metis" in petsctools.get_external_packages() else "nd"
_FRONT_COST = 20  # of a front of its own, in entries of a panel, beside one for each of its rows


class Tree:
    """The fronts for one pattern, children before their parents.

    Nodes are numbered in the order of elimination, and `order` has their numbers in the pattern.
    Front f has the pivots from first[f] on, and below them the `rows` from row_starts[f] on. It
    takes the `entries` of the pattern from entry_starts[f] on, at `entry_rows` and `entry_columns`.

    The last nodes of the pattern may be `shared` with other ranks. They make up the last front.
    A node with no pivot of its own `waits` for a share of its other neighbours; the rest have 0.
    """

    def __init__(self, pattern: Pattern, shared: int, waits: np.ndarray) -> None:
        nodes = pattern.nodes[0]
        self.shared = shared
        alone = nodes - shared
        links = np.ones(len(pattern.columns), dtype=bool)
        graph = csr_matrix((links, pattern.columns, pattern.starts), shape=(nodes, nodes))
        graph = graph + graph.T
        order = _postponed(_little_fill(graph), graph, waits)
        order = np.append(order[order < alone], np.arange(alone, nodes))
        parent, below, seen = np.empty((3, nodes), dtype=np.intc)
        call("eliminate", nodes, *_renumbered(graph, order), parent, below, seen)
        tops, front = np.unique(_last_pivots(parent, below, alone), return_inverse=True)
        grouped = np.argsort(front, kind="stable")
        self.order = _ints(order[grouped])
        self.parent = _ints(np.append(front, len(tops))[parent[tops]])
        self.first = _starts(np.bincount(front))
        self.row_starts = _starts(below[tops])
        front = _ints(front[grouped])
        self.rows = np.empty(self.row_starts[-1], dtype=np.intc)
        links_and_fronts = (*_renumbered(graph, self.order), front, self.parent)
        call("list_rows", nodes, *links_and_fronts, self.row_starts.copy(), self.rows, seen)

        place = _ints(np.argsort(self.order))
        rows = place[pattern.rows]
        columns = place[pattern.columns]
        owners = front[np.minimum(rows, columns)]
        self.entry_starts = _starts(np.bincount(owners, minlength=len(tops)))
        self.entries = _ints(np.argsort(owners, kind="stable"))
        self.entry_rows = rows[self.entries]
        self.entry_columns = columns[self.entries]


_trees: WeakValueDictionary[tuple[bytes, int], Tree] = WeakValueDictionary()


def tree_of(pattern: Pattern, shared: int = 0, waits: np.ndarray | None = None) -> Tree:
    """The elimination tree of a pattern. Equal patterns share one while it is in use."""
    waits = np.zeros(pattern.nodes[0]) if waits is None else waits
    key = b"".join(sha256(x).digest() for x in (pattern.starts, pattern.columns, waits)), shared
    tree = _trees[key] = _trees.get(key) or Tree(pattern, shared, waits)
    return tree


def _postponed(order: np.ndarray, graph: csr_matrix, waits: np.ndarray) -> np.ndarray:
    zero_diagonal = waits > 0
    if not zero_diagonal.any():
        return order
    others = order[~zero_diagonal[order]]
    neighbours = graph[zero_diagonal][:, others]
    place = np.argsort(order).astype(float)
    neighbours.sort_indices()
    counts = np.ceil(waits[zero_diagonal] * np.diff(neighbours.indptr)).astype(int)
    places = np.append(place[others][neighbours.indices], len(order))
    awaited = places[np.where(counts > 0, neighbours.indptr[:-1] + counts - 1, -1)]
    place[zero_diagonal] = np.maximum(place[zero_diagonal], awaited + 0.5)
    return np.argsort(place, kind="stable")


def _little_fill(graph: csr_matrix) -> np.ndarray:
    matrix = ones_at(graph)
    matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, True)
    order = matrix.getOrdering(ORDERING)[0].indices.copy()
    matrix.destroy()
    return order


def _renumbered(graph: csr_matrix, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    moved = graph[order]
    return _ints(moved.indptr), _ints(np.argsort(order))[moved.indices]


def _last_pivots(parent: np.ndarray, below: np.ndarray, alone: int) -> np.ndarray:
    """The last pivot of each node's front, which joins its parent if the added zeros cost less."""
    parents = parent.tolist()
    rows = below.tolist()
    nodes = len(parent)
    pivots = [1] * nodes
    last = [*range(alone), *[nodes - 1] * (nodes - alone)]
    for node, above in enumerate(parents):
        if above < alone:
            zeros = pivots[node] * (pivots[above] + rows[above] - rows[node])
            if zeros <= _FRONT_COST + rows[node]:
                pivots[above] += pivots[node]
                last[node] = above
    for node in reversed(range(nodes)):
        last[node] = last[last[node]]
    return _ints(np.array(last))


def _ints(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.intc)


def _starts(counts: np.ndarray) -> np.ndarray:
    return _ints(np.append(0, np.cumsum(counts)))
