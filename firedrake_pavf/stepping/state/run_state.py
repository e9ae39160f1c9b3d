"""Everything that the future of a run depends on."""

from collections.abc import Callable, Sequence
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from ...schedule import GLANCE
from .budget import EnergyBudget
from .horizon import Horizon
from .memory import Memory, RollbackPoint, Verdict
from .scale import UNKNOWN, Scale

Levels = Sequence[np.ndarray]


class Start(NamedTuple):
    """The values against which drift is measured."""

    invariant: float
    energy: float
    further: tuple[float, ...] = ()  # what the user asked to conserve, once it is known


class Motion(NamedTuple):
    """What chosen steps have shown of each field. Sizes are norms in the mass form."""

    sizes: np.ndarray = UNKNOWN  # how far it moves on its own time scale
    largest: np.ndarray = UNKNOWN  # of those
    speeds: np.ndarray = UNKNOWN  # when they last doubled
    calm: np.ndarray = UNKNOWN  # the time since then
    age: float = 0.0  # the time since the last start, stop or jump
    lag: float = 0.0  # what round-off has taken from the state's time


class Onset(NamedTuple):
    """Whether the next step follows a start or a stop, after which u may be rough."""

    is_pending: bool = False
    pace: np.ndarray = UNKNOWN  # each field's change in the last step, if that was a smooth onset


class Change(IntEnum):
    """The most that the user has changed since a state was computed."""

    DT = auto()
    SOURCE = auto()  # coefficients that nothing else reads, so that the run can just go on
    INPUTS = auto()  # other coefficients or Dirichlet data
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
    steps: int = 0  # since the last fresh start
    start: Start | None = None  # known once there are k levels
    memory: Memory = Memory()  # a one-level scheme leaves it empty
    budget: EnergyBudget = EnergyBudget()
    scale: Scale = Scale()
    motion: Motion = Motion()  # fixed steps leave it empty
    onset: Onset = Onset()
    impulse: Impulse | None = None
    horizon: Horizon = Horizon()
    binding: Verdict | None = None  # in a replay: what the guard decided in the recorded step

    @property
    def values(self) -> np.ndarray:
        return self.levels[self.cursor]

    @property
    def oldest_time(self) -> float:
        return self.time - self.cursor * self.dt

    @property
    def pending_impulse(self) -> Impulse | None:
        """An impulse that no step has followed yet."""
        return None if self.impulse and self.impulse.duration else self.impulse

    @property
    def since_rollback_point(self) -> int:
        """The number of steps that a fallback would take again."""
        point = self.memory.rollback_point
        return self.steps - point.steps if point else 0

    def later(self, length: float) -> "RunState":
        """This state's levels, with the time, the count and any impulse one step on."""
        pending = self.pending_impulse
        impulse = pending and Impulse(pending.values, length)
        time = self.time + length
        return self._replace(time=time, steps=self.steps + 1, impulse=impulse, onset=Onset())

    def after_a_jump(self) -> "RunState":
        """This state, without what past steps have shown of a source that has now changed."""
        return self._replace(motion=Motion(), onset=Onset(True, self.onset.pace))

    def remembering(self, **changes: object) -> "RunState":
        """This state, with other values in its `memory`."""
        return self._replace(memory=self.memory._replace(**changes))  # type: ignore[arg-type]

    def as_rollback_point(self) -> "RunState":
        """This state, as the one that a fallback goes back to."""
        total = self.budget.total(self.cursor).tolist()
        return self.remembering(rollback_point=RollbackPoint(self.values, self.steps, total))

    def with_u(self, level: np.ndarray) -> "RunState":
        """This state with another `level` in place of u."""
        return self._replace(
            levels=[*self.levels[: self.cursor], level, *self.levels[self.cursor + 1 :]]
        )

    def from_level(self, level: np.ndarray) -> "RunState":
        """This state with one `level` in place of u, and no others."""
        return self._replace(levels=[level], cursor=0, budget=self.budget.from_level(self.cursor))

    def without_look_ahead(self) -> "RunState":
        """This state, without any levels beyond the end of the run that led to it."""
        if self.memory.provisional is None:
            return self
        fresh = self.from_level(self.values)._replace(start=self.start if self.steps else None)
        return fresh.remembering(provisional=None)

    def scaled(self, norms: Callable[[np.ndarray], np.ndarray], fields: list[slice]) -> "RunState":
        """This state, with the `norms` of the `fields` of u taken into its scale now and then."""
        if self.steps > GLANCE and self.steps % GLANCE:
            return self
        return self._replace(scale=self.scale.raised_to(self.values, norms(self.values), fields))

    def bound_by(self, verdict: Verdict) -> "RunState":
        """This state, for a replay of the move from it in which the guard gave this `verdict`."""
        return self._replace(binding=verdict, horizon=verdict.horizon)

    def verdict(self, before: "RunState") -> Verdict:
        """What the guard has decided in the move from `before` to this state."""
        new = self.memory
        return Verdict(
            new.restarts > before.memory.restarts,
            new.alternated,
            new.stabilisation,
            new.rollback_point is not before.memory.rollback_point,
            new.fallen_back,
            before.horizon,
        )
