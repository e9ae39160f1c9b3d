"""The solvers that put a level among the states that a system admits."""

import numpy as np

from ...backend.vectors import scalar
from ...solvers.planner import Planner
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.trace import Trace, TraceStore
from .algebraic import AlgebraicSolver
from .constraints import Constraints
from .mass_solver import MassSolver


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

    def __init__(
        self, system: SemiDiscreteSystem, planner: Planner, trace_store: TraceStore
    ) -> None:
        self.system = system
        self.trace = Trace(trace_store, self)
        self.mass_solver = MassSolver(system)
        self.algebraic_solver = None
        if system.algebraic:
            self.algebraic_solver = AlgebraicSolver(system, planner, self.trace)
        self.solved = self.algebraic_solver or _unchanged
        self.constraints = None
        if system.multipliers:
            self.constraints = Constraints(
                system, planner, self.trace, self.mass_solver, self.solved
            )

    def admissible(self, values: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The part of `direction` that keeps linear Casimirs, and the constraints at `values`."""
        kept = self.system.properties.linear_invariants.removed_from(direction)
        direction = self.trace.corrected(kept, direction)
        if self.constraints:
            return self.constraints.tangent(values, scalar(self.system.time.clock), direction)
        return direction

    def try_to_refresh(self) -> bool:
        """Catch up with new coefficients. False means that all must be built again."""
        properties = self.system.properties
        if not self.system.try_to_refresh():
            return False
        if self.algebraic_solver:
            self.algebraic_solver.refresh()
        if self.constraints:
            self.constraints.refresh(self.system.properties is not properties)
        return True


def _unchanged(values: np.ndarray, time: float) -> np.ndarray:
    return values
