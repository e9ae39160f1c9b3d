"""How the loads vary in time, read from their formulas.

A load is whatever depends on t: in the forms, or in the Dirichlet data. Samples alone can miss a
pulse or alias a period, so they are compared with bounds over whole intervals.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import ufl
from ufl.classes import Expr

from ...symbolic.collocation import basis, gauss, moments
from ...symbolic.forms import depends_on, terminals
from ...symbolic.interval_extension import Bounds, IntervalExtension
from ...symbolic.signals import is_uniform, signals
from ..state.horizon import BLUR, time_roundoff
from .moving_loads import MovingLoad, moving_loads
from .places import is_number, leaf_values
from .semi_discrete import SemiDiscreteSystem

_PIECES = 16  # of an interval, each with its own bounds
_ROUNDS = 16  # of cutting pieces into pieces, which exhaust the digits of t
_MISFIT = 0.05  # of a signal's range in a step: far above that of any step that meets a tolerance
# Bounds are too wide by a term of first order, so they cannot be held to the range in a short
# step. These shares of the range in the whole run, and of the value, are always let through.
_HIDDEN = 1e-2
_HIDDEN_IN_VALUE = 1e-4
_LEAD = 4  # widths of a feature: if it lies further ahead, one step leads up to it
_NOISE = 1e-14  # of a value: the round-off of a long formula
_RISING = 4  # more than a steady rise gains over twice the time, or a square
FINITE = 1e300  # bounds are clipped here, so that their differences do not overflow


class Survey(NamedTuple):
    """Samples with nothing large between them, by signal, place and time."""

    times: np.ndarray
    values: np.ndarray

    @property
    def ranges(self) -> np.ndarray:
        return np.ptp(self.values, axis=-1)


class Forcing:
    """The signals of a system, with the coefficients as they were when this was made."""

    def __init__(self, system: SemiDiscreteSystem) -> None:
        timed = timed_expressions(system)
        numbers = {t for x in timed for t in terminals(x) if is_number(t)}
        found = signals(timed, system.time.clock, numbers)
        self._system = system
        self._extension = IntervalExtension(found)
        self._count = len(found)
        self._in_space = [x for x in found if not is_uniform(x, numbers)]
        self.refresh()

    def __bool__(self) -> bool:
        return bool(self._count)

    def refresh(self) -> None:
        """Take the present values of the coefficients."""
        self._leaves = leaf_values(self._system, self._extension.leaves)
        self._places = max((np.size(value) for value, _ in self._leaves.values()), default=1)

    def moving(self, start: float, end: float) -> list[MovingLoad]:
        """The signals that vary in space, on the whole mesh, for a run between these times."""
        return moving_loads(self._system, self._in_space, start, end)

    def _bounds(self, first: np.ndarray, second: np.ndarray) -> Bounds:
        """Over the intervals between these times, by signal, place and interval."""
        times = np.minimum(first, second), np.maximum(first, second)
        found = np.empty((2, self._count, self._places, len(first)))
        for i, bounds in enumerate(
            self._extension({**self._leaves, self._system.time.clock: times})
        ):
            found[0, i], found[1, i] = bounds
        found[np.isnan(found)] = 0
        low, high = found.clip(-FINITE, FINITE)
        return low, high

    def values(self, times: np.ndarray) -> np.ndarray:
        return self._bounds(times, times)[0]

    def survey(self, start: float, end: float) -> Survey:
        """Sample the signals, and more finely wherever their bounds are far outside the samples."""
        times = np.linspace(start, end, _PIECES**2 + 1)
        values = self.values(times)
        first = times[:-1]
        second = times[1:]
        for _ in range(_ROUNDS):
            excess = _excess(self._bounds(first, second), values, 0).reshape(-1, len(first))
            # For each signal the worst piece, which may be one of many.
            worst = np.unique(excess.argmax(axis=1)[excess.max(axis=1) > 0])
            if not worst.size:
                break
            cuts = np.linspace(first[worst], second[worst], _PIECES + 1)
            first = np.append(np.delete(first, worst), cuts[:-1])
            second = np.append(np.delete(second, worst), cuts[1:])
            times = np.append(times, cuts)
            values = np.concatenate([values, self.values(cuts.ravel())], axis=-1)
        order = np.argsort(abs(times - start))
        return Survey(times[order], values[..., order])

    def are_rising(self, time: float, dt: float) -> bool:
        """Whether a signal will change several times as much in the next steps as in the last."""
        if not self:
            return False
        values = self.values(time + dt * np.arange(-_PIECES, _PIECES + 1))
        past, future = (np.ptp(x, axis=-1) for x in (values[..., : _PIECES + 1], values))
        return bool(((future > _RISING * past) & (past > 0)).any())


class LoadLimit:
    """Keeps the steps of a run so short that their points see all that the loads do."""

    def __init__(self, loads: Forcing, survey: Survey, stages: int, negligible: float) -> None:
        """The share `negligible` of a signal's range in the `survey` may be missed."""
        self._loads = loads
        self._stages = stages
        self._ranges = survey.ranges[..., None]
        self._negligible = negligible
        self._moving = loads.moving(survey.times[0], survey.times[-1])

    def sees(self, time: float, length: float) -> bool:
        margin = math.copysign(time_roundoff(time, time + length), length)
        if abs(length) <= 4 * abs(margin):
            return True
        starts, ends, interpolation = _pattern(self._stages)
        times = (time + margin + (length - 2 * margin) * x for x in (starts, ends))
        low, high = self._loads._bounds(*times)
        grid = low[..., _PIECES : 2 * _PIECES + 1]
        nodes = low[..., 2 * _PIECES + 1 :]
        size = abs(grid).max(axis=-1, keepdims=True)
        hidden = _HIDDEN * self._ranges + _HIDDEN_IN_VALUE * size
        if (_excess((low[..., :_PIECES], high[..., :_PIECES]), grid, hidden) > 0).any():
            return False
        seen = _MISFIT * np.ptp(grid, axis=-1, keepdims=True) + _NOISE * size
        misfit = abs(nodes @ interpolation - grid)
        if not (misfit <= seen + self._negligible * self._ranges).all():
            return False
        return all(load.is_seen(time + margin, length - 2 * margin) for load in self._moving)

    def __call__(self, time: float, length: float) -> tuple[float, bool]:
        """A length up to `length`, and whether it leads up to something much shorter than itself.

        That may be a jump, which the step then ends on.
        """
        abrupt = False
        while not self.sees(time, length):
            start = time
            width = length
            while True:
                # The halves overlap, so that a jump is inside one of them.
                halves = (start + width * shift for shift in (0, 0.25, 0.5))
                unseen = next((x for x in halves if not self.sees(x, width / 2)), None)
                if unseen is None:
                    break
                start = unseen
                width = width / 2
            abrupt = abs(start - time) > _LEAD * abs(width)
            length = start - time if abrupt else length / 2
            if abrupt and abs(width) <= _PIECES * time_roundoff(start):
                length = self._jump(time, start, start + width) - time
        return length, abrupt

    def _jump(self, time: float, start: float, end: float) -> float:
        """The last time before the first jump between `start` and `end`."""
        times = np.linspace(start, end, _PIECES * BLUR + 1)
        changes = abs(np.diff(self._loads.values(times))) / np.where(self._ranges, self._ranges, 1)
        found = float(times[changes.max(axis=(0, 1)).argmax()])
        return found if self.sees(time, found - time) else start


def timed_expressions(system: SemiDiscreteSystem) -> list[Expr]:
    """The integrands and Dirichlet data that depend on the time, in terms of the system's clock."""
    forms = (
        system.hamiltonian.whole,
        system.forms.operator,
        system.forms.mass,
        system.forms.source,
    )
    written = [integral.integrand() for form in forms for integral in form.integrals()]
    written += [
        ufl.replace(g, {system.time.t: system.time.clock}) for g in system.boundary.expressions
    ]
    return [x for x in written if depends_on(x, system.time.clock)]


def _excess(bounds: Bounds, samples: np.ndarray, error_weights: np.ndarray | float) -> np.ndarray:
    """How far bounds stand out beyond three times the range of the samples."""
    low = samples.min(axis=-1, keepdims=True)
    high = samples.max(axis=-1, keepdims=True)
    margin = high - low + error_weights + _NOISE * np.maximum(high, -low)
    return np.asarray(np.maximum(low - bounds[0], bounds[1] - high) - margin)


@cache
def _pattern(stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends of: the pieces of a step, an even grid, and about as many Gauss points as the
    step and its halves have. Then the matrix that interpolates from the last to the grid."""
    count = 2 * stages + 1
    grid = np.linspace(0, 1, _PIECES + 1)
    points = [*grid, *gauss(count)[0]]
    interpolation = (basis(count, grid) @ moments(count, count)).T
    return np.array([*grid[:-1], *points]), np.array([*grid[1:], *points]), interpolation
