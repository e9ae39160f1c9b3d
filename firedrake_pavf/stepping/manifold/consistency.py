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
        self._time = system.time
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
            how = Solved(time, self._time.step_size, number)
            found = self._trace.note(solver(values, time) if solves else values.copy(), how, values)
            if isinstance(solver, ReservoirSolver) and solver.has_length:
                # A second step repeats the motion but not the projection, so that cancels.
                again = self._trace.note(solver(found, time), how, found)
                found = self._trace.combined([2, -1], found, again)
            values = found
        return values
