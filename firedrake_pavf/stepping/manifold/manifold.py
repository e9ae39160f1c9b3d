"""The solvers that put a level among the states that a system admits."""

from functools import cached_property

import numpy as np

from ...backend.vectors import scalar
from ...solvers.planner import Planner
from ..equation.evaluator import Evaluator
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.trace import Trace
from .algebraic import AlgebraicSolver
from .constraints import Constraints
from .riesz_map import RieszMap


class Manifold:
    """The states of `system` whose algebraic fields are right, and that meet its constraints.

    Attributes
    ----------
    trace
        Records how levels come about, for derivatives.
    solved
        Takes a level and its time to the level with its algebraic fields right.
    constraints
        None if the system has no multipliers.
    """

    def __init__(self, system: SemiDiscreteSystem, planner: Planner, trace: Trace) -> None:
        self.system = system
        self.trace = trace
        self.riesz_map = RieszMap(system, self.trace)
        self.algebraic_solver = None
        if system.algebraic:
            self.algebraic_solver = AlgebraicSolver(system, planner, self.trace)
        self.solved = self.algebraic_solver or _unchanged
        self.constraints = None
        if system.multipliers:
            self.constraints = Constraints(system, planner, self.trace, self.riesz_map, self.solved)

    @cached_property
    def energy(self) -> Evaluator[float]:
        """Takes a level to H."""
        return Evaluator(self.system.forms, self.system.forms.H)

    def retracted(
        self, values: np.ndarray, time: float, before: np.ndarray | None = None
    ) -> np.ndarray:
        """`values`, put on the manifold, with any holonomic constraints as they were `before`."""
        values = self.solved(values, time)
        return self.constraints.projected(values, time, before) if self.constraints else values

    def admissible(self, values: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The part of `direction` that keeps linear Casimirs, and the constraints at `values`."""
        kept = self.system.properties.linear_invariants.removed_from(direction)
        direction = self.trace.corrected(kept, direction)
        if self.constraints:
            return self.constraints.tangent(values, scalar(self.system.time.clock), direction)
        return direction

    def try_to_refresh(self) -> bool:
        """Catch up with new coefficients. False means that all must be built again."""
        return self.system.try_to_refresh()


def _unchanged(values: np.ndarray, time: float) -> np.ndarray:
    return values
