"""The interface between a run and its scheme."""

from typing import NamedTuple, Protocol

from .method import Method
from .state.run_state import Levels, RunState
from .steps.step import TakenStep


class Move(NamedTuple):
    """A step, and the states at its ends."""

    before: RunState
    after: RunState
    step: TakenStep


class Integrator(Protocol):
    """Maps one `RunState` to the next. All that it knows of a run is in that state.

    The system's step size must be that of the state.
    """

    method: Method

    def init(self, levels: Levels, time: float, dt: float, before: RunState | None) -> RunState:
        """A state with no past, in which the first of `levels` is u. It continues `before`."""

    def completed(self, state: RunState) -> RunState:
        """`state`, with all the levels and initial values that its invariant needs."""

    def step(self, state: RunState, *lengths: float, is_damped: bool = False) -> Move:
        """A step of dt, or a shorter one in these parts that leaves dt and the invariant be.

        If it `is_damped`, several L-stable steps take the place of each part.
        """

    def active(self, state: RunState | None) -> Method:
        """The method that steps from `state`. It is another than `method` after a fallback."""

    def levels(self, state: RunState) -> Levels:
        """The k levels of a completed state."""
