"""Solving all equations that have no time derivative and no multiplier."""

import numpy as np

from ...solvers.planner import Planner
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.trace import Solved, Trace
from .algebraic import AlgebraicSolver, definitions, stationary_energy
from .reservoir import ReservoirSolver


class Consistency:
    """Finds the algebraic fields, then u where only μ has data, and then the defined fields."""

    def __init__(self, system: SemiDiscreteSystem, planner: Planner, trace: Trace) -> None:
        self._trace = trace
        self.solvers: list[AlgebraicSolver | ReservoirSolver] = []
        if system.algebraic:
            self.solvers.append(AlgebraicSolver(system, planner, stationary_energy(system)))
        if system.boundary_mu.binds_u:
            self.solvers.append(ReservoirSolver(system, planner))
        if system.defined:
            self.solvers.append(AlgebraicSolver(system, planner, definitions(system)))

    def __call__(self, values: np.ndarray, time: float, solves: bool = True) -> np.ndarray:
        """`values`, made consistent. Unless it `solves`, only the trace is told."""
        for number, solver in enumerate(self.solvers):
            found = solver(values, time) if solves else values.copy()
            values = self._trace.note(found, Solved(time, number), values)
        return values
