"""Everything that the future of a run depends on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .guard import GuardState


class Start(NamedTuple):
    """The values against which drift is measured."""

    invariant: float
    energy: float


class State(NamedTuple):
    """The stored levels. A state is never modified, so a failed step leaves it as it was.

    `levels[cursor]` is u, at `time`. Later levels come from start-up and wait to be handed out.
    """

    levels: Sequence[np.ndarray]
    time: float
    dt: float
    cursor: int = 0
    steps: int = 0  # since the user last changed something
    start: Start | None = None  # known once there are k levels
    guard: GuardState = GuardState()
    past: Sequence[np.ndarray] = ()  # older levels that only the guard needs

    @property
    def oldest_time(self) -> float:
        return self.time - self.cursor * self.dt
