"""The size that a field is about to have.

A field that rises from nothing has an error as large as itself at any dt, or takes hundreds of
steps for each few orders of magnitude. Its first errors only matter beside what it will become.
"""

from contextlib import suppress

import numpy as np
from firedrake import ConvergenceError

from .. import roundoff
from ..stepping.equation.forcing import FINITE, LoadLimit, Survey
from ..stepping.equation.power import NegativeDissipation
from ..stepping.error.norm import ErrorNorm
from ..stepping.one_level import OneLevelIntegrator
from ..stepping.state.run_state import Motion, RunState
from ..stepping.steps.step import TakenStep
from .error_weights import change_in
from .step_size import MIN_FACTOR, TRIES

_SHARE = 1e-4  # of the size to come, from which on a field is followed: one trial is only a guess
_EXPLAINED = 1e3  # the factor by which a motion may exceed that guess, and be put down to the load
_EARLY = 1 / 16  # of the time to its arrival: a load that has begun by then has no long tail
_HORIZON = 1e3  # runs' lengths, within which a load must level off to have a size at all


class ToleranceFloor:
    """Learns from trial steps: those that were too long, and one where a load has arrived."""

    def __init__(self, integrator: OneLevelIntegrator, norm: ErrorNorm, angle: float) -> None:
        self._integrator = integrator
        self._method = integrator.method
        self._norm = norm
        self._angle = angle
        self._tried = self._loaded = np.zeros(len(integrator.method.system.fields))
        # The signal and place of that load, its value at the start, and how far it moves from that.
        self._load: tuple[tuple[int, int], float, float] | None = None

    def scout(self, state: RunState, survey: Survey, limit: LoadLimit) -> None:
        """If the first load is to draw a field out of nothing, take a step at its arrival."""
        loads = self._method.loads
        end = survey.times[-1]
        moved = abs(survey.values - survey.values[..., :1])
        furthest = moved.max(axis=-1)
        halfway = (2 * moved >= furthest[..., None]).argmax(axis=-1)
        arrivals = np.where(furthest > 0, halfway, np.inf)
        if not np.isfinite(arrivals).any():
            return
        signal, place = np.unravel_index(arrivals.argmin(), arrivals.shape)
        which = (int(signal), int(place))
        index = int(arrivals.min())
        self._load = which, survey.values[which][0], furthest[which]
        wait = survey.times[index] - state.time
        at_rest = not self._method.system.norms(state.values).all()
        if not at_rest and self._arrived(state.time + _EARLY * wait) > _SHARE:
            return
        far = _HORIZON * (end - state.time)
        near, beyond = (loads.survey(state.time, end + x).ranges[which] for x in (far, 4 * far))
        if not beyond <= 2 * near < FINITE:
            return
        time = survey.times[index - 1] if index + 1 == len(survey.times) else survey.times[index]
        length = limit(time, min(wait, end - time, key=abs))[0]
        constraints = self._method.manifold.constraints
        # Constraints that do work pass a load on at once, in any step.
        first = 2 if constraints and constraints.do_work else 0
        for cuts in range(first, first + TRIES):
            with (
                suppress(ConvergenceError, NegativeDissipation),
                self._method.system.work.uncounted(),
            ):
                move = self._integrator.tried(
                    state._replace(time=time), length * MIN_FACTOR**cuts, None, frugal=True
                )
                self._loaded = change_in(move.step, self._norm)
                return

    def _arrived(self, time: float) -> float:
        """How much of the load there is."""
        assert self._load
        which, first, furthest = self._load
        (value,) = self._method.loads.values(np.array([time]))[which]
        return float(abs(value - first) / furthest)

    def __call__(self, motion: Motion, change: np.ndarray, step: TakenStep) -> np.ndarray:
        """The least size of each field in a `step` that is tried, and leads to `motion`."""
        self._tried = np.maximum(self._tried, change)
        rising = change / self._angle >= motion.largest / 2
        least = np.where(rising, _SHARE * self._tried, 0)
        waiting = motion.largest < _SHARE * self._loaded
        if waiting.any():
            # A small motion that was there before the load keeps its own size.
            share = self._arrived(step.time + step.length) + roundoff.EPSILON
            driven = waiting & (change <= _EXPLAINED * share * self._loaded)
            least = np.maximum(least, np.where(driven, _SHARE * self._loaded, 0))
        return least
