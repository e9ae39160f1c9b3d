"""Solving `RateForms`.

Their matrix is that of the mass form, bordered by the constraints. With other loads it projects a
state onto the constraints, or a direction onto their tangent space.
"""

from functools import cached_property, partial

import numpy as np
from firedrake import ConvergenceError

from ...backend.assembly import VectorAssembler
from ...backend.vectors import Writer, write
from ...solvers.driving.checked import CheckedSolver, checked_solver
from ...solvers.plan import Task
from ...solvers.planner import Planner
from ...solvers.problems import formulation
from ..equation.semi_discrete import SemiDiscreteSystem
from .mass_solver import MassSolver
from .rate_forms import RateForms

_NUDGE = 1e-4  # of a step: a central difference over it has lost four digits, and errs in the ninth
_BOUNDARY_ROUNDS = (
    6  # for the rate of μ on a boundary that depends on free values; each gains a digit
)


class Rates:
    """In its results, the entries of the multipliers hold those, and the others a motion."""

    def __init__(
        self, system: SemiDiscreteSystem, planner: Planner, mass_solver: MassSolver
    ) -> None:
        self._mass_solver = mass_solver
        self._system = system
        space = system.space
        self._forms = forms = RateForms(system, system.boundary_mu.active)
        self._write_state = Writer(forms.state)
        self._write_mu = Writer(forms.mu)
        self._write_known = Writer(forms.known)
        self.strict = forms.strict
        self._defect = VectorAssembler(forms.defect, system.parameters)
        task = Task(space, system.conditions, linear=True, needs_mu=system.elimination.needs_mu)
        plan = planner.for_multipliers().plan(
            task._replace(nodal_mu=bool(system.elimination.nodal_mu))
        )
        self._place = plan.layout.places[0]
        equations = forms.equations
        if plan.keeps_mu:
            problem = formulation.with_mu(equations, plan.layout, True)
        else:
            assert system.elimination.nodal_mu
            problem = formulation.with_nodal_mu(
                equations, plan.layout, True, system.elimination.nodal_mu
            )
        self._new_solver = partial(checked_solver, problem, plan)
        self._takes_boundary_mu = plan.keeps_mu
        # A solver is scaled for the sizes of its solutions, so each kind of load has its own.
        self._solvers: dict[tuple[int, int], CheckedSolver] = {}

    def refresh(self) -> None:
        for solver in self._solvers.values():
            solver.refresh()

    def load(self, values: np.ndarray, time: float) -> np.ndarray:
        """Take the state for all that follows, and return its μ."""
        self._system.time.set_clock(time)
        mu = self._mass_solver.mu(values)
        self._time = time
        self._values = values
        self._write_state(values)
        self._write_mu(mu)
        self._loaded_mu = mu
        return mu

    def defect(self, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """The residual of the strict constraints, with μ multiplied by `weights`."""
        return self._residual(self._defect, weights)

    def unmet(self, weights: np.ndarray | float) -> np.ndarray:
        """The residual of all constraints without their multipliers, with μ times `weights`."""
        return self._residual(self._unmet, weights)

    @cached_property
    def _unmet(self) -> VectorAssembler:
        return VectorAssembler(self._forms.unmet, self._system.parameters)

    def _residual(self, assembler: VectorAssembler, weights: np.ndarray | float) -> np.ndarray:
        self._write_mu(weights * self._loaded_mu)
        found = assembler() * self._system.boundary.free
        self._write_mu(self._loaded_mu)
        return found

    def rates(self) -> np.ndarray:
        known = self._system.boundary.rates(self._time, self._system.time.step_size)
        return known + self._with_boundary_mu(known, forces=1, defects=0)

    def projection(self) -> np.ndarray:
        """Newton's step towards the constraints, which is an impulse of their forces."""
        return self._with_boundary_mu(np.zeros_like(self._values), forces=0, defects=1)

    def tangent(self, direction: np.ndarray) -> np.ndarray:
        return direction + self._with_boundary_mu(direction, forces=0, defects=0)

    def _with_boundary_mu(self, known: np.ndarray, forces: int, defects: int) -> np.ndarray:
        boundary_mu = self._system.boundary_mu
        found = np.zeros_like(known)
        self._write_known(known)
        self._forms.forces.assign(forces)
        self._forms.defects.assign(defects)
        moves = self._takes_boundary_mu and boundary_mu.active and not boundary_mu.steady
        for _ in range(_BOUNDARY_ROUNDS if moves and boundary_mu.coupled else 1):
            if moves:
                write(self._forms.mu_lift, self._rate_of_boundary_mu(known + found, forces))
            found = self._solved((forces, defects))
        return found

    def _rate_of_boundary_mu(self, motion: np.ndarray, rate_of_time: int) -> np.ndarray:
        system = self._system
        ends = []
        nudge = _NUDGE * system.time.step_size if rate_of_time else 1
        for sign in (1, -1):
            system.time.set_clock(self._time + sign * nudge * rate_of_time)
            ends.append(system.boundary_mu.values(self._values + sign * nudge * motion))
        system.time.set_clock(self._time)
        return (ends[0] - ends[1]) / (2 * nudge)

    def _solved(self, kind: tuple[int, int]) -> np.ndarray:
        if kind not in self._solvers:
            self._solvers[kind] = self._new_solver()
        try:
            return self._solvers[kind].solve(None, None, follows=False)[self._place]
        except ConvergenceError as error:
            raise type(error)(
                f"the multipliers could not be found at t = {self._time:.12g}: {error}. Check that "
                "the constraints are independent at this u, or change the options under "
                '"multipliers" in solver_parameters'
            ) from error
