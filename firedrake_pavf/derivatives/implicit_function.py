"""The solution of an equation, differentiated by the implicit function theorem."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from firedrake import ConvergenceError

from .graph import Changes, Graph, Map, Node, Values, reached, summed_up

# Takes a matrix as its action, a load, and whether that matrix is the transposed Jacobian.
Solve = Callable[[Map, np.ndarray, bool], np.ndarray | None]


class ImplicitFunction(Node):
    """The z at which `residual_at(z)` is zero, in the entries that `solve` counts as unknown.

    Unless the `guess` is that z, the equation must be linear in what it lacks.
    """

    def __init__(
        self,
        guess: np.ndarray,
        residual_at: Callable[[Node], Node],
        solve: Solve,
        is_solved: bool = True,
    ) -> None:
        self._unknown = Node(guess)
        self._solve = solve
        self._residual = residual_at(self._unknown)
        self._inner = Graph([self._residual], _older(self._residual, self._unknown))
        self._own = self._inner.depending_on([self._unknown])
        read = (x for node in self._inner.nodes if node in self._own for x in node.inputs)
        inputs = list(dict.fromkeys(x for x in read if x not in self._own))
        self._inner = Graph([self._residual], {self._unknown, *inputs})
        self._last: tuple[np.ndarray, np.ndarray | None] | None = None  # a weight, and its λ
        if not is_solved and (update := self._solved(self._residual.value, False)) is not None:
            self._unknown.known = guess + update
            for node in self._inner.nodes:
                node.known = None
        super().__init__(self._unknown.value, inputs)

    def _action(self, transposed: bool, z: np.ndarray) -> np.ndarray:
        if transposed:
            return self._inner.gradients({self._residual: z}, self._own)[self._unknown]
        return self._inner.tangents({self._unknown: z})[self._residual]

    def _solved(self, load: np.ndarray | None, transposed: bool) -> np.ndarray | None:
        if load is None:
            return None
        return self._solve(partial(self._action, transposed), load, transposed)

    def _multipliers(self, weight: np.ndarray) -> np.ndarray | None:
        if self._last is None or self._last[0] is not weight:
            self._last = weight, self._solved(weight, True)
        return self._last[1]

    def _by_input(self, changes: Changes) -> Values:
        return {x: dx for x, dx in zip(self.inputs, changes, strict=True) if dx is not None}

    def _live(self, wanted: Sequence[bool], *more: Node) -> set[Node]:
        chosen = (x for x, needed in zip(self.inputs, wanted, strict=True) if needed)
        return self._inner.depending_on([*chosen, *more])

    def tangent(self, changes: Changes) -> np.ndarray | None:
        load = self._inner.tangents(self._by_input(changes)).get(self._residual)
        return self._solved(load, False)

    def pullback(self, weight: np.ndarray, wanted: Sequence[bool]) -> Changes:
        return self._through(self._multipliers(weight), wanted, {})

    def _through(self, weight: np.ndarray | None, wanted: Sequence[bool], more: Values) -> Changes:
        found = {}
        if weight is not None:
            found = self._inner.gradients({self._residual: weight}, self._live(wanted))
        return [summed_up([found.get(x), more.get(x)]) for x in self.inputs]

    def curvature(self, weight: np.ndarray, changes: Changes, wanted: Sequence[bool]) -> Changes:
        if (multipliers := self._multipliers(weight)) is None:
            return [None] * len(wanted)
        seeds = self._by_input(changes)
        if (change := self.tangent(changes)) is not None:
            seeds[self._unknown] = change
        tangents = self._inner.tangents(seeds)
        live = self._live(wanted, self._unknown)
        found = self._inner.curvatures({self._residual: multipliers}, {}, tangents, live)
        return self._through(self._solved(found.get(self._unknown), True), wanted, found)


def _older(result: Node, unknown: Node) -> set[Node]:
    """The nodes nearest to `result` that were made before `unknown`, and cannot depend on it."""
    nodes = reached([result], lambda node: node.inputs if node.number > unknown.number else ())
    return {node for node in nodes if node.number < unknown.number}


def solve_for_a_number(action: Map, load: np.ndarray, transposed: bool) -> np.ndarray:
    if not (slope := action(np.ones((1, 1)))).item():
        raise ConvergenceError("the energy does not change along the direction of a projection")
    return -load / slope
