"""How the loads vary in time, read from their formulas.

A load is whatever depends on t: in the forms, or in the Dirichlet data. Samples alone can miss a
pulse or alias a period, so they are compared with bounds over whole intervals.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ... import roundoff
from ...magnitudes import VISIBLE
from ...symbolic.collocation import basis, gauss, moments
from ...symbolic.forms import terminals
from ...symbolic.interval_extension import IntervalExtension
from ...symbolic.signals import is_uniform, signals
from ..state.horizon import BLUR, time_roundoff
from .caching import cached_by
from .moving_loads import MovingLoad
from .numbers import is_number
from .semi_discrete import SemiDiscreteSystem
from .signals import FINITE as FINITE
from .signals import HALVINGS, SAMPLES, Signals, timed_expressions

_MISFIT = 0.05  # of a signal's range in a step: far above that of any step that meets a tolerance
_LEAD = 4  # widths of a feature: if it lies further ahead, one step leads up to it
_RISING = 4  # more than a steady rise gains over twice the time, or a square


class Survey(NamedTuple):
    """Samples with nothing large between them, by signal, place and time."""

    times: np.ndarray
    values: np.ndarray

    @property
    def ranges(self) -> np.ndarray:
        return np.ptp(self.values, axis=-1)


class Forcing:
    """The signals of a system: the factors of its loads that depend on t."""

    def __init__(self, system: SemiDiscreteSystem) -> None:
        timed = timed_expressions(system)
        numbers = {t for x in timed for t in terminals(x) if is_number(t)}
        self._system = system
        self._found = signals(timed, system.time.clock, numbers)
        self._extension = IntervalExtension(self._found)
        self._in_space = [x for x in self._found if not is_uniform(x, numbers)]

    def __bool__(self) -> bool:
        return bool(self._found)

    @cached_by("_system.version")
    def signals(self) -> Signals:
        return Signals(self._system, self._extension)

    def moving(self, start: float, end: float) -> list[MovingLoad]:
        """The signals that vary in space, on the whole mesh, for a run between these times."""
        return [MovingLoad(self._system, signal, start, end) for signal in self._in_space]

    def values(self, times: np.ndarray) -> np.ndarray:
        """By signal, place and time."""
        return self.signals.values(times)

    def survey(self, start: float, end: float) -> Survey:
        """Sample the signals, and more finely wherever their bounds are far outside the samples."""
        times = np.linspace(start, end, SAMPLES**2 + 1)
        values = self.values(times)
        first = times[:-1]
        second = times[1:]
        for _ in range(HALVINGS):
            excess = _excess(self.signals.bounds(first, second), values, 0).reshape(-1, len(first))
            # For each signal the worst piece, which may be one of many.
            worst = np.unique(excess.argmax(axis=1)[excess.max(axis=1) > 0])
            if not worst.size:
                break
            cuts = np.linspace(first[worst], second[worst], SAMPLES + 1)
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
        values = self.values(time + dt * np.arange(-SAMPLES, SAMPLES + 1))
        past, future = (np.ptp(x, axis=-1) for x in (values[..., : SAMPLES + 1], values))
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
        bounds = self._loads.signals.bounds(*times)
        _, grid, nodes = np.split(bounds[0], [SAMPLES, 2 * SAMPLES + 1], axis=-1)
        size = abs(grid).max(axis=-1, keepdims=True)
        # Bounds are too wide by a term of first order, so they cannot be held to the range in a
        # short step. A share of the range in the run, or of a share of the value, is let through.
        hidden = VISIBLE * (self._ranges + VISIBLE * size)
        if (_excess(bounds[..., :SAMPLES], grid, hidden) > 0).any():
            return False
        seen = _MISFIT * np.ptp(grid, axis=-1, keepdims=True) + roundoff.ASSEMBLY * size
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
            if abrupt and abs(width) <= SAMPLES * time_roundoff(start):
                length = self._jump(time, start, start + width) - time
        return length, abrupt

    def _jump(self, time: float, start: float, end: float) -> float:
        """The last time before the first jump between `start` and `end`."""
        times = np.linspace(start, end, SAMPLES * BLUR + 1)
        changes = abs(np.diff(self._loads.values(times))) / np.where(self._ranges, self._ranges, 1)
        found = float(times[changes.max(axis=(0, 1)).argmax()])
        return found if self.sees(time, found - time) else start


def _excess(bounds: np.ndarray, samples: np.ndarray, allowed: np.ndarray | float) -> np.ndarray:
    """How far bounds stand out beyond three times the range of the samples."""
    low = samples.min(axis=-1, keepdims=True)
    high = samples.max(axis=-1, keepdims=True)
    margin = high - low + allowed + roundoff.ASSEMBLY * np.maximum(high, -low)
    return np.asarray(np.maximum(low - bounds[0], bounds[1] - high) - margin)


@cache
def _pattern(stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends of: the pieces of a step, an even grid, and about as many Gauss points as the
    step and its halves have. Then the matrix that interpolates from the last to the grid."""
    count = 2 * stages + 1
    grid = np.linspace(0, 1, SAMPLES + 1)
    points = [*grid, *gauss(count)[0]]
    interpolation = (basis(count, grid) @ moments(count, count)).T
    return np.array([*grid[:-1], *points]), np.array([*grid[1:], *points]), interpolation
