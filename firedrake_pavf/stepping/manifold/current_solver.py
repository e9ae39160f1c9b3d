"""A solver that follows the user's inputs by itself."""

import numpy as np

from ...backend.vectors import on_any_rank
from ...solvers.driving.checked import checked_solver
from ...solvers.plan import Plan
from ...solvers.problems.formulation import SplitProblem
from ...symbolic.forms import depends_on
from ..equation.semi_discrete import SemiDiscreteSystem


class CurrentSolver:
    """Solves a problem of one instant, with the present values of the system's coefficients."""

    def __init__(self, system: SemiDiscreteSystem, problem: SplitProblem, plan: Plan) -> None:
        self._system = system
        self._version = system.version
        self._dt = system.time.step_size if depends_on(problem.fixed, system.time.dt) else None
        self._place = plan.layout.places[0]
        self.solver = checked_solver(problem, plan)

    def __call__(self, typical: np.ndarray | None = None) -> np.ndarray:
        """The increment that solves the problem, for unknowns of any `typical` values."""
        if self._version != self._system.version:
            self.solver.refresh()
            self._version = self._system.version
        elif self._dt and self._dt != self._system.time.step_size:
            self.solver.refresh(self._system.time.step_size / self._dt)
        self._dt = self._dt and self._system.time.step_size
        found = self.solver.solve(typical, None, follows=False)
        if self.solver.sizes.solution.any() and not on_any_rank(self._system.comm, found.any()):
            # The load may be too small to show beside earlier ones, as for a body at rest.
            self.solver.balancer.restart()
            found = self.solver.solve(typical, None, follows=False)
        return found[self._place].copy()
