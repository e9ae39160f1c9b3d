"""How each level came about, noted only while pyadjoint records or replays.

Levels are never modified, so they are known by their identity.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import numpy as np

from ...schemes.rule import StepRule


class Combined(NamedTuple):
    """The sum of its sources times numbers or masks, but for a correction that counts as fixed."""

    weights: Sequence[float | np.ndarray] | np.ndarray


class Imposed(NamedTuple):
    """The source, with the Dirichlet data of this time."""

    time: float


class OverTheMass(NamedTuple):
    """The field that the second source is the load of, in the mass form at the first."""

    time: float


class Solved(NamedTuple):
    """The source, after one of the solvers of `Consistency`."""

    time: float
    dt: float
    solver: int


class Moved(NamedTuple):
    """Newton's step from its source towards the constraints, with the impulse of the multipliers.

    With a second source, it is the change that makes that direction tangent to them.
    """

    time: float


class Shown(NamedTuple):
    """The source with its multipliers, and any second one as an impulse over this `duration`."""

    time: float
    duration: float = 0.0


class Ascent(NamedTuple):
    """`Projection.ascent`, of an increment and the result of a step. It was divided by `slope`."""

    parts: Sequence[slice | np.ndarray]
    slope: float


class Shifted(NamedTuple):
    """The first source, plus the number in the second times the third."""


class Balanced(NamedTuple):
    """The energy that a step of Leapfrog should have ended with."""


@dataclass
class Tuned:
    """The number that makes `error` zero. That is noted later, since it comes from this."""

    error: "Origin | None" = None


class Stepped(NamedTuple):
    """The result of an implicit step. δ and any μ have a row for each stage."""

    rule: StepRule
    time: float
    dt: float
    increments: np.ndarray
    mu: np.ndarray | None
    keeps_mu: bool
    weights: tuple[float, ...]  # the values of `rule.weighing`
    slack: float  # the relative error that an inexact solve was allowed


@dataclass(frozen=True, eq=False)
class Origin:
    """An array, and the operation that made it from its `sources`. None if it was given."""

    value: np.ndarray
    how: object = None
    sources: Sequence["Origin"] = ()
    number: int = field(default_factory=count().__next__)  # larger than those of its sources


Origins = dict[int | str, Origin]  # by the id of the value, which they keep alive


class Trace:
    """Notes how the levels of a stepper come about. It is false while nothing records."""

    def __init__(self) -> None:
        self.origins: Origins | None = None

    def __bool__(self) -> bool:
        return self.origins is not None

    @contextmanager
    def kept_in(self, origins: Origins) -> Iterator[None]:
        self.origins = origins
        try:
            yield
        finally:
            self.origins = None

    def note(self, result: np.ndarray, how: object, *sources: np.ndarray) -> np.ndarray:
        """Record that `result` came from `sources`, unless one is unknown. Returns `result`."""
        origins = self.origins
        if origins is not None and all(id(source) in origins for source in sources):
            known = [origins[id(source)] for source in sources]
            origins[id(result)] = Origin(result, how, known)
        return result

    def corrected(self, result: np.ndarray, source: np.ndarray) -> np.ndarray:
        """Record `result` as `source` plus a correction that derivatives treat as constant.

        A `result` that is known already keeps its origin.
        """
        if id(result) not in (self.origins or {}):
            self.note(result, Combined([1]), source)
        return result

    def combined(self, weights: Sequence[float | np.ndarray], *levels: np.ndarray) -> np.ndarray:
        """The sum of `levels` times numbers or masks, recorded."""
        result = sum(weight * level for weight, level in zip(weights, levels, strict=True))
        return self.note(np.asarray(result), Combined(weights), *levels)

    def aim_at(self, target: float, energy: np.ndarray) -> None:
        """Say which recorded `energy` a `target` is. Projections onto others count as fixed."""
        origins = self.origins
        if origins is not None and id(energy) in origins:
            origins[target.hex()] = origins[id(energy)]

    def aim(self, target: float) -> np.ndarray | None:
        """The recorded energy that `aim_at` gave for `target`, if any."""
        origin = (self.origins or {}).get(target.hex())
        return origin.value if origin else None

    def tune(self, number: np.ndarray, error: np.ndarray) -> None:
        """Say which `error` a number that is `Tuned` has made zero."""
        origins = self.origins
        if origins is not None and isinstance(how := origins[id(number)].how, Tuned):
            how.error = origins.get(id(error))
