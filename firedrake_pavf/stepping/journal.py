"""How each level came about, noted only while pyadjoint records or replays.

Levels are never modified, so they are known by their identity.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..schemes.rule import StepRule
from ..symbolic.collocation import Sampling

if TYPE_CHECKING:
    from .constraints.links import Links
    from .equation.clocked_system import ClockedSystem
    from .explicit.sides import Sides
    from .invariants.invariant import Invariant


class Given(NamedTuple):
    """From before the journal was opened."""


class Combined(NamedTuple):
    """The sum of its sources times numbers or masks, but for a correction that counts as fixed."""

    weights: Sequence[Any] | np.ndarray


class Imposed(NamedTuple):
    """With the Dirichlet data."""

    time: float


class Responded(NamedTuple):
    """Its second source, plus the response of the free nodes to the jump from the first."""

    time: float


class Pushed(NamedTuple):
    """The impulse of the multipliers that projected its source."""


class Solved(NamedTuple):
    """With the algebraic fields right."""

    time: float


class Projected(NamedTuple):
    """Onto the constraints, by so many steps of Newton's method."""

    time: float
    rounds: int
    follows_a_step: bool


class Shown(NamedTuple):
    """With the multipliers, and any second source as an impulse over this `duration`."""

    time: float
    duration: float = 0.0


class Linked(NamedTuple):
    """Back onto the links as they are in its second source, by so many steps of Newton's method."""

    time: float
    rounds: int
    links: "Links"


class Tangent(NamedTuple):
    """Its second source, without what would take the first off the constraints or any links."""

    time: float
    links: "Links | None"


class Kick(NamedTuple):
    """What the impulse that projected its second source would do to the first."""

    time: float


class Ascent(NamedTuple):
    """`Step.ascent`, of an increment and the result of a step. It was divided by `slope`."""

    parts: Sequence[Any]
    slope: float


class Shifted(NamedTuple):
    """The first source, plus the number in the second times the third."""


class Measured(NamedTuple):
    """The value of H, or of an invariant whose `weighing` had these values."""

    time: float
    invariant: "Invariant | None" = None
    weights: tuple[float, ...] = ()


class Balanced(NamedTuple):
    """The energy that a step of Leapfrog should have ended with."""


@dataclass
class Tuned:
    """The number that makes `error` zero. That is noted later, since it comes from this."""

    error: "Origin | None" = None


class Stepped(NamedTuple):
    """By an implicit step. δ and any μ have a row for each stage."""

    rule: StepRule
    time: float
    dt: float
    increments: np.ndarray
    mu: np.ndarray | None
    keeps_mu: bool
    sampling: Sampling | None
    weights: tuple[float, ...]  # the values of `rule.weighing`
    slack: float  # the relative error that a matched solve was allowed


class Leapt(NamedTuple):
    """By a step of Leapfrog, after which the momenta may have been rescaled."""

    rule: StepRule
    time: float
    dt: float
    sides: "Sides"
    rescaling: float | None


@dataclass(frozen=True, eq=False)
class Origin:
    value: np.ndarray
    how: Any = Given()
    sources: Sequence["Origin"] = ()
    system: "ClockedSystem | None" = None
    number: int = field(default_factory=count().__next__)  # larger than those of its sources


Origins = dict[int | str, Origin]  # by the id of the value, which they keep alive


class Journal:
    """It outlives the systems that write in it."""

    def __init__(self) -> None:
        self._origins: Origins | None = None

    def __bool__(self) -> bool:
        return self._origins is not None

    @contextmanager
    def kept_in(self, origins: Origins) -> Iterator[None]:
        self._origins = origins
        try:
            yield
        finally:
            self._origins = None

    def turn_to(self, origins: Origins) -> None:
        self._origins = origins

    def note(
        self, system: "ClockedSystem", result: np.ndarray, how: Any, *sources: np.ndarray
    ) -> None:
        """Unless a source is unknown, as inside a correction."""
        origins = self._origins
        if origins is not None and all(id(source) in origins for source in sources):
            origins[id(result)] = Origin(result, how, [origins[id(x)] for x in sources], system)

    def corrected(self, system: "ClockedSystem", result: np.ndarray, source: np.ndarray) -> None:
        """Say that a `result` of which nothing else is known differs little from `source`."""
        if self._origins is not None and id(result) not in self._origins:
            self.note(system, result, Combined([1]), source)

    def aim_at(self, target: float, energy: np.ndarray) -> None:
        """Say which noted `energy` a `target` is. A shift to any other counts as fixed."""
        if self._origins is not None and id(energy) in self._origins:
            self._origins[target.hex()] = self._origins[id(energy)]

    def aim(self, target: float) -> np.ndarray | None:
        origin = (self._origins or {}).get(target.hex())
        return origin.value if origin else None

    def tune(self, number: np.ndarray, error: np.ndarray) -> None:
        """Say which `error` a number that is `Tuned` has made zero."""
        if self._origins is not None:
            self._origins[id(number)].how.error = self._origins.get(id(error))
