"""Telling whether a replay meets an event that the recorded run did not."""

from functools import partial

import numpy as np
from pyadjoint import annotate_tape

from ..backend.vectors import scalar
from ..stepping.state.run_state import RunState
from ..taping.events import EventWatch
from .event import Conditions
from .run import Run


class ReplayedEvents:
    """Evaluates the `conditions` of a run again, after each step of a replay."""

    def __init__(self, run: Run, conditions: Conditions) -> None:
        self._run = run
        self._conditions = conditions
        self._signs: list[np.ndarray] = []  # at the start and after each step, as last replayed

    def watch(self, signs: np.ndarray) -> None:
        """Put a test on any tape for the present state, where the conditions have these signs."""
        run = self._run
        if annotate_tape():
            state = RunState([], scalar(run.t), scalar(run.dt))
            fires = partial(self._fires, len(self._signs), signs != 0, state)
            self._signs.append(signs)
            EventWatch(run.u, self._conditions.inputs, fires, state.time)

    def _fires(self, step: int, has_sign: np.ndarray, state: RunState, u: np.ndarray) -> bool:
        level = np.where(self._run.discretisation.system.multipliers.dofs, 0, u)
        with self._run.showing(state.with_u(level), u):
            values = self._conditions()
        self._signs[step] = np.sign(values) * has_sign
        return step > 0 and bool(self._conditions.crossed(self._signs[step - 1], values).any())
