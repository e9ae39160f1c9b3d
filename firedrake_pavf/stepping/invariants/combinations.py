"""One step of Newton's method for a few functionals, which need not be independent."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backend.vectors import summed
from ..equation.semi_discrete import SemiDiscreteSystem
from ..manifold.manifold import Manifold

ROUND_OFF = 8 * sys.float_info.epsilon  # of the terms of a functional
_PARALLEL = 1e-9  # the angle below which two gradients count as one
_PARALLEL_IF_MET = 1e-3  # the same where only round-off is to be removed, which it would magnify
_NONLINEAR = 1e-2  # the least share of a gradient that is not that of a linear invariant


class Residuals(NamedTuple):
    """For each functional: its gradient, its error, and the error that is only round-off."""

    gradients: np.ndarray
    errors: np.ndarray
    tolerances: np.ndarray


class Combinations:
    """Combinations of functionals whose gradients are orthonormal. `mixing` has a row for each.

    This is Gram and Schmidt's method with pivoting. A functional that follows from others is left
    out, and which one that is depends on the state: where x² + y² is fixed, x serves near the top
    of the circle, and y near its side.

    Parameters
    ----------
    level
        Where the gradients are taken.
    metric
        Turns a gradient into a direction.
    weights
        The square of a typical size for each degree of freedom.
    favoured
        Whether the first functional is taken before all others.
    """

    def __init__(
        self,
        manifold: Manifold,
        residuals: Residuals,
        level: np.ndarray,
        metric: Callable[[np.ndarray], np.ndarray],
        weights: np.ndarray,
        favoured: bool,
    ) -> None:
        system = manifold.system
        self._comm = system.comm
        (gradients, self._errors, tolerances) = residuals
        count = len(gradients)
        rows = gradients.copy()
        mixing = np.eye(count)
        shared = np.zeros(count)
        waiting = list(range(count))
        taken = []
        directions = []
        while waiting:
            index = waiting[0]
            if len(waiting) > 1 and not (favoured and index == 0):
                # The best is the one whose round-off leaves the level least uncertain.
                slopes = np.sqrt(summed(self._comm, rows[waiting] ** 2 @ weights))
                with np.errstate(divide="ignore", invalid="ignore"):
                    index = waiting[np.nan_to_num(slopes / tolerances[waiting]).argmax()]
            waiting.remove(index)
            row = rows[index]
            free = metric(rows[index])
            direction = manifold.admissible(level, free)
            whole, left = abs(summed(self._comm, [row @ free, row @ direction]))
            is_met = abs(mixing[index] @ self._errors) <= abs(mixing[index]) @ tolerances / 2
            angle = _PARALLEL_IF_MET if is_met else _PARALLEL
            if not left > max(angle**2 * shared[index], _NONLINEAR**2 * whole):
                continue
            taken.append(index)
            directions.append(direction / left**0.5)
            rows[index] /= left**0.5
            mixing[index] /= left**0.5
            overlaps = summed(self._comm, rows[waiting] @ directions[-1])
            rows[waiting] -= np.outer(overlaps, rows[index])
            mixing[waiting] -= np.outer(overlaps, mixing[index])
            shared[waiting] += overlaps**2
        self.mixing = mixing[taken]
        self._rows = rows[taken]
        self._directions = np.reshape(directions, self._rows.shape)

    def __len__(self) -> int:
        return len(self.mixing)

    def shift(self) -> np.ndarray:
        """The least one that removes their errors, to first order."""
        slopes = summed(self._comm, self._rows @ self._directions.T)
        return -np.linalg.lstsq(slopes, self.mixing @ self._errors)[0] @ self._directions


def spread(system: SemiDiscreteSystem, numbers: np.ndarray) -> np.ndarray:
    """One number for each degree of freedom, from one for each field."""
    result = np.zeros(system.stepped.size)
    for field, number in zip(system.fields, numbers, strict=True):
        result[field] = number
    return result
