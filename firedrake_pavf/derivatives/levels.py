"""From the origins in a journal to nodes."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..stepping.explicit.step import Leapt
from ..stepping.invariants.invariant import Measured
from ..stepping.manifold.links import Linked, Tangent
from ..stepping.manifold.manifold import Manifold
from ..stepping.state import journal
from ..stepping.state.journal import Origin
from . import constraints, instant
from .data import Data
from .explicit import Leapfrog
from .graph import Node, Sum, dot, reached, times
from .implicit import Outcome, stepped
from .root import Root, solve_for_a_number
from .site import Site


def _needed_for(origin: Origin) -> Sequence[Origin]:
    how = origin.how
    return [how.error] if isinstance(how, journal.Tuned) and how.error else origin.sources


class Nodes:
    """Those that have been made so far."""

    def __init__(self, site_of: Callable[[Manifold], Site]) -> None:
        self._site_of = site_of
        self._nodes: dict[Origin, Node] = {}
        self._outcomes: dict[Origin, Outcome] = {}
        self._impulses: dict[Origin, Node | None] = {}

    def of(self, results: Iterable[Origin]) -> dict[Origin, Node]:
        """For those, and for all that they come from."""
        known = self._nodes
        for origin in reached(results, lambda x: () if x in known else _needed_for(x)):
            if origin in known:
                continue
            if isinstance(origin.owner, Manifold):
                known[origin] = self._made(self._site_of(origin.owner), origin).valued(origin.value)
            else:
                known[origin] = Node(origin.value[None])
        return known

    def _made(self, site: Site, origin: Origin) -> Node:
        how = origin.how
        sources = [self._nodes[source] for source in origin.sources]
        match how, sources:
            case journal.Combined(weights), _:
                return Sum(weight * x for weight, x in zip(weights, sources, strict=True))
            case journal.Imposed(time), [level]:
                return Data.of(site).imposed(site, level, time)
            case journal.Responded(time), [level, imposed]:
                return instant.responded(site, level, imposed, time)
            case journal.Pushed(), _:
                return Sum([self._impulses[origin.sources[0]]])
            case journal.Solved(time), [level]:
                return instant.solved(site, level, time, origin.value)
            case Measured(), levels:
                return instant.measured(site, levels, how)
            case journal.Stepped(), levels:
                return self._outcomes.setdefault(origin, stepped(site, how, levels)).level
            case Leapt(), [level]:
                return self._outcomes.setdefault(
                    origin, Leapfrog(site, how)(level, origin.value)
                ).level
            case journal.Balanced(), _:
                return Sum([self._outcome(origin.sources[0]).target])
            case journal.Ascent(), [increment, _]:
                return _ascent(site, how, increment, self._outcome(origin.sources[1]))
            case journal.Tuned(), _:
                return self._tuned(origin)
            case journal.Shifted(), [level, amount, direction]:
                return level + times(amount, direction, site.system.comm)
            case journal.Shown(time, duration), [level, *impulses]:
                forces = [impulse / duration for impulse in impulses]
                return Sum([constraints.with_multipliers(site, level, time), *forces])
            case journal.Projected(rounds=0), [level] if origin.sources[0] in self._impulses:
                return level
            case journal.Projected(), [level]:
                level, self._impulses[origin] = constraints.projected(site, level, how)
                return level
            case journal.Kick(time), [level, _]:
                return constraints.kick(site, level, Sum([self._impulses[origin.sources[1]]]), time)
            case Linked(), [level, before]:
                return constraints.linked(site, level, before, how)
            case Tangent(), [level, direction]:
                return constraints.tangent(site, level, direction, how)
        raise TypeError(f"A journal holds {type(how).__name__}, which has no derivative.")

    def _outcome(self, origin: Origin) -> Outcome:
        """Of the step that a level comes from."""
        while origin not in self._outcomes:
            origin = origin.sources[0]
        return self._outcomes[origin]

    def _tuned(self, origin: Origin) -> Node:
        assert isinstance(origin.how, journal.Tuned)
        if (error := origin.how.error) is None:
            return Node(origin.value[None])

        def error_at(number: Node) -> Node:
            trial = Nodes(self._site_of)
            trial._nodes = self._nodes | {origin: number}
            trial._outcomes = dict(self._outcomes)
            trial._impulses = dict(self._impulses)
            return trial.of([error])[error]

        return Root(origin.value[None], error_at, solve_for_a_number)


def _ascent(site: Site, how: journal.Ascent, increment: Node, outcome: Outcome) -> Node:
    system = site.system
    terms = []
    direction = outcome.gradient(increment) * system.stepped
    for part in how.parts:
        mask = np.zeros(site.size)
        mask[part] = 1
        square = dot(increment, increment * mask, system.comm)
        terms.append(times(square, direction * mask, system.comm))
    without = system.linear_invariants.removed_from
    return Sum(terms).mapped(without, without.transposed) / how.slope
