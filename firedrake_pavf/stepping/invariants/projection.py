"""Putting a new level onto its invariants and constraints, with its algebraic fields right."""

from collections.abc import Sequence
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError

from ... import roundoff
from ...backend.vectors import added, components, lengths
from ...limits import MOST_ITERATIONS
from ...symbolic.collocation import integration
from ..manifold.constraints import Constraints
from ..manifold.manifold import Manifold
from ..state.run_state import Levels
from ..state.trace import Ascent, Combined
from ..steps.step import Step
from .further import FurtherInvariants
from .gauss_newton import Condition
from .invariant import Invariant
from .secant import Root
from .stiff_fields import StiffProjection


class Goal(NamedTuple):
    """What a level must meet."""

    before: np.ndarray  # an earlier level, which has the right holonomic constraints
    time: float
    further: Sequence[float]  # the values of the further invariants
    energy: float | None  # that of the scheme's own, if it has one


class Projection:
    """Moves the last of the k levels of an `invariant`, which has just come from `step`."""

    def __init__(
        self,
        manifold: Manifold,
        invariant: Invariant,
        further: FurtherInvariants | None,
        step: Step,
    ) -> None:
        self._manifold = manifold
        self._system = manifold.system
        self._trace = manifold.trace
        self._invariant = invariant
        self._further = further
        self._step = step
        self._slope = 0.0
        # Scaled as a whole, a field of μ still meets its constraints.
        parts = [part.dofs for part in components(self._system.space)]
        self._parts = self._system.fields if manifold.constraints else parts

    def ascent(self, increment: np.ndarray) -> np.ndarray:
        """A direction in which H grows, which keeps the boundary values and integrals like ∫u."""
        system = self._system
        direction = self._step.gradient_along(increment) * system.stepped
        # This gives each component the units of u, times a common factor.
        ascent = np.zeros(direction.size)
        for part, size in zip(
            self._parts, lengths(system.comm, increment, self._parts), strict=True
        ):
            ascent[part] = direction[part] * (size * size)
        ascent = system.properties.linear_invariants.removed_from(ascent)
        # H then has much the same slope along it from step to step.
        slope = added(system.comm, ascent.dot(direction)) or 1
        return self._trace.note(
            ascent / slope, Ascent(self._parts, slope), increment, self._step.unsolved
        )

    def restored(self, levels: Levels, new: np.ndarray, goal: Goal) -> np.ndarray | None:
        """`new`, from an inexact step after `levels`, with the energy and integrals like ∫u right.

        None if that is too far. The slope along δH/δu changes little from step to step, so as a
        rule two evaluations of the invariant are enough, and one if the solve was all but exact.
        """
        system = self._system
        assert goal.energy is not None
        increment = system.properties.linear_invariants.removed_from(new - levels[0])
        window: Levels | None
        window = [*levels[1:], self._trace.corrected(levels[0] + increment, new)]
        start = Root(0, self._invariant(window) - goal.energy, self._slope)
        if not abs(start.error) <= 2 * roundoff.ARITHMETIC * abs(goal.energy):
            self._trace.note(increment, Combined([1, -1]), new, levels[0])
            ascent = self.ascent(increment)
            reach = system.norms(increment)
            window, self._slope = self._invariant.restored(
                window, -1, ascent, goal.energy, reach, start
            )
        return self._manifold.solved(window[-1], goal.time) if window else None

    def __call__(self, levels: Levels, goal: Goal, in_doubt: bool = False) -> tuple[Levels, float]:
        """`levels`, whose algebraic fields are right, with the last one meeting the `goal`.

        Also returns the work that data or a source have done through the constraints. Unless it is
        `in_doubt`, the energy is taken to be right where nothing can have moved it.
        """
        constraints = self._manifold.constraints
        if self._further:
            levels = self.shifted(levels, goal)
        if self._system.algebraic and len(levels) == 1:
            levels = [self._closed(levels[0], goal)]
        elif self._system.has_algebraic_values:
            in_doubt = True  # A step finds those only in the mean.
        if not (constraints or in_doubt):
            return levels, 0.0
        return self._settled(
            levels, goal, constraints, in_doubt or bool(constraints and constraints.are_curved)
        )

    def shifted(self, levels: Levels, goal: Goal) -> Levels:
        """`levels`, with the last moved onto the invariants. Its algebraic fields then follow."""
        *earlier, new = levels
        before = earlier[-1] if earlier else goal.before
        if self._further:
            held = self._further.held(new, before, goal.further, self._own(levels, goal))
            new = self._trace.corrected(held, new)
        # The scheme's own comes first, should the others be out of reach.
        if goal.energy is not None:
            change = self._trace.combined([1, -1], new, before)
            ascent = self.ascent(change)
            if self._manifold.constraints:
                ascent = self._manifold.admissible(new, ascent)
            reach = self._system.norms(change)
            restored, _ = self._invariant.restored([*earlier, new], -1, ascent, goal.energy, reach)
            new = restored[-1] if restored else new
        return [*earlier, self._manifold.solved(new, goal.time)]

    def _own(self, levels: Levels, goal: Goal) -> list[Condition]:
        """The condition on the scheme's own invariant, if there is one."""
        if goal.energy is None:
            return []
        size = max(abs(goal.energy), self._invariant.magnitude(levels[-1]))
        return [Condition(self._invariant, goal.energy, size, levels[:-1])]

    def _settled(
        self, levels: Levels, goal: Goal, constraints: Constraints | None, in_doubt: bool
    ) -> tuple[Levels, float]:
        """Move onto the manifold and onto the invariants in turn, until both are met."""
        system = self._system
        invariant = self._invariant
        work = 0.0
        previous = np.inf
        for turn in count():
            old = levels
            new = old[-1]
            if constraints:
                new = constraints.projected(new, goal.time, goal.before)
                levels = [*old[:-1], new]
            moved = new is not old[-1] and any(
                system.norms(new - old[-1]) > roundoff.ARITHMETIC * system.norms(new)
            )
            if moved and constraints and constraints.do_work:
                work += invariant(levels) - invariant(old)
            if not (moved or in_doubt) or turn == MOST_ITERATIONS:
                break
            target = None if goal.energy is None else goal.energy + work
            error = 0 if target is None else abs(invariant(levels) - target)
            if error <= previous / 2 and invariant.exceeds(
                error, roundoff.ARITHMETIC, target or 0, new
            ):
                previous = error
            elif not (moved and self._further):
                break
            levels = self.shifted(levels, goal._replace(energy=target))
            in_doubt = system.has_algebraic_values
        return levels, work

    def _closed(self, level: np.ndarray, goal: Goal) -> np.ndarray:
        """The `level` that a one-level scheme has reached, settled however stiff its fields are.

        Stiff algebraic fields swing about their true values, further with every step. Once they are
        off by more than their size, they start again from their mean over the step.
        """
        system = self._system
        invariant = self._invariant
        increments = self._step.stages()[0]
        change = increments[0]
        unknown = system.algebraic.dofs & system.boundary.free
        mean = np.where(unknown, goal.before + integration(len(increments))[0] @ increments, level)
        swings = (system.norms(level - mean) > system.norms(mean)).any()
        if goal.energy is None and not swings:
            return level
        system.time.set_clock(goal.time)
        energy = invariant([goal.before + change]) if goal.energy is None else goal.energy
        aim = goal._replace(energy=energy)

        def is_off(values: np.ndarray) -> bool:
            return invariant.exceeds(invariant([values]) - energy, roundoff.STALLED, energy, mean)

        if not (swings and is_off(level) and self._stiff.is_unresolved(level, mean, change)):
            (settled,), _ = self._settled([level], aim, None, in_doubt=True)
            if settled is level or not is_off(settled):
                return level if goal.energy is None else settled
        start = mean if swings else level
        conditions = self._own([start], aim)
        if self._further:
            conditions += self._further.conditions(start, goal.further).values()
        moved = self._stiff(start, change, conditions)
        if moved is not None and not is_off(moved := self._manifold.solved(moved, goal.time)):
            return self._trace.corrected(moved, level)
        if not swings:
            return settled  # The drift is reported.
        raise ConvergenceError(
            "the algebraic fields are so stiff that solving for them at the end of the step "
            f"changes the energy by {invariant([level]) - energy:.3g}, and no state nearby "
            "has the right energy. Furihata() avoids that jump if H is quadratic in them"
        )

    @cached_property
    def _stiff(self) -> StiffProjection:
        return StiffProjection(self._manifold, self._invariant)
