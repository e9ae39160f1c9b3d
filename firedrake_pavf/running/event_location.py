"""Finding the first time in a step at which a condition crosses zero.

The conditions are sampled on the step's polynomial, which is cheap but approximate. Where one comes
near zero, shorter steps of the scheme itself are taken to its turning points. Between those it is
monotone, so a change of sign brackets exactly one root, which Brent's method finds.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import NamedTuple

import numpy as np
from pyadjoint import stop_annotating
from scipy.optimize import brentq, minimize_scalar

from .. import roundoff
from ..backend.vectors import on_any_rank, scalar
from ..stepping.integrator import Move
from ..stepping.state.horizon import time_roundoff
from ..stepping.state.run_state import RunState
from ..stepping.steps.step import TakenStep
from ..structure.probes import random_generator
from .event import Conditions
from .replayed_events import ReplayedEvents
from .run import Run
from .side_steps import SideSteps
from .steps import Steps

_NUDGE = math.sqrt(roundoff.EPSILON)  # of u: the usual step of a difference quotient
_EDGE = 1e-6  # of a step: how near to its ends, and how well, a turning point is found
_FINE = 64  # intervals in a step, for a condition that comes near zero


class _Point(NamedTuple):
    """The conditions at a share of the last step, with the step to there unless it is an end."""

    share: float
    values: np.ndarray
    move: Move | None = None


class EventLocator:
    """Ends a run at its first event.

    Attributes
    ----------
    index
        The number of the condition that has ended the run, if any has.
    last_event
        The time of the latest event of this run or an earlier one, and what was left of its
        condition.
    """

    def __init__(
        self, run: Run, conditions: Conditions, chosen_steps: bool, last_event: tuple[float, float]
    ) -> None:
        self.last_event = last_event
        self._side_steps = SideSteps(run)
        self._run = run
        self._conditions = conditions
        self.index: int | None = None
        # Steps that a tolerance chooses can be radians long.
        self._intervals = run.discretisation.method.rule.order * (2 if chosen_steps else 1)
        self._previous: TakenStep | None = None
        self._start = conditions()  # Any error in them comes before a file is replaced.
        conditions.require_repeatable(self._start)
        # A condition has no sign until it has left the band of this width around zero.
        self._noise = self._round_off()
        self._signs = np.zeros(len(conditions))
        self._follow(self._start)

    def _round_off(self) -> np.ndarray:
        """What the round-off in u, or the root at which the last run ended, leaves of a zero."""
        run = self._run
        state = run.state
        assert state
        shares = random_generator(run.u.function_space()).uniform(size=state.values.size)
        nudged = state.values * (1 + _NUDGE * shares * run.discretisation.system.stepped)
        slopes = abs(self._sampled(nudged, state.time) - self._start) / _NUDGE
        time, residual = self.last_event
        is_last = (time == state.time) & (abs(self._start - residual) < abs(residual) / 2)
        return np.fmax(roundoff.ASSEMBLY * slopes, np.where(is_last, 2 * abs(residual), 0))

    def _follow(self, values: np.ndarray) -> None:
        has_sign = (self._signs != 0) | (abs(values) > self._noise)
        self._signs = np.sign(values) * has_sign

    def _crossed(self, values: np.ndarray) -> np.ndarray:
        return self._conditions.crossed(self._signs, values)

    def ending(self, steps: Steps, has_callback: bool) -> Steps:
        """`steps`, cut short at the first event."""
        before = self._start
        replayed = ReplayedEvents(self._run, self._conditions)
        replayed.watch(self._signs)
        with closing(steps):
            for finished in steps:
                after = self._conditions()
                if self._ends_in_last_step(before, after):
                    yield True
                    return
                replayed.watch(self._signs)
                yield finished
                before = self._conditions() if has_callback else after
                if (fired := self._crossed(before)).any():
                    self.index = int(fired.argmax())
                    return
                self._follow(before)

    def _ends_in_last_step(self, before: np.ndarray, after: np.ndarray) -> bool:
        with stop_annotating():
            root = self._first_root(_Point(0.0, before), _Point(1.0, after))
        if root is None:
            return False
        run = self._run
        self.index = int(self._crossed(root.values).argmax())
        with run.protected():
            if root.move:
                self._side_steps.end_at(root.move)
            run.recorder.ended_by_event(self._conditions.inputs)
        residual = self._conditions()[self.index]
        is_continuous = abs(residual) < _EDGE * (abs(before) + abs(after))[self.index]
        self.last_event = scalar(run.t), residual if is_continuous else math.nan
        return True

    def _first_root(self, start: _Point, end: _Point) -> _Point | None:
        points = [self._solved(share)._replace(move=None) for share in self._turns(start, end)]
        points.append(end)
        if self._previous is None:
            points = [*self._leaving_the_start(start, points), *points]
        self._previous = self._step
        left = start
        for right in points:
            if self._crossed(right.values).any():
                self._conditions.require_repeatable(end.values)
                return self._located(left, right if right is end else self._solved(right.share))
            self._follow(right.values)
            left = right
        return None

    @property
    def _step(self) -> TakenStep:
        assert self._run.move
        return self._run.move.step

    def _solved(self, share: float) -> _Point:
        """The conditions after a step of the scheme over this share of the last."""
        move = self._side_steps(self._step.time + share * self._step.length)
        with self._run.showing(move.after):
            return _Point(share, self._conditions(), move)

    def _sampled(self, values: np.ndarray, time: float) -> np.ndarray:
        run = self._run
        with stop_annotating(), run.showing(RunState([values], time, scalar(run.dt))):
            return self._conditions.unchecked()

    def _polynomial(self) -> Callable[[float], np.ndarray]:
        """u at a share of the last step.

        A straight line would hide the turning points of a scheme of one stage. So it is bent
        through the level before the step, or if there is none through the middle.
        """
        step = self._step
        if len(step.increments) > 1:
            return lambda share: step.cut_to(share * step.length).after
        previous = self._previous
        comm = self._run.comm
        if previous is None or on_any_rank(comm, not np.array_equal(previous.after, step.before)):
            third = 0.5
            level = self._side_steps(step.time + step.length / 2).after.values
        else:
            third = -previous.length / step.length
            level = previous.before
        change = step.after - step.before
        bend = (level - step.before - third * change) / (third * (third - 1))
        return lambda share: step.before + share * (change + (share - 1) * bend)

    def _turns(self, start: _Point, end: _Point) -> list[float]:
        """The shares of the last step at which a condition that is near zero turns back."""
        step = self._step
        polynomial = self._polynomial()

        def sample(share: float) -> np.ndarray:
            return self._sampled(polynomial(share), step.time + share * step.length)

        def samples(shares: np.ndarray) -> np.ndarray:
            return np.array([start.values, *map(sample, shares[1:-1]), end.values])

        coarse = samples(np.linspace(0, 1, self._intervals + 1))
        least = np.nanmin(abs(coarse), axis=0)
        spread = np.nanmax(coarse, axis=0) - np.nanmin(coarse, axis=0)
        is_near = (least <= spread) & (spread > self._noise)
        if not is_near.any():
            return []
        # Samples just inside the ends show a turn within the first or the last interval.
        edge = max(_EDGE, 2 * time_roundoff(step.time) / abs(step.length))
        shares = np.union1d(np.linspace(0, 1, _FINE + 1), [edge, 1 - edge] if edge < 1 / 2 else [])
        fine = samples(shares)
        turns = {
            _extremum(sample, int(condition), shares[i - 1 : i + 2], fine[i - 1 : i + 2, condition])
            for condition in np.flatnonzero(is_near)
            for i in _turning(fine[:, condition])
        }
        return sorted(float(share) for share in np.clip([*turns], edge, 1 - edge))

    def _leaving_the_start(self, start: _Point, points: list[_Point]) -> list[_Point]:
        """Points ever nearer to the start of the run, until none of the conditions has moved far.

        They show the side to which a condition leaves zero, however soon it comes back.
        """
        step = self._step
        changes = np.max([abs(point.values - start.values) for point in points], axis=0)
        self._noise = np.maximum(self._noise, roundoff.ASSEMBLY * changes)
        self._signs = self._signs * (abs(start.values) > self._noise)
        nearest = max(roundoff.ACCUMULATED, time_roundoff(step.time) / abs(step.length))
        found = [points[0]]
        while True:
            moved = abs(found[-1].values - start.values)
            is_far = moved > np.maximum(abs(start.values), self._noise)
            if not is_far.any() or found[-1].share / 8 < nearest:
                break
            found.append(self._solved(found[-1].share / 8)._replace(move=None))
        self._signs = self._signs * ~is_far
        return found[:0:-1]

    def _located(self, left: _Point, right: _Point) -> _Point:
        """The point just past the first root between two others."""
        for index in range(len(self._conditions)):
            if self._crossed(right.values)[index]:
                right = self._root(index, left, right)
        return right

    def _root(self, index: int, left: _Point, right: _Point) -> _Point:
        step = self._step
        sign = self._signs[index]
        past = right

        def distance(share: float) -> float:
            nonlocal past
            if step.time + share * step.length == step.time + left.share * step.length:
                return float(sign * left.values[index])
            point = right if share == right.share else self._solved(share)
            if sign * point.values[index] <= 0 and share < past.share:
                past = point
            # A condition that stays at zero has reached it earlier, so a zero is no root yet.
            return float(sign * point.values[index]) or -float(sign * left.values[index])

        brentq(distance, left.share, right.share, xtol=roundoff.SOLVE * right.share, disp=False)
        return past


def _turning(samples: np.ndarray) -> Iterable[int]:
    """The indices of the local extrema. One that is flat is taken in its middle."""
    known = np.flatnonzero(~np.isnan(samples))
    slopes = np.sign(np.diff(samples[known]))
    sloped = np.flatnonzero(slopes)
    turns = np.flatnonzero(slopes[sloped[1:]] != slopes[sloped[:-1]])
    return list(map(int, known[(sloped[turns] + 1 + sloped[turns + 1]) // 2]))


def _extremum(
    sample: Callable[[float], np.ndarray], condition: int, shares: np.ndarray, values: np.ndarray
) -> float:
    """The share of a step at which a condition turns, from three `values` around the turn."""
    sign = np.sign(values[0] + values[2] - 2 * values[1])
    found = minimize_scalar(
        lambda share: sign * sample(share)[condition], bounds=shares[::2], options={"xatol": _EDGE}
    )
    return float(found.x if found.fun < sign * values[1] else shares[1])
