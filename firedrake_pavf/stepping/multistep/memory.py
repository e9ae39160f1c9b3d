"""What a multistep scheme remembers beside its levels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .guard import GuardState


class Sound(NamedTuple):
    """The last level that is known to be right, and its `RunState.steps`."""

    values: np.ndarray
    steps: int


class Memory(NamedTuple):
    """What a multistep scheme needs beside its levels."""

    guard: GuardState = GuardState()
    past: Sequence[np.ndarray] = ()  # older levels, for the guard
    sound: Sound | None = None
    restarts: int = 0
    strain: float = 0  # rises with each restart, and falls with each step
    fallen_back: bool = False
    offset: float = 0  # after falling back: the invariant minus H
