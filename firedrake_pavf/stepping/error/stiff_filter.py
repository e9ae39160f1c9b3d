"""Removing from an error the modes that are too fast for a step."""

import numpy as np
from firedrake import Function, TestFunction

from ...backend.constants import Constant
from ...backend.vectors import write
from ...solvers.driving.checked import checked_solver
from ...solvers.planner import Planner
from ...symbolic.forms import differentiate, substitute
from ..equation.semi_discrete import SemiDiscreteSystem
from ..steps.implicit import ImplicitStep
from ..steps.step import TakenStep


class StiffFilter:
    """Applies (1 − γ dt A)⁻¹, where A is the linearised right-hand side and γ that of `judged`."""

    def __init__(self, system: SemiDiscreteSystem, planner: Planner, judged: ImplicitStep) -> None:
        self._system = system
        self._gamma = judged.implicit
        self._dt = system.step_size
        self._state, self._error, change = (Function(system.space) for _ in range(3))
        u = system.u
        H = system.hamiltonian
        gamma = Constant(self._gamma)
        gradient = differentiate(H.rest, u, TestFunction(system.space))
        linearised = differentiate(gradient, u, self._error + gamma * change)
        at_the_state = {u: self._state}
        equations = system.equations(
            self._error,
            change,
            states=[self._state],
            **system.forms_at(self._state),
            gradient=substitute(linearised, at_the_state),
            implicit=gamma,
        )
        if judged.plan.by_firedrake and judged.task.stages > 1:
            planner = planner.with_defaults()  # The user's options are for another space.
        plan = planner.plan(judged.task._replace(linear=True, stages=1))
        self._place = plan.layout.places[0]
        self.lent = judged.kept_preconditioner
        self._solver = checked_solver(judged.formulated(equations, True, plan), plan, self.lent)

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
        solved = self._solver.solve(
            error, None, False, None if allowed is None else allowed.tolist()
        )
        return error + self._gamma * solved[self._place]
