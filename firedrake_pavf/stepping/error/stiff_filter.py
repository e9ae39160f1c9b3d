"""Removing from an error the modes that are too fast for a step."""

import numpy as np
from firedrake import Function, TestFunction
from ufl import Form

from ...backend.constants import Constant
from ...backend.vectors import write
from ...solvers import formulation
from ...solvers.checked import checked_solver
from ...solvers.options import SolverOptions
from ...symbolic.forms import differentiate, substitute
from ..clocked_system import ClockedSystem
from ..step_solver import StepSolver, TakenStep


class StiffFilter:
    """Applies (1 − γ dt A)⁻¹, with the matrix that `lender` has factorised for its steps."""

    def __init__(self, system: ClockedSystem, options: SolverOptions, lender: StepSolver) -> None:
        self._system, self._gamma, self._dt = system, lender.implicit, system.step_size
        self._state, self._error, change = (Function(system.space) for _ in range(3))
        u, H, gamma = system.u, system.hamiltonian, Constant(self._gamma)
        gradient = differentiate(H.rest, u, TestFunction(system.space))
        linearised = differentiate(gradient, u, self._error + gamma * change)
        equations = formulation.StepEquations(
            mass=system.stepped_mass,
            operator=substitute(system.operator, {u: self._state}),
            forcing=Form([]),
            hessian=system.hessian(H.quadratic),
            gradient=substitute(linearised, {u: self._state}),
            implicit=gamma,
            span=Constant(1) * system.dt,
            base=self._error,
            increment=change,
            lift=None,
            changing=[self._state, change, system.clock],
            algebraic=system.algebraic.entries,
            padding=system.padding,
        )
        problem = lender.formulated(equations, linear=True)
        self._place = problem.layout.places[0]
        self.lent = lender.kept_preconditioner
        self._solver = checked_solver(problem, options, self.lent if options.trusted else None)

    def __call__(
        self, error: np.ndarray, step: TakenStep, allowed: np.ndarray | None
    ) -> np.ndarray:
        system = self._system
        if system.step_size != self._dt:
            self._solver.refresh(system.step_size / self._dt)
            self._dt = system.step_size
        system.set_clock(step.time + step.length / 2)
        write(self._state, (step.before + step.after) / 2)
        write(self._error, error)
        return error + self._gamma * self._solver.solve(error, None, False, allowed)[self._place]
