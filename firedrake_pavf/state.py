"""Everything that the future of a run depends on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .guard import GuardState

Levels = Sequence[np.ndarray]


class Start(NamedTuple):
    """The values against which drift is measured."""

    invariant: float
    energy: float


class Sound(NamedTuple):
    """The last level that a multistep scheme is known to have got right, and its `State.steps`."""

    values: np.ndarray
    steps: int


class Memory(NamedTuple):
    """What a multistep scheme needs beside its levels."""

    guard: GuardState = GuardState()
    past: Levels = ()  # older levels, for the guard
    sound: Sound | None = None
    restarts: int = 0
    strain: float = 0  # rises with each restart, and falls with each step
    fallen_back: bool = False
    offset: float = 0  # after falling back: the invariant minus H


class State(NamedTuple):
    """The stored levels. A state is never modified, so a failed step leaves it as it was.

    `levels[cursor]` is u, at `time`. Later levels come from start-up and wait to be handed out.
    """

    levels: Levels
    time: float
    dt: float
    cursor: int = 0
    steps: int = 0  # since the user last changed something
    start: Start | None = None  # known once there are k levels
    memory: Memory = Memory()

    @property
    def values(self) -> np.ndarray:
        return self.levels[self.cursor]

    @property
    def oldest_time(self) -> float:
        return self.time - self.cursor * self.dt

    def remembering(self, **changes: Any) -> "State":
        return self._replace(memory=self.memory._replace(**changes))
