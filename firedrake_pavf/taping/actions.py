"""What a block does again in a replay. Each takes a state to the next, and holds no level."""

from typing import NamedTuple

import numpy as np

from ..stepping.multistep.memory import Verdict
from ..stepping.one_level import OneLevelPropagator
from ..stepping.propagator import Propagator
from ..stepping.state import Levels, RunState


class Start(NamedTuple):
    """Afresh, from u or from the user's levels."""

    time: float
    dt: float
    only_dt: bool

    def __call__(self, scheme: Propagator, levels: Levels, before: RunState | None) -> RunState:
        consistent = scheme.consistent(levels, self.time, warns=False)
        return scheme.begun(consistent, self.time, self.dt, before, self.only_dt)


class Complete(NamedTuple):
    """The start-up of a multistep scheme."""

    time: float
    dt: float
    verdict: Verdict | None

    def __call__(self, scheme: Propagator, state: RunState) -> RunState:
        return scheme.completed(state)


class Advance(NamedTuple):
    """By dt, or by these shorter `lengths`."""

    time: float
    dt: float
    verdict: Verdict | None
    lengths: tuple[float, ...]

    def __call__(self, scheme: Propagator, state: RunState) -> RunState:
        lengths = self.lengths
        return scheme.scaled(
            scheme.shortened(state, *lengths) if lengths else scheme.advanced(state)
        )


class Chosen(NamedTuple):
    """A step that a tolerance chose, with the errors that it `allowed` a matched solve."""

    time: float
    dt: float
    allowed: np.ndarray
    verdict: None = None

    def __call__(self, scheme: Propagator, state: RunState) -> RunState:
        assert isinstance(scheme, OneLevelPropagator)
        return scheme.scaled(scheme.tried(scheme.completed(state), self.dt, self.allowed, False))


class Settle(NamedTuple):
    """Gives u its algebraic fields and multipliers, and begins no run."""

    time: float
    dt: float


class Measure(NamedTuple):
    """The value of H, in place of u."""

    time: float
    dt: float


Move = Complete | Advance | Chosen
Action = Start | Move | Settle | Measure
