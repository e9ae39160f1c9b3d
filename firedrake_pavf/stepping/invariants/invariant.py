"""Evaluating what a scheme conserves, and moving levels back onto it."""

import math
import sys
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import Function
from ufl import Form
from ufl.classes import Expr

from ...backend.assembly import ScalarAssembler
from ...backend.vectors import Writer, scalar
from ...structure.probes import random_generator
from ...symbolic.splitting import magnitude, written_size
from ..manifold.manifold import Manifold
from ..state.run_state import Levels
from ..state.scale import Scale
from ..state.trace import Shifted, Tuned

_EPSILON = sys.float_info.epsilon
SUMMATION_NOISE = 2e-13  # of the terms of H, when a million cells are added up
_NO_SLOPE = 1e-13  # relative errors below this are too near to that noise to show a slope
_SECOND_ORDER = 1e-18  # the product of two successive errors, below which a third is round-off
_TRIAL = 1e-4  # of the furthest shift: small enough to give the slope, and far above round-off
_SECANT_STEPS = 13  # a bound: it stops as soon as the error ceases to fall
_UNDERFLOW = sys.float_info.min / _EPSILON  # sums below this have lost digits
_BLUR = 1e-13  # the round-off that some hundred steps leave in a level
_EXACT = 4 * _EPSILON  # of the target, which is itself a rounded sum
_QUICK = 1 / 4  # of the error, that a step may leave if it is to count as Newton's


class Measured(NamedTuple):
    """The value of H, or of an invariant whose `weighing` had these values."""

    time: float
    invariant: "Invariant | None" = None
    weights: tuple[float, ...] = ()


class Invariant:
    """The scheme's invariant as a function of k levels."""

    def __init__(
        self, manifold: Manifold, k: int, form: Callable[..., Form], weighing: Sequence[Expr] = ()
    ) -> None:
        """See `StepRule` for `weighing`."""
        self._manifold = manifold
        system = manifold.system
        self._system = system
        self.weighing = weighing
        self.fields = [Function(system.space) for _ in range(k)]
        self._writers = list(map(Writer, self.fields))
        self.form = form(*self.fields)
        self._value = ScalarAssembler(self.form, system.parameters)

    def __call__(self, levels: Levels) -> float:
        for write, level in zip(self._writers, levels, strict=True):
            write(level)
        return self._value()

    def at(self, levels: Levels, time: float) -> float:
        """The value for levels from `time` on. If H contains t, it is taken at their mean time."""
        self._system.time.set_clock(time + (len(levels) - 1) / 2 * self._system.time.step_size)
        return self(levels)

    def noted(self, levels: Levels) -> np.ndarray:
        """The value as an array, which the trace knows."""
        system = self._system
        how = Measured(scalar(system.time.clock), self, tuple(map(scalar, self.weighing)))
        return self._manifold.trace.note(np.array([self(levels)]), how, *levels)

    @cached_property
    def _magnitude(self) -> ScalarAssembler:
        H = self._system.hamiltonian
        form = magnitude(H.whole, H.u, at=self.fields[0])
        return ScalarAssembler(form, self._system.parameters)

    def magnitude(self, state: np.ndarray) -> float:
        """The size of the terms of H, which may cancel in H itself."""
        self._writers[0](state)
        return self._magnitude()

    @cached_property
    def _size(self) -> ScalarAssembler:
        H = self._system.hamiltonian
        form = written_size(H.whole, H.u, at=self.fields[0])
        return ScalarAssembler(form, self._system.parameters)

    def size(self, state: np.ndarray) -> float:
        """The energy that is in play. Unlike `magnitude`, it is small for a slack spring."""
        self._writers[0](state)
        return self._size()

    def furthest(self, direction: np.ndarray, reach: np.ndarray) -> float:
        """The largest multiple of `direction` whose norm in each field is within `reach`."""
        pairs = zip(reach.tolist(), self._system.lengths(direction), strict=True)
        return min([most / length for most, length in pairs if most > 0 and length > 0] or [0.0])

    def restored(
        self, levels: Levels, first: int, direction: np.ndarray, target: float, reach: np.ndarray
    ) -> list[np.ndarray] | None:
        """Shift `levels[first:]` along `direction` until the invariant equals `target`.

        Returns None if no shift does so whose norm in each field is within `reach`.
        """
        return self.secant(levels, first, direction, target, reach, 0.0, self(levels) - target)[0]

    def secant(
        self,
        levels: Levels,
        first: int,
        direction: np.ndarray,
        target: float,
        reach: np.ndarray,
        known: float,
        error: float,
    ) -> tuple[list[np.ndarray] | None, float]:
        """`restored` from this `error`, and the slope. A `known` one spares an evaluation."""

        def shifted(amount: float) -> list[np.ndarray]:
            return [*levels[:first], *(level + amount * direction for level in levels[first:])]

        def result(amount: float) -> list[np.ndarray]:
            new = shifted(amount)
            if (
                self._manifold.trace
                and amount
                and (aim := self._manifold.trace.aim(target)) is not None
            ):
                number = self._manifold.trace.note(np.array([amount]), Tuned())
                for level, old in zip(new[first:], levels[first:], strict=True):
                    self._manifold.trace.note(level, Shifted(), old, number, direction)
                self._manifold.trace.tune(
                    number, self._manifold.trace.combined([1, -1], self.noted(new), aim)
                )
            for level, old in zip(new[first:], levels[first:], strict=True):
                self._manifold.trace.corrected(level, old)
            return new

        best = 0.0
        slope = known
        is_measured = False
        furthest = self.furthest(direction, reach)
        for _ in range(_SECANT_STEPS):
            if abs(error) <= _EXACT * abs(target):
                break
            if not (is_measured or abs(error) < abs(slope) * furthest):
                slope = 0.0
            step = -error / slope if slope else _TRIAL * furthest
            if not (step and abs(best + step) <= furthest):
                break
            left = self(shifted(best + step)) - target
            if slope and abs(error) <= _NO_SLOPE * abs(target):
                # After many such steps a known slope can be far out of date.
                return result(best + step if abs(left) < abs(error) else best), slope
            if left == error or not math.isfinite(left):
                break
            slope = (left - error) / step
            is_quick = known and abs(left) <= _QUICK * abs(error)
            if is_quick and abs(error * left) <= _SECOND_ORDER * target**2:
                return result(best + step - left / slope), slope
            if abs(left) < abs(error):
                best = best + step
                error = left
            elif is_measured:
                break
            is_measured = True
        missed = self.exceeds(error, SUMMATION_NOISE, target, levels[-1])
        return None if missed else result(best), slope

    def exceeds(self, error: float, tolerance: float, value: float, level: np.ndarray) -> bool:
        """Whether an error in the invariant is large, even beside the terms that make it up."""
        if abs(error) <= max(tolerance * abs(value), _UNDERFLOW):
            return False
        return not abs(error) <= tolerance * self.magnitude(level)

    def is_alarming(
        self, error: float, tolerance: float, value: float, level: np.ndarray, scale: Scale
    ) -> bool:
        """Whether `error` is large beside the terms, the run's `scale` and the level's round-off.

        The last is all there is to a field at rest on a constant that H does not see. One that
        a constraint holds at rest has the round-off of the forces that cancel.
        """
        if not self.exceeds(error, tolerance, max(abs(value), scale.energy), level):
            return False
        if abs(error) <= tolerance * scale.of_energy(self.size):
            return False
        constraints = self._manifold.constraints
        if constraints and abs(error) <= tolerance * self.magnitude(constraints.prevented(level)):
            return False
        signs = random_generator(self._system.space).choice([-1, 1], level.size)
        exact, blurred = (
            self([x] * len(self.fields)) for x in (level, level * (1 + _BLUR * signs))
        )
        return not abs(error) <= abs(blurred - exact)
