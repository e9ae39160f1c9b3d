"""Evaluating what a scheme conserves, and moving levels back onto it."""

import sys
from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake import Function
from ufl import Form

from ..backend.assembly import ScalarAssembler
from ..backend.vectors import Writer
from ..structure.probes import random_generator
from ..symbolic.splitting import magnitude
from .clocked_system import ClockedSystem
from .scale import Scale
from .state import Levels

_EPSILON = sys.float_info.epsilon
_SUMMATION_NOISE = 2e-13
_UNDERFLOW = sys.float_info.min / _EPSILON  # sums below this have lost digits
_BLUR = 1e-13  # the round-off that some hundred steps leave in a level


class Invariant:
    """The scheme's invariant as a function of k levels."""

    def __init__(self, system: ClockedSystem, k: int, form: Callable[..., Form]) -> None:
        self._system = system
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
        self._system.set_clock(time + (len(levels) - 1) / 2 * self._system.step_size)
        return self(levels)

    @cached_property
    def _magnitude(self) -> ScalarAssembler:
        H = self._system.hamiltonian
        form = magnitude(H.whole, H.u, at=self.fields[0])
        return ScalarAssembler(form, self._system.parameters)

    def magnitude(self, state: np.ndarray) -> float:
        """The size of the terms of H, which may cancel in H itself."""
        self._writers[0](state)
        return self._magnitude()

    def furthest(self, direction: np.ndarray, reach: np.ndarray) -> float:
        """The largest multiple of `direction` whose norm in each field is within `reach`."""
        lengths = self._system.norms(direction)
        moved = (lengths > 0) & (reach > 0)
        return float((reach[moved] / lengths[moved]).min()) if moved.any() else 0.0

    def restored(
        self, levels: Levels, first: int, direction: np.ndarray, target: float, reach: np.ndarray
    ) -> list[np.ndarray] | None:
        """Shift `levels[first:]` along `direction` until the invariant equals `target`.

        Returns None if no shift does so whose norm in each field is within `reach`.
        """

        def shifted(amount: float) -> list[np.ndarray]:
            return [*levels[:first], *(level + amount * direction for level in levels[first:])]

        best, least = 0.0, self(levels) - target
        if abs(least) <= 4 * _EPSILON * abs(target):
            return list(levels)
        if furthest := self.furthest(direction, reach):
            # The secant method, from a trial shift small enough to give the slope.
            other = 1e-4 * furthest
            error = self(shifted(other)) - target
            for _ in range(12):
                if error == least or abs(least) <= 4 * _EPSILON * abs(target):
                    break
                amount = best - least * (other - best) / (error - least)
                if not abs(amount) <= furthest:
                    break
                remaining = self(shifted(amount)) - target
                if not abs(remaining) < abs(least):
                    break
                other, error, best, least = best, least, amount, remaining
        return None if self.exceeds(least, _SUMMATION_NOISE, target, levels[-1]) else shifted(best)

    def exceeds(self, error: float, tolerance: float, value: float, level: np.ndarray) -> bool:
        """Whether an error in the invariant is large, even beside the terms that make it up."""
        if abs(error) <= max(tolerance * abs(value), _UNDERFLOW):
            return False
        return not abs(error) <= tolerance * self.magnitude(level)

    def is_alarming(
        self, error: float, tolerance: float, value: float, level: np.ndarray, scale: Scale
    ) -> bool:
        """Whether it is also large beside the run's `scale`, and the round-off in `level` itself.

        The last is all there is to a field at rest on a constant that H does not see.
        """
        if not self.exceeds(error, tolerance, max(abs(value), scale.energy), level):
            return False
        if abs(error) <= tolerance * scale.of_energy(self.magnitude):
            return False
        signs = random_generator(self._system.space).choice([-1, 1], level.size)
        exact, blurred = (
            self([x] * len(self.fields)) for x in (level, level * (1 + _BLUR * signs))
        )
        return not abs(error) <= abs(blurred - exact)
