"""Everything that the future of a run depends on."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from .budget import EnergyBudget
from .horizon import Horizon
from .memory import Memory
from .scale import Scale

Levels = Sequence[np.ndarray]


class Start(NamedTuple):
    """The values against which drift is measured."""

    invariant: float
    energy: float
    further: tuple[float, ...] = ()  # what the user asked to conserve, once it is known


class Motion(NamedTuple):
    """What chosen steps have shown of each field. Sizes are norms in the mass form."""

    sizes: tuple[float, ...] = ()  # how far it moves on its own time scale
    largest: tuple[float, ...] = ()  # of those
    speeds: tuple[float, ...] = ()  # when they last doubled
    calm: tuple[float, ...] = ()  # the time since then
    age: float = 0.0  # the time since the last start, stop or jump
    lag: float = 0.0  # what round-off has taken from the state's time


class Change(Enum):
    """The most that the user has changed since a state was computed."""

    DT = auto()
    INPUTS = auto()  # coefficients or Dirichlet data
    STATE = auto()  # u or t


class Impulse(NamedTuple):
    """The time integral of the multipliers over a jump in the data, which the user has assigned.

    It is shown as a mean force over the step that follows. Until then its `duration` is zero.
    """

    values: np.ndarray
    duration: float = 0.0


class RunState(NamedTuple):
    """The stored levels. A state is never modified, so a failed step leaves it as it was.

    `levels[cursor]` is u, at `time`. Later levels come from start-up and wait to be handed out.
    """

    levels: Levels
    time: float
    dt: float
    cursor: int = 0
    steps: int = 0  # since the user last changed something
    start: Start | None = None  # known once there are k levels
    memory: Memory = Memory()  # a one-level scheme leaves it empty
    budget: EnergyBudget = EnergyBudget()
    scale: Scale = Scale()
    motion: Motion = Motion()  # fixed steps leave it empty
    impulse: Impulse | None = None
    horizon: Horizon = Horizon()

    @property
    def values(self) -> np.ndarray:
        return self.levels[self.cursor]

    @property
    def oldest_time(self) -> float:
        return self.time - self.cursor * self.dt

    def later(self, length: float) -> "RunState":
        """This state's levels, with the time, the count and any impulse one step on."""
        pending = self.impulse and not self.impulse.duration
        impulse = Impulse(self.impulse.values, length) if self.impulse and pending else None
        return self._replace(time=self.time + length, steps=self.steps + 1, impulse=impulse)

    def remembering(self, **changes: Any) -> "RunState":
        return self._replace(memory=self.memory._replace(**changes))
