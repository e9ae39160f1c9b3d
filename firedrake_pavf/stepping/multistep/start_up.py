"""Making k levels out of one."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ... import roundoff
from ...magnitudes import WRONG
from ..invariants.invariant import SUMMATION_NOISE
from ..invariants.projection import Goal, Projection
from ..invariants.transfer import transfer
from ..method import Method
from ..state.run_state import Levels, RunState

Aim = Callable[[Levels], np.ndarray]

STARTUP = PETSc.Log.Event("PAVFStartUp")
BOOKED_SHARE = 0.5  # of a step's transfer: the energy that a restart may book, and not restore
_CURVATURES = 4  # the second differences that a shift up the gradient may be long


class StartUp:
    """Takes one-level steps with the `starter` of a method."""

    def __init__(self, method: Method) -> None:
        manifold = method.manifold
        self._manifold = manifold
        self._system = method.system
        self._invariant = method.invariant
        self._energy = method.hamiltonian
        self._further = method.further
        self.starter = method.starter
        self._of_one_level = Projection(manifold, self._energy, method.further, self.starter)
        self._of_all = Projection(manifold, self._invariant, method.further, self.starter)

    def stepped(self, level: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray | None]:
        """The level after one step from `time`, and the energy that was dissipated and supplied."""
        new = self.starter([level], time)
        return new, transfer(self._system, self.starter, self._energy, [level], new, time)

    def extended(self, state: RunState, count: int) -> RunState:
        """`state`, with its levels continued until there are `count`."""
        levels = list(state.levels)
        budget = state.budget
        while len(levels) < count:
            with STARTUP:
                due = state.oldest_time + (len(levels) - 1) * state.dt
                newest = state.horizon.latest(due, state.dt)
                if newest != due:
                    state = state.remembering(provisional=state.horizon)
                new, booked = self.stepped(levels[-1], newest)
                budget = budget.extended(booked)
                if self._further or self._system.algebraic:
                    held = self._further.values(levels[0]) if self._further else ()
                    goal = Goal(levels[-1], newest + state.dt, held, None)
                    (new,), _ = self._of_one_level([new], goal)
                levels.append(new)
        return state._replace(levels=levels, budget=budget)

    def restarted(
        self,
        fresh: RunState,
        before: RunState,
        value: float | None,
        keep_first: bool,
        aim: Aim | None,
        share: float,
    ) -> tuple[RunState, bool]:
        """A state of one level, completed; and whether it could be given the invariant `value`.

        While a trace is kept, `aim` tells it the energy that the new levels must have. See
        `_booked` for the `share`.
        """
        assert before.start
        goal = Goal(before.values, fresh.time, before.start.further, None)
        (values,) = self._of_one_level.shifted(fresh.levels, goal)
        if self._manifold.constraints:
            values = self._manifold.constraints.projected(values, fresh.time, before.values)
        fresh = self.extended(fresh._replace(levels=[values]), len(self._invariant.fields))
        fresh = fresh._replace(budget=fresh.budget.opened())
        if value is None:
            return fresh, True
        target = value - fresh.budget.net
        if booked := self._booked(fresh, before, target, share):
            return booked, True
        if aim:
            self._manifold.trace.aim_at(target, aim(fresh.levels))
        levels = fresh.levels if self._further else self._shifted(fresh, int(keep_first), target)
        starts = fresh.time + fresh.dt * np.arange(-1, len(levels) - 1)
        times = [fresh.horizon.latest(start, fresh.dt) + fresh.dt for start in starts]
        levels = [
            new if new is old else self._manifold.retracted(new, time, before.values)
            for new, old, time in zip(levels, fresh.levels, times, strict=True)
        ]
        if self._further or self._system.has_algebraic_values or self._manifold.constraints:
            levels, _ = self._of_all(levels, goal._replace(time=times[-1], energy=target), True)
        fresh = fresh._replace(levels=levels)
        error = self._invariant(levels) - target
        noise = 2 * SUMMATION_NOISE  # what a shift may leave, and the evaluation after it
        if not self._invariant.is_alarming(error, noise, target, levels[-1], before.scale):
            return fresh, True
        booked = self._booked(fresh, before, target, share=np.inf)
        return booked or fresh, booked is not None

    def _shifted(self, fresh: RunState, first: int, target: float) -> Levels:
        """The levels of `fresh`, shifted from the `first` on towards the `target` energy."""
        # A difference of levels keeps every linear invariant. Along the second difference, H
        # changes at the rate −d²H(δ, δ), which is seldom near zero.
        system = self._system
        combined = self._manifold.trace.combined
        path = self.extended(fresh, 3).levels
        curvature = combined([system.boundary.free], combined([1, -2, 1], *path[:3]))
        reach = system.norms(curvature)
        shifted, _ = self._invariant.restored(fresh.levels, first, curvature, target, reach)
        if not shifted:
            change = combined([-1, 1], *path[:2])
            # Where those vanish, a small part of a step is allowed.
            reach = np.maximum(_CURVATURES * reach, WRONG * system.norms(change))
            ascent = self._of_all.ascent(change)
            shifted, _ = self._invariant.restored(fresh.levels, first, ascent, target, reach)
        return shifted or fresh.levels

    def _booked(
        self, fresh: RunState, before: RunState, target: float, share: float
    ) -> RunState | None:
        """`fresh`, with its missing energy in the budget, if that is within `share` of a transfer.

        What is exchanged across a restart is known only to O(dt²), so its levels need no shift.
        """
        if not self._system.exchanges_energy:
            return None
        missing = target - self._invariant(fresh.levels)
        if abs(missing) <= roundoff.ARITHMETIC * fresh.budget.size:
            return fresh
        lost, gained = (fresh.budget.reported - before.budget.reported).tolist()
        if abs(missing) <= share * lost and missing >= -lost:
            return fresh._replace(budget=fresh.budget.adjusted(np.array([missing, 0])))
        if abs(missing) <= share * abs(gained):
            return fresh._replace(budget=fresh.budget.adjusted(np.array([0, -missing])))
        return None
