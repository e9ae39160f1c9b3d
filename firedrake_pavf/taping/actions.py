"""What a block does again in a replay. Each takes a state to the next, and holds no level."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..stepping.integrator import Integrator
from ..stepping.one_level import OneLevelIntegrator
from ..stepping.state.memory import Verdict
from ..stepping.state.run_state import Change, Levels, RunState


class Start(NamedTuple):
    """Afresh, from u or from the user's levels."""

    time: float
    dt: float
    change: Change

    def __call__(self, scheme: Integrator, levels: Levels, before: RunState | None) -> RunState:
        return scheme.begun(levels, self.time, self.dt, before, self.change, warns=False)


class Complete(NamedTuple):
    """The start-up of a multistep scheme."""

    time: float
    dt: float
    verdict: Verdict | None

    def __call__(self, scheme: Integrator, state: RunState) -> RunState:
        return scheme.completed(state)


class Advance(NamedTuple):
    """By dt, or by these shorter `lengths`."""

    time: float
    dt: float
    verdict: Verdict | None
    lengths: tuple[float, ...]

    @property
    def length(self) -> float:
        return sum(self.lengths) or self.dt

    @property
    def falls_back(self) -> bool:
        return bool(self.verdict and self.verdict.falls_back)

    def __call__(self, scheme: Integrator, state: RunState) -> RunState:
        lengths = self.lengths
        return scheme.scaled(
            scheme.shortened(state, *lengths) if lengths else scheme.advanced(state)
        )


class Part(NamedTuple):
    """One step that a tolerance has accepted."""

    length: float
    allowed: np.ndarray  # the errors that an inexact solve may leave
    leniency: np.ndarray  # how far each field counted as larger than it was
    is_limited: bool  # whether a stop or max_dt cut it short
    untested: np.ndarray | None  # whether each component's error said nothing; None if all did


class Controller(Protocol):
    """Chose the steps of one run, and checks them in a replay."""

    tolerance: float
    longest_tested: float  # of the steps whose errors were tested in every component

    def retaken(
        self, scheme: OneLevelIntegrator, state: RunState, recorded: Part
    ) -> tuple[RunState, list[Part]]:
        """The state after a `recorded` step, or after shorter ones if it is now too long."""


@dataclass
class Chosen:
    """A step that a tolerance chose.

    Attributes
    ----------
    parts
        The steps that the latest replay took in its place. None has a new replay choose them.
    pieces
        Into how many a derivative has had to cut each of those.
    """

    time: float
    recorded: Part
    controller: Controller
    parts: list[Part] | None
    pieces: int = 1
    verdict: None = None

    @property
    def dt(self) -> float:
        return self.recorded.length

    length = dt

    def __call__(self, scheme: Integrator, state: RunState) -> RunState:
        assert isinstance(scheme, OneLevelIntegrator)
        state = scheme.completed(state)
        if self.parts is None:
            state, self.parts = self.controller.retaken(scheme, state, self.recorded)
            return state
        for part in self.parts:
            for _ in range(self.pieces):
                new = scheme.tried(state, part.length / self.pieces, part.allowed, False)
                state = scheme.scaled(new)
        return state

    def untested(self) -> np.ndarray | None:
        """The components in which no error test vouches for steps as long as the present pieces."""
        longest = self.controller.longest_tested * self.pieces
        parts = (part for part in self.parts or () if abs(part.length) > longest)
        masks = [part.untested for part in parts if part.untested is not None]
        return np.any(masks, axis=0) if masks else None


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
