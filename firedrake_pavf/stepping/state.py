"""Everything that the future of a run depends on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .ledger import Ledger
from .multistep.memory import Memory

Levels = Sequence[np.ndarray]


class Start(NamedTuple):
    """The values against which drift is measured."""

    invariant: float
    energy: float
    further: tuple[float, ...] = ()  # what the user asked to conserve, once it is known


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
    ledger: Ledger = Ledger()

    @property
    def values(self) -> np.ndarray:
        return self.levels[self.cursor]

    @property
    def oldest_time(self) -> float:
        return self.time - self.cursor * self.dt

    def remembering(self, **changes: Any) -> "RunState":
        return self._replace(memory=self.memory._replace(**changes))
