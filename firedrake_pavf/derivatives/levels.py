"""From the origins in a trace to nodes."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from ..stepping.equation.evaluator import Evaluated
from ..stepping.explicit.step import Leapt
from ..stepping.manifold.holonomic import Undone
from ..stepping.state import trace
from ..stepping.state.trace import Origin
from . import constraints, instant
from .data import Data
from .explicit import leapt
from .graph import Node, Sum, dot, reached, times
from .implicit import Outcome, stepped
from .implicit_function import ImplicitFunction, solve_for_a_number
from .linearisation_point import LinearisationPoint


def _needed_for(origin: Origin) -> Sequence[Origin]:
    how = origin.how
    return [how.error] if isinstance(how, trace.Tuned) and how.error else origin.sources


class Nodes:
    """Makes the node of each origin in a trace, once."""

    def __init__(self, point: LinearisationPoint) -> None:
        self._point = point
        self._nodes: dict[Origin, Node] = {}
        self._outcomes: dict[Origin, Outcome] = {}

    def of(self, results: Iterable[Origin]) -> dict[Origin, Node]:
        """The nodes of the `results`, and of all that they come from."""
        known = self._nodes
        for origin in reached(results, lambda x: () if x in known else _needed_for(x)):
            if origin not in known:
                node = self._made(origin)
                known[origin] = node.valued(origin.value) if origin.how is not None else node
        return known

    def _made(self, origin: Origin) -> Node:
        point = self._point
        how = origin.how
        sources = [self._nodes[source] for source in origin.sources]
        match how, sources:
            case None | trace.Tuned(error=None), _:
                return Node(origin.value[None])
            case trace.Tuned(error=Origin() as error), _:
                return ImplicitFunction(
                    origin.value[None], partial(self._error, error, origin), solve_for_a_number
                )
            case trace.Combined(weights), _:
                return Sum(weight * x for weight, x in zip(weights, sources, strict=True))
            case trace.Imposed(time), [level]:
                return Data.of(point).imposed(point, level, time)
            case Evaluated(evaluator, settings), _:
                return instant.evaluated(point, evaluator, settings, *sources)
            case trace.OverTheMass(time), [level, load]:
                return instant.over_the_mass(point, level, load, time)
            case trace.Moved(time), _:
                return constraints.motion(point, time, 0, *sources)
            case Undone(), _:
                return constraints.undone(point, how, *sources)
            case trace.Solved(), [level]:
                return instant.solved(point, level, how, origin.value)
            case trace.Stepped(), levels:
                return self._outcomes.setdefault(origin, stepped(point, how, levels)).level
            case Leapt(), [level]:
                return self._outcomes.setdefault(
                    origin, leapt(point, how, level, origin.value)
                ).level
            case trace.Balanced(), _:
                return Sum([self._outcome(origin.sources[0]).target])
            case trace.Ascent(), [increment, _]:
                return _ascent(point, how, increment, self._outcome(origin.sources[1]))
            case trace.Shifted(), [level, amount, direction]:
                return level + times(amount, direction, point.system.comm)
            case trace.Shown(time, duration), [level, *impulses]:
                rates = constraints.motion(point, time, 1, level)
                forces = [impulse / duration for impulse in impulses]
                return Sum([level, rates * point.system.multipliers.dofs, *forces])
        raise TypeError(f"A trace holds {type(how).__name__}, which has no derivative.")

    def _outcome(self, origin: Origin) -> Outcome:
        """The outcome of the step that a level comes from."""
        while origin not in self._outcomes:
            origin = origin.sources[0]
        return self._outcomes[origin]

    def _error(self, error: Origin, tuned: Origin, number: Node) -> Node:
        """The node of an `error`, with this `number` in place of one that was `tuned`."""
        trial = Nodes(self._point)
        trial._nodes = self._nodes | {tuned: number}
        trial._outcomes = dict(self._outcomes)
        return trial.of([error])[error]


def _ascent(
    point: LinearisationPoint, how: trace.Ascent, increment: Node, outcome: Outcome
) -> Node:
    system = point.system
    terms = []
    direction = outcome.gradient(increment) * system.stepped
    for part in how.parts:
        mask = np.zeros(point.size)
        mask[part] = 1
        square = dot(increment, increment * mask, system.comm)
        terms.append(times(square, direction * mask, system.comm))
    without = system.properties.linear_invariants.removed_from
    return Sum(terms).mapped(without, without.transposed) / how.slope
