"""The energy that a step has dissipated and supplied."""

import numpy as np

from ... import roundoff
from ..equation.power import NegativeDissipation
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.run_state import Levels
from ..steps.step import Step
from .invariant import Invariant


def transfer(
    system: SemiDiscreteSystem,
    step: Step,
    energy: Invariant,
    levels: Levels,
    new: np.ndarray,
    time: float,
) -> np.ndarray | None:
    """For the last `step`, from `levels`, the oldest of which is at `time`, to the `new` one.

    `energy` is the functional that the step balances. None if no energy was exchanged.
    """
    dt = system.time.step_size
    found = step.transfer()
    if found is not None and found[0] * dt < 0:
        if energy.exceeds(found[0], roundoff.ASSEMBLY, 0, new):
            raise NegativeDissipation(
                f"The dissipation is negative: it would feed {abs(found[0]):.3g} of energy "
                "into this step. Check the sign of its coefficients; where they depend on u, "
                "bound them with max_value(..., 0). u and the stored levels are unchanged."
            )
        found[0] = 0
    if step.removed:
        found = np.array([step.removed, 0]) + (0 if found is None else found)
        if found[0] < 0 and not energy.exceeds(found[0], roundoff.EPSILON, 0, new):
            found[0] = 0
    if not system.has_unmetered_work:
        if not (system.boundary_mu.binds_u and system.boundary_mu.open):
            return found
        # Making u consistent with the data of μ takes some of it through the boundary.
        system.time.set_clock(time + (len(levels) + 1) * dt / 2)
        after, before = (energy([*levels[1:], x]) for x in (new, step.unsolved))
        return found + np.array([0, after - before])
    system.time.set_clock(time + len(levels) * dt / 2)
    dissipated = 0.0 if found is None else found[0]
    return np.array([dissipated, energy([*levels[1:], new]) - energy(levels) + dissipated])
