"""The least move onto the level sets of a few functionals, which need not be independent."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ... import roundoff
from ...backend.vectors import summed
from ...limits import MOST_ITERATIONS
from ...magnitudes import SMALL, VISIBLE
from ..manifold.manifold import Manifold
from ..state.run_state import Levels
from .invariant import Invariant

_LINEAR = 0.1  # the share of the error that an iteration may leave, if it is to count as linear
Metric = Callable[[np.ndarray], np.ndarray]  # turns a gradient into a direction


class Condition(NamedTuple):
    """A `target` for an invariant, as a function of the level that follows the `earlier` ones."""

    invariant: Invariant
    target: float
    size: float  # of its terms
    earlier: Levels = ()

    def error(self, level: np.ndarray) -> float:
        return self.invariant([*self.earlier, level]) - self.target

    def gradient(self, level: np.ndarray) -> np.ndarray:
        return self.invariant.gradient(*self.earlier, level)


class GaussNewton(NamedTuple):
    """The Gauss-Newton method on the `manifold`, in the least norm.

    Attributes
    ----------
    weights
        The square of a typical size for each degree of freedom.
    favours_first
        Whether the first condition is met before all others.
    """

    manifold: Manifold
    weights: np.ndarray
    favours_first: bool

    def __call__(
        self,
        level: np.ndarray,
        conditions: Sequence[Condition],
        metrics: Iterator[Metric],
        reach: np.ndarray,
        retracted: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> np.ndarray:
        """`level`, moved until it meets the conditions to round-off, or their errors cease to fall.

        No iteration moves a field by more than its `reach`, and each result is `retracted`. If the
        first is far from linear, the next of the `metrics` takes over.
        """
        system = self.manifold.system

        def tried(candidate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            candidate = retracted(candidate)
            return candidate, np.array([each.error(candidate) for each in conditions])

        noise = roundoff.ARITHMETIC / 2 * np.array([each.size for each in conditions])
        level, errors = tried(level)
        metric = next(metrics)
        keeps_directions = False
        for iteration in range(MOST_ITERATIONS):
            if (abs(errors) <= noise).all():
                break
            if not keeps_directions:
                gradients = np.array([each.gradient(level) * system.stepped for each in conditions])
                mixing, directions = self.basis(level, gradients, errors, noise, metric)
            now = mixing @ errors
            if (abs(now) <= abs(mixing) @ noise / 2).all():
                break
            slopes = summed(system.comm, mixing @ gradients @ directions.T)
            shift = -np.linalg.lstsq(slopes, now)[0] @ directions
            shift *= min(1, conditions[0].invariant.furthest(shift, reach))
            new, later = tried(level + shift)
            # After a gain of several digits the gradients have hardly changed.
            keeps_directions = len(now) == len(errors) and norm(mixing @ later) < SMALL * norm(now)
            # Where gradients are almost parallel, as near a soliton, the quadratic terms matter.
            if _LINEAR * norm(now) < norm(mixing @ later) < np.inf:
                if iteration == 0 and (other := next(metrics, None)):
                    metric = other
                    continue
                new, later = tried(level + _best_length(now, mixing @ later) * shift)
            if not norm(mixing @ later) < norm(now):
                break
            level = new
            errors = later
        return level

    def basis(
        self,
        level: np.ndarray,
        gradients: np.ndarray,
        errors: np.ndarray,
        noise: np.ndarray,
        metric: Metric,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows that combine the gradients into orthonormal ones, and the directions of those.

        This is Gram and Schmidt's method with pivoting. A functional that follows from others is
        left out, and which one that is depends on the state: where x² + y² is fixed, x serves near
        the top of the circle, and y near its side.
        """
        comm = self.manifold.system.comm
        count = len(gradients)
        rows = gradients.copy()
        mixing = np.eye(count)
        shared = np.zeros(count)
        directions = np.zeros_like(rows)
        waiting = list(range(count))
        taken = []
        while waiting:
            index = waiting[0]
            if len(waiting) > 1 and not (self.favours_first and index == 0):
                # The best is the one whose round-off leaves the level least uncertain.
                slopes = np.sqrt(summed(comm, rows[waiting] ** 2 @ self.weights))
                with np.errstate(divide="ignore", invalid="ignore"):
                    index = waiting[np.nan_to_num(slopes / noise[waiting]).argmax()]
            waiting.remove(index)
            free = metric(rows[index])
            direction = self.manifold.admissible(level, free)
            whole, left = abs(summed(comm, [rows[index] @ free, rows[index] @ direction]))
            is_met = abs(mixing[index] @ errors) <= abs(mixing[index]) @ noise / 2
            # Once the conditions are met, a small angle would only magnify round-off.
            angle = SMALL if is_met else roundoff.ACCUMULATED
            # A gradient that is all but that of a linear invariant is of no use either.
            if not left > max(angle**2 * shared[index], VISIBLE**2 * whole):
                continue
            taken.append(index)
            directions[index] = direction / left**0.5
            overlaps = summed(comm, rows[waiting] @ directions[index])
            for array in (rows, mixing):
                array[index] /= left**0.5
                array[waiting] -= np.outer(overlaps, array[index])
            shared[waiting] += overlaps**2
        return mixing[taken], directions[taken]


def _best_length(now: np.ndarray, later: np.ndarray) -> float:
    """The s from 0 to 2 that minimises |(1 − s) now + s² later|."""
    b, c = np.array([now, later]) / norm(now) @ later / norm(now)
    lengths = np.roots([2 * c, -3 * b, 1 + 2 * b, -1]).real.clip(0, 2)
    return float(min(lengths, key=lambda s: norm((1 - s) * now + s**2 * later)))


def spread(manifold: Manifold, numbers: np.ndarray) -> np.ndarray:
    """One number for each degree of freedom, from one for each field."""
    result = np.zeros(manifold.system.stepped.size)
    for field, number in zip(manifold.system.fields, numbers, strict=True):
        result[field] = number
    return result
