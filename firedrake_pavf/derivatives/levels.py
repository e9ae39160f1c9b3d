"""From the origins in a trace to nodes."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..stepping.equation.evaluator import Evaluated
from ..stepping.explicit.step import Leapt
from ..stepping.manifold.holonomic import Undone
from ..stepping.manifold.manifold import Manifold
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

    def __init__(self, linearisation_of: Callable[[Manifold], LinearisationPoint]) -> None:
        self._linearisation_of = linearisation_of
        self._nodes: dict[Origin, Node] = {}
        self._outcomes: dict[Origin, Outcome] = {}

    def of(self, results: Iterable[Origin]) -> dict[Origin, Node]:
        """The nodes of the `results`, and of all that they come from."""
        known = self._nodes
        for origin in reached(results, lambda x: () if x in known else _needed_for(x)):
            if origin in known:
                continue
            if isinstance(origin.owner, Manifold):
                known[origin] = self._made(self._linearisation_of(origin.owner), origin).valued(
                    origin.value
                )
            else:
                known[origin] = Node(origin.value[None])
        return known

    def _made(self, point: LinearisationPoint, origin: Origin) -> Node:
        how = origin.how
        sources = [self._nodes[source] for source in origin.sources]
        match how, sources:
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
            case trace.Solved(time), [level]:
                return instant.solved(point, level, time, origin.value)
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
            case trace.Tuned(), _:
                return self._tuned(origin)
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

    def _tuned(self, origin: Origin) -> Node:
        assert isinstance(origin.how, trace.Tuned)
        if (error := origin.how.error) is None:
            return Node(origin.value[None])

        def error_at(number: Node) -> Node:
            trial = Nodes(self._linearisation_of)
            trial._nodes = self._nodes | {origin: number}
            trial._outcomes = dict(self._outcomes)
            return trial.of([error])[error]

        return ImplicitFunction(origin.value[None], error_at, solve_for_a_number)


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
