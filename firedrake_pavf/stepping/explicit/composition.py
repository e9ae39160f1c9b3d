"""The substeps of Leapfrog, written once for arrays and for the nodes of their derivatives."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Protocol, Self, TypeVar

from ...schemes.rule import Composition
from ..state.horizon import time_roundoff

Q = 0
P = 1


class Vector(Protocol):
    def __add__(self, other: Self, /) -> Self: ...
    def __rmul__(self, factor: float, /) -> Self: ...


Values = TypeVar("Values", bound=Vector)


class Mechanics(Protocol[Values]):
    """What a step asks of a separable system. A `side` is Q or P, and values are of one side."""

    exchanges: Sequence[bool]  # whether the dissipation or the source acts on each side

    def mu(self, side: int, values: Values, time: float) -> Values: ...

    def driven(self, side: int, values: Values, other_mu: Values, length: float) -> Values:
        """`values` after such a time, under the skew operator alone."""

    def with_data(self, side: int, values: Values, time: float) -> Values:
        """`values` with the Dirichlet data of a time, which drag the other nodes along."""

    def exchange(
        self, side: int, values: Sequence[Values], mu: Sequence[Values], time: float, weight: float
    ) -> Values:
        """The rate from the dissipation and the source. Books their power times `weight`."""


def inside(time: float, dt: float, fraction: float) -> float:
    """A time within the step, so that a load which jumps at its end counts as it is before."""
    if 0 < fraction < 1:
        return time + dt * fraction
    margin = min(time_roundoff(time, dt) / abs(dt), 1 / 2)
    return time + dt * min(max(fraction, margin), 1 - margin)


class Substeps:
    """Moves the momenta and the positions in turn, each with a clock of its own."""

    def __init__(self, composition: Composition) -> None:
        self.composition = composition
        self._stages = list(zip(composition.nodes, composition.weights, strict=True))
        kicks, drifts = ([*accumulate(x[:-1]), 1] for x in (composition.kicks, composition.drifts))
        # For each: the side that moves, and the fraction of dt that it reaches.
        self._turns = [(P, kicks[0])]
        for drift, kick in zip(drifts, kicks[1:], strict=True):
            self._turns += [(Q, drift), (P, kick)]

    def __call__(
        self,
        mechanics: Mechanics[Values],
        start: Sequence[Values],
        force: Values,
        time: float,
        dt: float,
    ) -> tuple[list[Values], Values]:
        """Both sides after a step, and the μ of the positions, which was `force` at its `start`."""
        values = list(start)
        mu = [force, force]
        reached = [0.0, 0.0]
        for turn, (side, until) in enumerate(self._turns):
            other = 1 - side
            since = reached[side]
            length = (until - since) * dt
            if turn:
                mu[other] = mechanics.mu(other, values[other], inside(time, dt, reached[other]))
            first = values[side]
            moved = drifted = mechanics.driven(side, first, mu[other], length)
            # A Runge-Kutta method in which each stage needs only the one before.
            whole = drifted
            for node, weight in self._stages if mechanics.exchanges[side] else ():
                fraction = since + node * (until - since)
                if node:
                    stage = (1 - node) * first + node * whole
                    values[side] = mechanics.with_data(side, stage, time + fraction * dt)
                mu[side] = mechanics.mu(side, values[side], inside(time, dt, fraction))
                now = inside(time, dt, reached[other])
                change = length * mechanics.exchange(side, values, mu, now, weight * length)
                whole = drifted + change
                moved = moved + weight * change
            values[side] = mechanics.with_data(side, moved, time + until * dt)
            reached[side] = until
        return values, mu[Q]
