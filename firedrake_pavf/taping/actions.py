"""What a block does again in a replay. Each takes a state to the next, and holds no level."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..stepping.discretisation import Discretisation
from ..stepping.one_level import OneLevelIntegrator
from ..stepping.state.memory import Verdict
from ..stepping.state.run_state import Change, RunState

SLACK = 4  # tolerances, up to which a replay or a derivative keeps a recorded step


class Start(NamedTuple):
    """Afresh, from u or from the user's levels."""

    time: float
    dt: float
    change: Change


class Complete(NamedTuple):
    """The start-up of a multistep scheme."""

    time: float
    dt: float
    verdict: Verdict

    def __call__(self, discretisation: Discretisation, state: RunState) -> RunState:
        return discretisation.integrator.completed(state.bound_by(self.verdict))


class Advance(NamedTuple):
    """By dt, or by these shorter `lengths`."""

    time: float
    dt: float
    verdict: Verdict
    lengths: tuple[float, ...]
    is_damped: bool

    @property
    def length(self) -> float:
        return sum(self.lengths) or self.dt

    def __call__(self, discretisation: Discretisation, state: RunState) -> RunState:
        state = state.bound_by(self.verdict)
        return discretisation.integrator.step(state, *self.lengths, is_damped=self.is_damped).after


class Part(NamedTuple):
    """One step that a tolerance has accepted."""

    length: float
    allowed: np.ndarray  # the errors that an inexact solve may leave
    leniency: np.ndarray  # how far each field counted as larger than it was
    reach: float  # from its start to the time at which the user next looked
    is_limited: bool  # whether a stop or max_dt cut it short
    untested: np.ndarray | None  # whether each component's error said nothing; None if all did


class Chooser(Protocol):
    """Chose the steps of one run, and checks them in a replay."""

    tolerance: float
    longest_tested: float  # of the steps whose errors were tested in every component

    def retaken(
        self, discretisation: Discretisation, state: RunState, recorded: Part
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
    chooser: Chooser
    parts: list[Part] | None
    pieces: int = 1

    @property
    def dt(self) -> float:
        return self.recorded.length

    length = dt

    def __call__(self, discretisation: Discretisation, state: RunState) -> RunState:
        integrator = discretisation.integrator
        assert isinstance(integrator, OneLevelIntegrator)
        state = integrator.completed(state)
        if self.parts is None:
            state, self.parts = self.chooser.retaken(discretisation, state, self.recorded)
            return state
        for part in self.parts:
            for _ in range(self.pieces):
                state = integrator.tried(state, part.length / self.pieces, part.allowed).after
        return state

    def untested(self) -> np.ndarray | None:
        """The components in which no error test vouches for steps as long as the present pieces."""
        longest = self.chooser.longest_tested * self.pieces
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


Action = Start | Complete | Advance | Chosen | Settle | Measure
