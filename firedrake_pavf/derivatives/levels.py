"""From the origins in a journal to nodes."""

from collections.abc import Callable, Iterable, Sequence

from ..stepping.equation.clocked_system import ClockedSystem
from ..stepping.journal import (
    Combined,
    Imposed,
    Leapt,
    Measured,
    Origin,
    Projected,
    Shown,
    Solved,
    Stepped,
)
from . import instant
from .data import Data
from .explicit import Leapfrog
from .graph import Node, Sum, reached
from .implicit import stepped
from .site import Site


def nodes_for(
    results: Iterable[Origin], site_of: Callable[[ClockedSystem], Site]
) -> dict[Origin, Node]:
    """For those, and for all that they come from."""
    nodes: dict[Origin, Node] = {}
    for origin in reached(results, lambda origin: origin.sources):
        if origin.system is None:
            nodes[origin] = Node(origin.value[None])
        else:
            node = _node(site_of(origin.system), origin, [nodes[x] for x in origin.sources])
            nodes[origin] = node.valued(origin.value)
    return nodes


def _node(site: Site, origin: Origin, sources: Sequence[Node]) -> Node:
    how, first = origin.how, sources[0]
    match how:
        case Combined():
            return Sum(weight * x for weight, x in zip(how.weights, sources, strict=True))
        case Imposed():
            return Data.of(site).imposed(site, first, how.time)
        case Solved():
            return instant.solved(site, first, how.time, origin.value)
        case Projected():
            return instant.projected(site, first, how)
        case Shown():
            return instant.with_multipliers(site, first, how.time)
        case Measured():
            return instant.energy(site, first, how.time)
        case Stepped():
            return stepped(site, how, sources)
        case Leapt():
            return Leapfrog(site, how)(first, origin.value).level
    raise TypeError(f"A journal holds {how!r}, for which there is no derivative.")
