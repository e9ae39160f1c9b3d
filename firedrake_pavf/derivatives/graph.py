"""Arrays that know how they depend on others, and sweeps of the chain rule over them.

Each array has a row of this rank's degrees of freedom for each stage or sample. A number is one
row of one entry, the same on all ranks. None stands for zero.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import count
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from ..stepping.state.trace import Origin

Changes = Sequence[np.ndarray | None]
Values = dict["Node", np.ndarray]
Map = Callable[[np.ndarray], np.ndarray]
Item = TypeVar("Item", "Node", Origin)
_NUMBERS = count()


class Node:
    """An array in the graph, by itself a constant. No array that is handed on may be modified."""

    __array_ufunc__ = None  # NumPy then leaves `matrix @ node` to us.

    def __init__(self, value: np.ndarray | None, inputs: Sequence["Node"] = ()) -> None:
        self.known = value
        self.inputs = inputs
        self.number = next(_NUMBERS)

    @property
    def value(self) -> np.ndarray:
        if self.known is None:
            self.known = self.evaluate()
        return self.known

    def evaluate(self) -> np.ndarray:
        raise NotImplementedError

    def tangent(self, changes: Changes) -> np.ndarray | None:
        """The derivative along these changes of the inputs, which are not all None."""
        raise NotImplementedError

    def pullback(self, weight: np.ndarray, wanted: Sequence[bool]) -> Changes:
        """The gradient of weight · value by each input that is wanted."""
        raise NotImplementedError

    def curvature(self, weight: np.ndarray, changes: Changes, wanted: Sequence[bool]) -> Changes:
        """The derivative of `pullback` along these changes of the inputs."""
        return [None] * len(self.inputs)

    def valued(self, value: np.ndarray) -> "Node":
        """A node with this one's derivatives, and a `value` that is known already."""
        return Sum([self], np.atleast_2d(value))

    def __add__(self, other: "Node") -> "Node":
        return Sum([self, other])

    def __sub__(self, other: "Node") -> "Node":
        return self + -1 * other

    def __mul__(self, factor: float | np.ndarray) -> "Node":
        """By a number, or entry by entry."""
        if np.ndim(factor) == 0 and factor == 1:
            return self
        return Linear(self, lambda x: factor * x, lambda y: factor * y)

    __rmul__ = __mul__

    def __truediv__(self, number: float) -> "Node":
        return self * (1 / number)

    def __rmatmul__(self, matrix: np.ndarray) -> "Node":
        """Combines the rows."""
        if matrix.shape == (1, 1):
            return self * matrix.item()
        return Linear(self, matrix.dot, matrix.T.dot)

    def mapped(self, forward: Map, transposed: Map) -> "Node":
        """By a linear map on its only row."""
        return Linear(self, lambda x: forward(x[0])[None], lambda y: transposed(y[0])[None])

    def at(self, places: slice | np.ndarray, size: int) -> "Node":
        """Some entries of each row, of which there are `size`."""
        return Linear(self, lambda x: x[:, places], lambda y: _placed(y, places, size))

    def placed(self, places: slice | np.ndarray, size: int) -> "Node":
        """The reverse, with zeros elsewhere."""
        return Linear(self, lambda x: _placed(x, places, size), lambda y: y[:, places])


def _placed(rows: np.ndarray, places: slice | np.ndarray, size: int) -> np.ndarray:
    result = np.zeros((len(rows), size))
    result[:, places] = rows
    return result


def summed_up(terms: Iterable[np.ndarray | None]) -> np.ndarray | None:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


class Sum(Node):
    def __init__(self, terms: Iterable[Node | None], value: np.ndarray | None = None) -> None:
        super().__init__(value, [term for term in terms if term is not None])

    def evaluate(self) -> np.ndarray:
        return sum((term.value for term in self.inputs[1:]), self.inputs[0].value)

    def tangent(self, changes: Changes) -> np.ndarray | None:
        return summed_up(changes)

    def pullback(self, weight: np.ndarray, wanted: Sequence[bool]) -> Changes:
        return [weight] * len(wanted)


class Linear(Node):
    def __init__(self, source: Node, forward: Map, transposed: Map) -> None:
        super().__init__(None, [source])
        self._forward = forward
        self._transposed = transposed

    def evaluate(self) -> np.ndarray:
        return self._forward(self.inputs[0].value)

    def tangent(self, changes: Changes) -> np.ndarray:
        assert changes[0] is not None
        return self._forward(changes[0])

    def pullback(self, weight: np.ndarray, wanted: Sequence[bool]) -> Changes:
        return [self._transposed(weight)]


class Bilinear(Node):
    """f(a, b). The `gradients` of w · f(a, b) by a and by b take w and the other."""

    def __init__(
        self, a: Node, b: Node, f: Callable[..., np.ndarray], *gradients: Callable[..., np.ndarray]
    ) -> None:
        super().__init__(None, [a, b])
        self._f = f
        self._gradients = gradients

    def evaluate(self) -> np.ndarray:
        return self._f(*(x.value for x in self.inputs))

    def tangent(self, changes: Changes) -> np.ndarray | None:
        (a, b) = self.inputs
        (da, db) = changes
        first = None if da is None else self._f(da, b.value)
        return summed_up([first, None if db is None else self._f(a.value, db)])

    def pullback(self, weight: np.ndarray, wanted: Sequence[bool]) -> Changes:
        return self.curvature(weight, [x.value for x in self.inputs], wanted)

    def curvature(self, weight: np.ndarray, changes: Changes, wanted: Sequence[bool]) -> Changes:
        triples = zip(self._gradients, reversed(changes), wanted, strict=True)
        return [g(weight, x) if needed and x is not None else None for g, x, needed in triples]


def _inner(comm: MPI.Comm) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    return lambda a, b: np.full((1, 1), comm.allreduce(np.vdot(a, b)))


def dot(a: Node, b: Node, comm: MPI.Comm) -> Node:
    return Bilinear(a, b, _inner(comm), np.multiply, np.multiply)


def times(number: Node, rows: Node, comm: MPI.Comm) -> Node:
    return Bilinear(number, rows, np.multiply, _inner(comm), np.multiply)


def reached(results: Iterable[Item], before: Callable[[Item], Iterable[Item]]) -> list[Item]:
    """`results` and all that comes before them, in the order of their numbers."""
    found = set()
    pending = list(results)
    while pending:
        if (item := pending.pop()) not in found:
            found.add(item)
            pending += before(item)
    return sorted(found, key=lambda item: item.number)


class Graph:
    """The nodes between some `results` and the `leaves`, whose own inputs are not looked at."""

    def __init__(self, results: Iterable[Node], leaves: Collection[Node] = ()) -> None:
        nodes = reached(results, lambda node: () if node in leaves else node.inputs)
        self.nodes: list[Node] = [node for node in nodes if node.inputs and node not in leaves]

    def depending_on(self, leaves: Iterable[Node]) -> set[Node]:
        """The `leaves`, and all nodes that depend on them."""
        live = set(leaves)
        for node in self.nodes:
            if not live.isdisjoint(node.inputs):
                live.add(node)
        return live

    def tangents(self, changes: Mapping[Node, np.ndarray]) -> Values:
        found = dict(changes)
        for node in self.nodes:
            given = [found.get(x) for x in node.inputs]
            if any(x is not None for x in given) and (change := node.tangent(given)) is not None:
                found[node] = change
        return found

    def gradients(self, weights: Mapping[Node, np.ndarray], live: set[Node]) -> Values:
        """The gradient of Σ weights · values, by each leaf from which `live` was made."""
        return self.curvatures({}, weights, {}, live)

    def curvatures(
        self,
        weights: Mapping[Node, np.ndarray],
        changes_of_weights: Mapping[Node, np.ndarray],
        tangents: Values,
        live: set[Node],
    ) -> Values:
        """The derivative of `gradients`, as both the weights and the nodes change."""
        first = dict(weights)
        second = dict(changes_of_weights)
        for node in reversed(self.nodes):
            if node not in live:
                continue
            wanted = [x in live for x in node.inputs]
            if node in second:
                _add(second, node, wanted, node.pullback(second.pop(node), wanted))
            if node in first:
                weight = first.pop(node)
                changes = list(map(tangents.get, node.inputs))
                if any(change is not None for change in changes):
                    _add(second, node, wanted, node.curvature(weight, changes, wanted))
                _add(first, node, wanted, node.pullback(weight, wanted))
        return second


def _add(sums: Values, node: Node, wanted: Sequence[bool], terms: Changes) -> None:
    for source, needed, term in zip(node.inputs, wanted, terms, strict=True):
        if needed and term is not None:
            sums[source] = sums[source] + term if source in sums else term
