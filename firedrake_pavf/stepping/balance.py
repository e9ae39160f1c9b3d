"""Keeping levels on their invariants, with their algebraic fields right."""

from collections.abc import Callable

import numpy as np

from .clocked_system import ClockedSystem
from .further_invariants import FurtherInvariants
from .invariant import Invariant
from .power import NegativeDissipation
from .state import Levels
from .step_solver import StepSolver

_SETTLED, _SETTLING_ROUNDS = 3e-15, 20


class Balance:
    """A `target` is the energy that levels must have; None if the scheme has no such law."""

    def __init__(
        self,
        system: ClockedSystem,
        invariant: Invariant,
        further: FurtherInvariants | None,
        ascent: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._system, self._invariant, self._ascent = system, invariant, ascent
        self.further = further

    def transfer(self, solver: StepSolver, level: np.ndarray) -> np.ndarray | None:
        """What the solver's last step, to `level`, has dissipated and supplied."""
        transfer = solver.transfer()
        if transfer is not None and transfer[0] * self._system.step_size < 0:
            if self._invariant.exceeds(transfer[0], 1e-13, 0, level):
                raise NegativeDissipation(
                    f"The dissipation is negative: it would feed {abs(transfer[0]):.3g} of energy "
                    "into this step. Check the sign of its coefficients; where they depend on u, "
                    "bound them with max_value(..., 0). u and the stored levels are unchanged."
                )
            transfer[0] = 0
        return transfer

    def held(
        self, levels: Levels, before: np.ndarray, further: tuple[float, ...], target: float | None
    ) -> Levels:
        """k `levels`, the last of them shifted onto the further invariants and the scheme's own."""
        if self.further:
            levels = [*levels[:-1], self.further.held(levels, before, further, target)]
        if target is None:
            return levels
        # The scheme's own comes first, should the others be out of reach.
        change = levels[-1] - before
        ascent, reach = self._ascent(change), self._system.norms(change)
        return self._invariant.restored(levels, len(levels) - 1, ascent, target, reach) or levels

    def solved(self, levels: Levels, first: int, time: float) -> Levels:
        """Levels from `time` on, with the algebraic fields right from `first` on."""
        system = self._system
        return [
            x if j < first else system.solved(x, time + j * system.step_size)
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
            levels, previous = self.solved(shift(levels), first, time), error
        return levels
