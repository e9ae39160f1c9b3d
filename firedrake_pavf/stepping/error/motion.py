"""How far the fields move, which is what the error of a chosen step is held against.

The norm of a field will not do: it changes with an added constant, and hides a small seed.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...structure.linear_invariants import Without
from ...structure.probes import constant_fields
from ..equation.semi_discrete import SemiDiscreteSystem
from ..steps.step import TakenStep
from .relative import RelativeError

_STEADY = 1e-2  # a field that moves by less than this share of its variation is a background


class Change(NamedTuple):
    """The norms of what a step does to each field."""

    sizes: np.ndarray  # in the mass form
    lengths: np.ndarray  # Euclidean, as solvers measure


class MotionGauge:
    """Measures each field in the mass form."""

    def __init__(self, system: SemiDiscreteSystem, relative: RelativeError) -> None:
        self._system = system
        self._relative = relative
        self.norms = relative.norms

    def change(self, step: TakenStep) -> Change:
        return Change(_over(step, self.norms), self.lengths(step))

    def lengths(self, step: TakenStep) -> np.ndarray:
        """The Euclidean half of `change`, which needs no assembly."""
        return _over(step, self._system.norms)

    def variation(self, step: TakenStep, sizes: np.ndarray | None) -> np.ndarray:
        """The distance of each field from the nearest one that is constant in space.

        Given the `sizes` of their motions, a field that has next to none, such as the momentum of a
        body at rest, gets the size at which it would hold a share of a background's energy.
        """
        uneven = self._uneven(step.after)
        found = self.norms(uneven)
        if sizes is None or len(found) == 1 or not (sizes < _STEADY * found).any():
            return found
        change = step.after - step.before
        energy = partial(self._relative.energy_of, uneven, step)
        shares = self._relative(change, step, found, energy_scale=energy)
        return np.maximum(found, self.norms(change) / np.where(shares > 0, shares, np.inf))

    @property
    def units(self) -> np.ndarray:
        """The norm of a field of size 1."""
        squares = np.array([self.norms(constant) ** 2 for constant in self._uneven.fields])
        return np.sqrt(squares.max(axis=0))

    @cached_property
    def _uneven(self) -> Without:
        return Without(constant_fields(self._system.u), self.norms.mass)


def _over(step: TakenStep, norms: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A mode that comes back to where it began shows only in the last stage."""
    whole = norms(step.after - step.before)
    return whole if len(step.increments) == 1 else np.maximum(whole, norms(step.increments[-1]))
