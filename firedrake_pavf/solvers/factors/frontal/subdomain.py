"""One factorisation on several ranks.

The *cut* is a set of nodes without which no two ranks are coupled. Each rank eliminates its other
nodes alone. What that leaves on the cut is added up, and is the last front of every rank.
"""

from contextlib import suppress

import numpy as np
from scipy.sparse import csr_matrix

from ....backend.vectors import on_any_rank
from ..blocks import Pattern
from .factors import Factors
from .tree import tree_of

# Entries of the cut's dense front, for each of the pattern. A serial factorisation has about 6.
_WIDEST_CUT = 10


def zero_diagonal_nodes(whole: Pattern, blocks: np.ndarray) -> np.ndarray:
    """A mask of the nodes of all ranks whose block on the diagonal is zero."""
    zero_diagonal = np.ones(whole.nodes[0], dtype=bool)
    zero_diagonal[whole.rows[whole.diagonal]] = ~blocks[whole.diagonal].any(axis=(1, 2))
    return np.concatenate(whole.comm.allgather(zero_diagonal))


def cut_of(whole: Pattern, zero_diagonal: np.ndarray) -> np.ndarray | None:
    """The nodes on the cut between the ranks, in rising order. None if it is too wide to pay."""
    comm = whole.comm
    columns = whole.columns
    crosses = (columns < whole.first) | (columns >= whole.first + whole.nodes[0])
    ends = np.sort([whole.first + whole.rows[crosses], columns[crosses]], axis=0)
    # Either side of the ranks' borders would do. The one that owns the facets there is thinner.
    cut = min((np.unique(np.concatenate(comm.allgather(np.unique(x)))) for x in ends), key=len)
    if zero_diagonal.any():  # Such a node cannot be eliminated before a neighbour on the cut.
        rows = whole.first + whole.rows
        on_cut = np.isin(np.arange(len(zero_diagonal)), cut) & ~zero_diagonal
        waiting = np.append(rows[on_cut[columns]], columns[on_cut[rows]])
        cut = np.union1d(
            cut, np.concatenate(comm.allgather(np.unique(waiting[zero_diagonal[waiting]])))
        )
    return cut if len(cut) ** 2 <= _WIDEST_CUT * comm.allreduce(len(columns)) else None


class Subdomain:
    """The part of a pattern that has this rank's nodes and the cut."""

    def __init__(self, whole: Pattern, cut: np.ndarray, waits: np.ndarray) -> None:
        """See `Tree` for `waits`, which has the nodes of all ranks."""
        self._comm = comm = whole.comm
        if comm.size == 1:
            self._pattern = whole
            self._tree = tree_of(whole, 0, waits)
            self._places = None
            return
        nodes = np.append(np.setdiff1d(whole.first + np.arange(whole.nodes[0]), cut), cut)
        rows = whole.first + whole.rows
        columns = whole.columns
        sent = np.isin(rows, cut)
        self._kept = np.flatnonzero(~sent)
        self._sent = np.flatnonzero(sent)
        local = np.full(whole.nodes[1], -1, dtype=np.intc)
        local[nodes] = np.arange(len(nodes))
        rows = local[self._joined(rows)]
        columns = local[self._joined(columns)]
        (inside,) = np.nonzero(columns >= 0)
        graph = csr_matrix((inside, (rows[inside], columns[inside])), shape=(len(nodes),) * 2)
        self._pattern = Pattern.of_graph(graph)
        self._taken = graph.data
        self._tree = tree_of(self._pattern, len(cut), waits[nodes])
        places = nodes - whole.first
        self._places = np.where((places >= 0) & (places < whole.nodes[0]), places, -1)

    def _joined(self, entries: np.ndarray) -> np.ndarray:
        """The `entries` of this rank's own rows, and then those of the cut from all ranks."""
        return np.concatenate([entries[self._kept], *self._comm.allgather(entries[self._sent])])

    def factorised(self, blocks: np.ndarray, single: bool) -> Factors | None:
        """Factors, from the blocks of this rank's rows. None on all ranks if any fails."""
        if self._comm.size > 1:
            blocks = self._joined(blocks)[self._taken]
        factors = None
        with suppress(np.linalg.LinAlgError, MemoryError):
            factors = Factors(self._tree, self._pattern, blocks, single, self._places)
        if on_any_rank(self._comm, factors is None):
            return None
        assert factors
        return None if on_any_rank(self._comm, not factors.join(blocks, self._comm)) else factors
