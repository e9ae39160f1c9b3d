"""What a multistep scheme remembers beside its levels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .horizon import Horizon
from .scale import UNKNOWN


class GuardState(NamedTuple):
    """What the guard remembers since the last start. Arrays have one entry for each field.

    A zero in `baseline` or `first_alternation` waits for the next measurement.
    """

    age: int = 0
    checked: int = 0
    due: int = 1
    baseline: np.ndarray = UNKNOWN
    amplitude: np.ndarray = UNKNOWN
    curvature: np.ndarray = UNKNOWN
    lifetime: int = 0  # the age at which the previous start had to be replaced, if any
    first_alternation: np.ndarray = UNKNOWN
    sizes: np.ndarray = UNKNOWN  # of the solution, when it had last doubled

    def after_restart(self, lifetime: int) -> "GuardState":
        # Stiff modes can outlive a restart, so their first size is not measured again.
        return GuardState(
            lifetime=lifetime, first_alternation=self.first_alternation, sizes=self.sizes
        )


class RollbackPoint(NamedTuple):
    """The last level that is known to be right, its `RunState.steps`, and the budget up to it."""

    values: np.ndarray
    steps: int
    total: Sequence[float] = (0, 0)


class Memory(NamedTuple):
    """What a multistep scheme needs beside its levels."""

    guard: GuardState = GuardState()
    past: Sequence[np.ndarray] = ()  # older levels, for the guard
    rollback_point: RollbackPoint | None = None
    restarts: int = 0
    restart_rate: float = 0  # rises with each restart, and falls with each step
    fallen_back: bool = False
    offset: float = 0  # after falling back: what the invariant has beside H and the budget
    stabilisation: tuple[float, ...] = ()  # the weights of the term that `stabilised` adds
    alternated: bool = False  # whether the last restart took the mode for one of period 2
    # If the levels after u lie beyond the end of a run, and so were computed with earlier loads.
    provisional: Horizon | None = None


class Verdict(NamedTuple):
    """What the guard has decided in one move, for a replay to do the same."""

    restarts: bool
    alternates: bool
    stabilisation: tuple[float, ...]
    is_rollback_point: bool
    falls_back: bool
    horizon: Horizon
