"""Solving `RateForms`.

Their matrix is that of the mass form, bordered by the constraints. With other loads it projects a
state onto the constraints, or a direction onto their tangent space.
"""

from functools import partial

import numpy as np
from firedrake import ConvergenceError

from ...backend.vectors import Writer, write
from ...solvers.planner import Planner
from ..equation.evaluator import Evaluator
from ..equation.semi_discrete import SemiDiscreteSystem
from .current_solver import CurrentSolver
from .rate_forms import RateForms
from .riesz_map import RieszMap

# For the rate of μ on a boundary that depends on free values. Each round gains a digit.
_BOUNDARY_ROUNDS = 6


class Rates:
    """In its results, the entries of the multipliers hold those, and the others a motion."""

    def __init__(self, system: SemiDiscreteSystem, planner: Planner, riesz_map: RieszMap) -> None:
        self._riesz_map = riesz_map
        self._system = system
        self._forms = forms = RateForms(system, system.boundary_mu.active)
        self._writers = [Writer(x) for x in (forms.state, forms.mu, forms.known)]
        self.strict = forms.strict
        # Of a state and a μ: the residual of all constraints without their multipliers.
        self.unmet = Evaluator[np.ndarray](system.forms, forms.unmet, [forms.state, forms.mu])
        problem, plan = forms.formulated(planner.for_multipliers(), spares_mu=True)
        self._new_solver = partial(CurrentSolver, system, problem, plan)
        self._rate_on_boundary = None
        if plan.keeps_mu and system.boundary_mu.active and not system.boundary_mu.steady:
            self._rate_on_boundary = system.boundary_mu.rate(forms.equations.derivative())
        # A solver is scaled for the sizes of its solutions, so each kind of load has its own.
        self._solvers: dict[tuple[int, int], CurrentSolver] = {}

    def rates(self, values: np.ndarray, time: float) -> np.ndarray:
        self.load(values, time)
        known = self._system.boundary.rates(time, self._system.time.step_size)
        return known + self._with_boundary_mu(known, forces=1, defects=0)

    def load(self, values: np.ndarray, time: float) -> np.ndarray:
        """Take the state for `move`, and return its μ."""
        self._system.time.set_clock(time)
        self._time = time
        self._values = values
        self._mu = self._riesz_map.mu(values)
        return self._mu

    def move(self, direction: np.ndarray | None = None) -> np.ndarray:
        """Newton's step towards the constraints, or what makes a `direction` tangent to them."""
        known = np.zeros_like(self._values) if direction is None else direction
        return self._with_boundary_mu(known, forces=0, defects=int(direction is None))

    def _with_boundary_mu(self, known: np.ndarray, forces: int, defects: int) -> np.ndarray:
        boundary_mu = self._system.boundary_mu
        for write_input, values in zip(self._writers, (self._values, self._mu, known), strict=True):
            write_input(values)
        self._forms.forces.assign(forces)
        self._forms.defects.assign(defects)
        if not self._rate_on_boundary:
            return self._solved((forces, defects))
        boundary_mu.weigh_at(self._values)
        found = np.zeros_like(known)
        for _ in range(_BOUNDARY_ROUNDS if boundary_mu.coupled else 1):
            write(self._forms.equations.increment, found)
            write(self._forms.mu_lift, np.where(boundary_mu.nodes, self._rate_on_boundary(), 0))
            found = self._solved((forces, defects))
        return found

    def _solved(self, kind: tuple[int, int]) -> np.ndarray:
        if kind not in self._solvers:
            self._solvers[kind] = self._new_solver()
        try:
            return self._solvers[kind]()
        except ConvergenceError as error:
            raise type(error)(
                f"the multipliers could not be found at t = {self._time:.12g}: {error}. Check that "
                "the constraints are independent at this u, or change the options under "
                '"multipliers" in solver_parameters'
            ) from error
