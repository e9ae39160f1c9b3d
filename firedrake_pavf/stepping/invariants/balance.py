"""Keeping levels on their invariants and constraints, with their algebraic fields right."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from firedrake import ConvergenceError

from ...symbolic.collocation import integration
from ..equation.power import NegativeDissipation
from ..manifold.manifold import Manifold
from ..state.run_state import Levels
from ..steps.step import Step
from .further import FurtherInvariants
from .invariant import Invariant
from .stiff_fields import StiffProjection

# Round-off; each round must halve the error.
_SETTLED = 3e-15
_SETTLING_ROUNDS = 20
_STILL = 1e-14  # of a field or of the terms of H: a projection that does no more is round-off
_LOST = 1e-12  # of the terms of H: more than their round-off
_NEGATIVE = 1e-13  # of the terms of H: the round-off of a dissipation that is zero


class Balance:
    """Projects levels onto a `target` energy, the further invariants and the constraints."""

    def __init__(
        self,
        manifold: Manifold,
        invariant: Invariant,
        further: FurtherInvariants | None,
        ascent: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._manifold = manifold
        system = manifold.system
        self._system = system
        self._invariant = invariant
        self._ascent = ascent
        self.further = further
        self._of_starter: Balance | None = None

    def transfer(
        self, solver: Step, levels: Levels, level: np.ndarray, time: float
    ) -> np.ndarray | None:
        """What the solver's last step has dissipated and supplied.

        It went from `levels`, the oldest of which is at `time`, to `level`.
        """
        transfer = solver.transfer()
        if transfer is not None and transfer[0] * self._system.time.step_size < 0:
            if self._invariant.exceeds(transfer[0], _NEGATIVE, 0, level):
                raise NegativeDissipation(
                    f"The dissipation is negative: it would feed {abs(transfer[0]):.3g} of energy "
                    "into this step. Check the sign of its coefficients; where they depend on u, "
                    "bound them with max_value(..., 0). u and the stored levels are unchanged."
                )
            transfer[0] = 0
        system = self._system
        if not system.has_unmetered_work:
            return transfer
        energy = self._invariant if len(levels) == len(self._invariant.fields) else self.energy
        system.time.set_clock(time + len(levels) * system.time.step_size / 2)
        dissipated = 0.0 if transfer is None else transfer[0]
        return np.array([dissipated, energy([*levels[1:], level]) - energy(levels) + dissipated])

    @cached_property
    def energy(self) -> Invariant:
        """The true Hamiltonian, of one level."""
        return Invariant(self._manifold, 1, self._system.forms.energy_form)

    def held(
        self, levels: Levels, before: np.ndarray, further: tuple[float, ...], target: float | None
    ) -> Levels:
        """k `levels`, the last of them shifted onto the further invariants and the scheme's own."""
        if self.further:
            held = self.further.held(levels, before, further, target)
            levels = [*levels[:-1], self._manifold.trace.corrected(held, levels[-1])]
        if target is None:
            return levels
        # The scheme's own comes first, should the others be out of reach.
        change = self._manifold.trace.combined([1, -1], levels[-1], before)
        ascent = self._ascent(change)
        reach = self._system.norms(change)
        if self._manifold.constraints:
            ascent = self._manifold.admissible(levels[-1], ascent)
        return self._invariant.restored(levels, len(levels) - 1, ascent, target, reach) or levels

    def constrained(
        self,
        levels: Levels,
        before: np.ndarray,
        time: float,
        further: tuple[float, ...],
        target: float | None,
        in_doubt: bool = False,
    ) -> tuple[Levels, float]:
        """Project the last level, which is at `time`, and shift it in turn, until both are right.

        Also returns the work that data or a source have done through the projections. Unless it
        is `in_doubt`, the energy is taken to be right until a projection has moved the level.
        """
        system = self._system
        constraints = self._manifold.constraints
        work = 0.0
        assert constraints
        for turn in range(_SETTLING_ROUNDS):
            old = levels[-1]
            new = constraints.projected(levels[-1], time, before)
            moved = new is not old and (system.norms(new - old) > _STILL * system.norms(new)).any()
            unprojected = levels
            levels = [*levels[:-1], new]
            if moved and constraints.do_work:
                work += self._invariant(levels) - self._invariant(unprojected)
            if not (moved or ((in_doubt or constraints.are_curved) and turn == 0)):
                break
            goal = None if target is None else target + work
            is_off = goal is not None and self._invariant.exceeds(
                self._invariant(levels) - goal, _STILL, goal, new
            )
            if not (is_off or (moved and self.further)) or turn + 1 == _SETTLING_ROUNDS:
                break
            shifted = self.held(levels, before, further, goal)
            levels = [*levels[:-1], self._manifold.solved(shifted[-1], time)]
        return levels, work

    def solved(self, levels: Levels, first: int, time: float) -> Levels:
        """Levels from `time` on, with the algebraic fields right from `first` on."""
        system = self._system
        return [
            x if j < first else self._manifold.solved(x, time + j * system.time.step_size)
            for j, x in enumerate(levels)
        ]

    def settled(
        self,
        levels: Levels,
        first: int,
        time: float,
        target: float | None,
        shift: Callable[[Levels], Levels],
    ) -> Levels:
        """Shift levels and solve for their algebraic fields in turn, until both are right.

        A step finds those fields only in the mean, and making them right can move the invariant.
        """
        previous = np.inf
        for _ in range(_SETTLING_ROUNDS if target is not None else 0):
            assert target is not None
            error = abs(self._invariant(levels) - target)
            if error > previous / 2 or not self._invariant.exceeds(
                error, _SETTLED, target, levels[-1]
            ):
                break
            levels = self.solved(shift(levels), first, time)
            previous = error
        return levels

    def closed(
        self,
        level: np.ndarray,
        before: np.ndarray,
        increments: np.ndarray,
        time: float,
        further: tuple[float, ...],
        target: float | None,
    ) -> np.ndarray:
        """The `level` that a one-level scheme has reached, settled however stiff its fields are.

        Stiff algebraic fields swing about their true values, further with every step. Once they are
        off by more than their size, they start again from their mean over the step.
        """
        system = self._system
        change = increments[0]
        unknown = system.algebraic.dofs & system.boundary.free
        mean = np.where(unknown, before + integration(len(increments))[0] @ increments, level)
        swings = (system.norms(level - mean) > system.norms(mean)).any()
        if target is None and not swings:
            return level
        system.time.set_clock(time)
        energy = self._invariant([before + change]) if target is None else target

        def is_off(values: np.ndarray) -> bool:
            return self._invariant.exceeds(self._invariant([values]) - energy, _LOST, energy, mean)

        if not (swings and is_off(level) and self._projection.is_unresolved(level, mean, change)):
            shift = partial(self.held, before=before, further=further, target=energy)
            (settled,) = self.settled([level], 0, time, energy, shift)
            if settled is level or not is_off(settled):
                return level if target is None else settled
        moved = self._projection(mean if swings else level, change, energy, further)
        if moved is not None and not is_off(moved := self._manifold.solved(moved, time)):
            return moved
        if not swings:
            return settled  # The drift is reported.
        raise ConvergenceError(
            "the algebraic fields are so stiff that solving for them at the end of the step "
            f"changes the energy by {self._invariant([level]) - energy:.3g}, and no state nearby "
            "has the right energy. Furihata() avoids that jump if H is quadratic in them"
        )

    def started(
        self, starter: Step, level: np.ndarray, before: np.ndarray, time: float
    ) -> np.ndarray:
        """A `level` that the starter of a multistep scheme has reached, settled as by `closed`."""
        system = self._system
        if not system.algebraic:
            return level
        if self._of_starter is None:
            self._of_starter = Balance(self._manifold, self.energy, None, starter.ascent)
        return self._of_starter.closed(level, before, starter.stages()[0], time, (), None)

    @cached_property
    def _projection(self) -> StiffProjection:
        return StiffProjection(self._manifold, self._invariant, self.further)
