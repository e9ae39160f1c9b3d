"""Making k levels out of one."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..invariants.balance import Balance
from ..invariants.invariant import SUMMATION_NOISE, Invariant
from ..manifold.manifold import Manifold
from ..state.run_state import Levels, RunState
from ..steps.step import Step

Aim = Callable[[Levels], np.ndarray]

STARTUP = PETSc.Log.Event("PAVFStartUp")
_KEPT = 2 * SUMMATION_NOISE  # what a shift may leave, and the evaluation after it
# A shift up the gradient may be a few second differences, or where those vanish a part of a step.
_CURVATURES = 4
_OF_A_STEP = 1 / 16
_BUDGET_NOISE = 1e-14  # of its entries, each of which is a long sum


class StartUp:
    """Takes one-level steps with `starter`."""

    def __init__(
        self, manifold: Manifold, invariant: Invariant, balance: Balance, starter: Step
    ) -> None:
        self._manifold = manifold
        system = manifold.system
        self._system = system
        self._invariant = invariant
        self._balance = balance
        self.starter = starter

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
                new = solved = self.starter(levels[-1:], newest)
                budget = budget.extended(
                    self._balance.transfer(self.starter, levels[-1:], new, newest)
                )
                new = self._balance.started(self.starter, new, levels[-1], newest + state.dt)
                if self._balance.further:
                    held = self._balance.further.values(levels[0]).tolist()
                    new = self._balance.further.held([new], levels[-1], held, None)
                    new = self._manifold.solved(
                        self._manifold.trace.corrected(new, solved), newest + state.dt
                    )
                    if self._manifold.constraints:
                        step = levels[-1], newest + state.dt, tuple(held)
                        (new,), _ = self._balance.constrained([new], *step, None)
                levels.append(self._manifold.trace.corrected(new, solved))
        return state._replace(levels=levels, budget=budget)

    def restarted(
        self,
        fresh: RunState,
        before: RunState,
        value: float | None,
        keep_first: bool,
        aim: Aim | None,
    ) -> tuple[RunState, bool]:
        """A state of one level, completed; and whether it could be given the invariant `value`.

        While a trace is kept, `aim` tells it the energy that the new levels must have.
        """
        assert before.start
        balance = self._balance
        further = before.start.further
        (values,) = fresh.levels
        if balance.further:
            held = balance.further.held([values], before.values, further, None)
            values = self._manifold.trace.corrected(held, values)
        values = self._manifold.solved(values, fresh.time)
        constraints = self._manifold.constraints
        if constraints:
            values = constraints.projected(values, fresh.time, before.values)
        fresh = self.extended(fresh._replace(levels=[values]), len(self._invariant.fields))
        fresh = fresh._replace(budget=fresh.budget.opened())
        if value is None:
            return fresh, True
        target = value - fresh.budget.net
        first = int(keep_first)
        if booked := self._booked(fresh, before, target, share=0.5):
            return booked, True
        if aim:
            self._manifold.trace.aim_at(target, aim(fresh.levels))
        path = fresh.levels if balance.further else self.extended(fresh, 3).levels

        def shift(levels: Levels) -> Levels:
            if balance.further:
                return balance.held(levels, levels[-2], further, target)
            return self._shifted(levels, first, path, target) or levels

        levels = shift(fresh.levels)
        if self._system.algebraic:
            levels = balance.solved(levels, first, fresh.time)
            levels = balance.settled(levels, first, fresh.time, target, shift)
        if constraints:
            starts = fresh.time + fresh.dt * np.arange(-1, len(levels) - 1)
            times = [fresh.horizon.latest(start, fresh.dt) + fresh.dt for start in starts]
            pairs = zip(levels[:-1], times, strict=False)
            levels = [*(constraints.projected(*pair, before.values) for pair in pairs), levels[-1]]
            levels, _ = balance.constrained(levels, levels[-2], times[-1], further, target, True)
        fresh = fresh._replace(
            levels=list(map(self._manifold.trace.corrected, levels, fresh.levels))
        )
        error = self._invariant(levels) - target
        if not self._invariant.is_alarming(error, _KEPT, target, levels[-1], before.scale):
            return fresh, True
        booked = self._booked(fresh, before, target, share=np.inf)
        return booked or fresh, booked is not None

    def _shifted(self, levels: Levels, first: int, path: Levels, target: float) -> Levels | None:
        # A difference of levels keeps every linear invariant. Along the second difference, H
        # changes at the rate −d²H(δ, δ), which is seldom near zero.
        system = self._system
        curvature = self._manifold.trace.combined(
            [system.boundary.free], self._manifold.trace.combined([1, -2, 1], *path[:3])
        )
        reach = system.norms(curvature)
        change = self._manifold.trace.combined([-1, 1], *path[:2])
        if shifted := self._invariant.restored(levels, first, curvature, target, reach):
            return shifted
        reach = np.maximum(_CURVATURES * reach, _OF_A_STEP * self._system.norms(change))
        return self._invariant.restored(levels, first, self.starter.ascent(change), target, reach)

    def _booked(
        self, fresh: RunState, before: RunState, target: float, share: float
    ) -> RunState | None:
        """`fresh`, with its missing energy in the budget, if that is within `share` of a transfer.

        What is exchanged across a restart is known only to O(dt²), so its levels need no shift.
        """
        if not self._system.exchanges_energy:
            return None
        missing = target - self._invariant(fresh.levels)
        lost, gained = fresh.budget.reported - before.budget.reported
        noise = _BUDGET_NOISE * fresh.budget.size
        if abs(missing) <= noise:
            return fresh
        if lost > 0 and -lost <= missing <= share * lost and -missing <= share * lost:
            return fresh._replace(budget=fresh.budget.adjusted(np.array([missing, 0])))
        if gained and abs(missing) <= share * abs(gained):
            return fresh._replace(budget=fresh.budget.adjusted(np.array([0, -missing])))
        return None
