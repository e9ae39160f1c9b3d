"""Evaluating what a scheme conserves, and moving levels back onto it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from firedrake import Function, TestFunction
from ufl import Form
from ufl.classes import Expr

from ... import roundoff
from ...magnitudes import SMALL
from ...structure.probes import random_generator
from ...symbolic.forms import differentiate
from ...symbolic.splitting import magnitude, written_size
from ..equation.evaluator import Evaluator
from ..manifold.manifold import Manifold
from ..state.run_state import Levels
from ..state.scale import Scale
from ..state.trace import Shifted, Tuned
from .secant import Root, secant

SUMMATION_NOISE = 2 * roundoff.ASSEMBLY  # of the terms of H, when a million cells are added up


class Invariant:
    """A conserved functional of k levels."""

    def __init__(
        self,
        manifold: Manifold,
        k: int,
        form: Callable[..., Form],
        weighing: Sequence[Expr] = (),
        terms: Form | None = None,
    ) -> None:
        """See `StepRule` for `weighing`. The `terms`, by default H, give its round-off a scale."""
        self._manifold = manifold
        system = manifold.system
        self._system = system
        self._weighing = weighing
        self._terms = terms or system.forms.H
        self.fields = [Function(system.space) for _ in range(k)]
        self.form = form(*self.fields)
        self._last: tuple[np.ndarray | None, object, float] = None, None, 0.0
        self._value = Evaluator[float](system.forms, self.form, self.fields)

    def __call__(self, levels: Levels) -> float:
        return self._value(*levels)

    def at(self, levels: Levels, time: float) -> float:
        """The value for levels from `time` on. If H contains t, it is taken at their mean time."""
        system = self._system
        system.time.set_clock(time + (len(levels) - 1) / 2 * system.time.step_size)
        if len(levels) > 1:
            return self(levels)
        # A start and a record each ask several times.
        if levels[0] is not self._last[0] or (time, system.version) != self._last[1]:
            self._last = levels[0], (time, system.version), self(levels)
        return self._last[2]

    def noted(self, levels: Levels) -> np.ndarray:
        """The value as an array, which the trace knows."""
        return self._value.noted(self._manifold.trace, *levels, constants=self._weighing)

    @cached_property
    def gradient(self) -> Evaluator[np.ndarray]:
        """Takes the levels to the derivative by the last."""
        form = differentiate(self.form, self.fields[-1], TestFunction(self._system.space))
        return Evaluator(self._system.forms, form, self.fields)

    @cached_property
    def magnitude(self) -> Evaluator[float]:
        """Takes a level to the size of the terms, which may cancel in the value."""
        form = magnitude(self._terms, self._system.u, at=self.fields[0])
        return Evaluator(self._system.forms, form, self.fields)

    @cached_property
    def size(self) -> Evaluator[float]:
        """Takes a level to the energy in play, which for a slack spring is small."""
        form = written_size(self._terms, self._system.u, at=self.fields[0])
        return Evaluator(self._system.forms, form, self.fields)

    def furthest(self, direction: np.ndarray, reach: np.ndarray) -> float:
        """The largest multiple of `direction` whose norm in each field is within `reach`."""
        pairs = zip(reach.tolist(), self._system.lengths(direction), strict=True)
        return min([most / length for most, length in pairs if most > 0 and length > 0] or [0.0])

    def restored(
        self,
        levels: Levels,
        first: int,
        direction: np.ndarray,
        target: float,
        reach: np.ndarray,
        start: Root | None = None,
    ) -> tuple[Levels | None, float]:
        """Shift `levels[first:]` along `direction` until the value is `target`; also the slope.

        There are no levels if the shift would exceed the `reach` of a field. A known error and
        slope at the `start` spare an evaluation each.
        """

        def shifted(amount: float) -> Levels:
            return [*levels[:first], *(level + amount * direction for level in levels[first:])]

        start = start or Root(0, self(levels) - target, 0)
        limit = self.furthest(direction, reach)
        root = secant(lambda x: self(shifted(x)) - target, start, SMALL * limit, limit, abs(target))
        if self.exceeds(root.error, SUMMATION_NOISE, target, levels[-1]):
            return None, root.slope
        result = shifted(root.x)
        trace = self._manifold.trace
        pairs = list(zip(result[first:], levels[first:], strict=True))
        if root.x and (aim := trace.aim(target)) is not None:
            amount = trace.note(np.array([root.x]), Tuned())
            for new, old in pairs:
                trace.note(new, Shifted(), old, amount, direction)
            trace.tune(amount, trace.combined([1, -1], self.noted(result), aim))
        for new, old in pairs:
            trace.corrected(new, old)
        return result, root.slope

    def exceeds(self, error: float, tolerance: float, value: float, level: np.ndarray) -> bool:
        """Whether an error in the invariant is large, even beside the terms that make it up."""
        if abs(error) <= max(tolerance * abs(value), roundoff.TINY):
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
            self([x] * len(self.fields)) for x in (level, level * (1 + roundoff.ASSEMBLY * signs))
        )
        return not abs(error) <= abs(blurred - exact)
