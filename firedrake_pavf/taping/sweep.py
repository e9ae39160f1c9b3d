"""One pass of the chain rule through a block, between its variables on the tape."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from pyadjoint.block_variable import BlockVariable

from ..backend.vectors import on_any_rank
from ..derivatives.graph import Graph, Node, Values, summed_up
from ..derivatives.levels import Nodes
from ..derivatives.linearisation_point import LinearisationPoint
from ..errors import NotDifferentiable
from .record import BlockTrace
from .variables import add_gradient, like, numbers

_UNLIKE = (
    "The guard of the multistep scheme decided otherwise when the checkpointing schedule took a "
    "step again, so the levels do not fit. Record the run at the present controls, or use AVF()."
)


class Carried(NamedTuple):
    """A tangent or a gradient for each of the `levels_in` a state with this arrangement."""

    arrangement: tuple[int, ...] | None
    rows: Sequence[np.ndarray | None]


class Ends(NamedTuple):
    """The variables between which a block is differentiated. Those it comes from may not vary."""

    given: Sequence[BlockVariable | None]  # u, or the user's levels
    before: BlockVariable | None  # the carrier of the state before
    parameters: dict[BlockVariable, Node]
    result: BlockVariable  # u or H
    after: BlockVariable | None


class Sweep:
    """The graph of a `trace` from `time`, at its linearisation `point`.

    Only the `used` degrees of freedom of the given Functions reach a level.

    Attributes
    ----------
    of_u
        The tangent of the result after `forward`, and the gradient by u after `backward`.
    shares
        After `backward`: each parameter's gradient in this block, and in the later ones.
    """

    def __init__(
        self,
        trace: BlockTrace,
        point: LinearisationPoint,
        ends: Ends,
        used: np.ndarray | bool,
        time: float,
    ) -> None:
        nodes = Nodes(point).of([trace.result, *trace.kept, *trace.given, *trace.carried])
        self._trace = trace
        self._ends = ends
        self._time = time
        self._comm = point.system.comm
        self._result = nodes[trace.result]
        self._kept = [nodes[origin] for origin in trace.kept]
        self._carried = [nodes[origin] for origin in trace.carried]
        self._given = [nodes[origin] for origin in trace.given]
        self._graph = Graph([self._result, *self._kept])
        pairs = zip(self._given, ends.given, strict=True)
        self._leaves = [(node, variable, used) for node, variable in pairs if variable]
        self._leaves += [(node, variable, True) for variable, node in ends.parameters.items()]
        self._found: Values = {}
        self.of_u: np.ndarray | None = None
        self.shares: list[tuple[np.ndarray | None, np.ndarray | None]] = []

    def forward(self) -> None:
        """Find the tangents."""
        before = self._ends.before
        carried = before.tlm_value if before and self._carried else None
        pairs = _fitted(carried, self._carried, self._trace.before)
        changes = {node: rows for node, rows in pairs if node not in self._given}
        for node, variable, used in self._leaves:
            if variable.tlm_value is not None:
                changes[node] = used * numbers(variable.tlm_value)[None]
        self._found = self._graph.tangents(changes)
        self.of_u = self._found.get(self._result)

    def backward(self) -> None:
        """Find the gradients."""
        self._found = self._graph.gradients(self._weights("adj_value"), self._live())
        self.of_u = self._found.get(self._given[0])
        self.shares = [
            (self._found.get(node), None if x.adj_value is None else numbers(x.adj_value))
            for x, node in self._ends.parameters.items()
        ]

    def second_order(self) -> None:
        """Find the actions of the Hessian."""
        self.forward()
        weights = self._weights("adj_value"), self._weights("hessian_value")
        self._found = self._graph.curvatures(*weights, self._found, self._live())

    def hand_on(self) -> None:
        """Give the tangents to the block's outputs."""
        result = self._ends.result
        rows = list(map(self._found.get, self._kept))
        self._require_finite([self.of_u, *rows])
        change = np.zeros_like(self._trace.result.value) if self.of_u is None else self.of_u[0]
        result.add_tlm_output(like(result.output, change))
        if self._ends.after:
            self._ends.after.tlm_value = Carried(self._trace.after, rows)

    def hand_back(self, name: str) -> None:
        """Add what was found to the "adj_value" or "hessian_value" of the block's dependencies."""
        found = self._found
        before = self._ends.before
        self._require_finite(found.values())
        for node, variable, used in self._leaves:
            if node in found:
                add_gradient(variable, name, used * found.pop(node)[0])
        rows = [found.pop(node, None) for node in self._carried]
        if before and any(x is not None for x in rows):
            if known := getattr(before, name):
                rows = list(map(summed_up, zip(known.rows, rows, strict=True)))
            setattr(before, name, Carried(self._trace.before, rows))

    def _weights(self, name: str) -> Values:
        value = getattr(self._ends.result, name)
        weights = {} if value is None else {self._result: numbers(value)[None]}
        carried = getattr(self._ends.after, name, None)
        for node, rows in _fitted(carried, self._kept, self._trace.after):
            weights[node] = weights[node] + rows if node in weights else rows
        return weights

    def _live(self) -> set[Node]:
        carried = self._carried if self._ends.before else []
        return self._graph.depending_on([*carried, *(node for node, _, _ in self._leaves)])

    def _require_finite(self, arrays: Iterable[np.ndarray | None]) -> None:
        if on_any_rank(self._comm, not all(np.isfinite(x).all() for x in arrays if x is not None)):
            raise NotDifferentiable(
                f"The derivative of the step from t = {self._time:.12g} is not finite. Look for a "
                "root, an absolute value or a power in the forms that has no derivative at these "
                "values."
            )


def _fitted(
    carried: Carried | None, nodes: Sequence[Node], expected: tuple[int, ...] | None
) -> list[tuple[Node, np.ndarray]]:
    if carried is None:
        return []
    if carried.arrangement != expected:
        raise NotDifferentiable(_UNLIKE)
    return [(x, rows) for x, rows in zip(nodes, carried.rows, strict=True) if rows is not None]
