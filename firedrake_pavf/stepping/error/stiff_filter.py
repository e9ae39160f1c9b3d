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
from ..steps.stage_forms import formulated
from ..steps.step import TakenStep


class StiffFilter:
    """Applies (1 − γ dt A)⁻¹, where A is the linearised right-hand side and γ that of `judged`."""

    def __init__(self, system: SemiDiscreteSystem, planner: Planner, judged: ImplicitStep) -> None:
        self._system = system
        self._judged = judged
        self.gamma = judged.solver.forms.gamma
        self._state, self._error, change = (Function(system.space) for _ in range(3))
        u = system.u
        gamma = Constant(self.gamma)
        gradient = differentiate(system.hamiltonian.rest, u, TestFunction(system.space))
        linearised = differentiate(gradient, u, self._error + gamma * change)
        source = differentiate(system.forms.forcing, u, self._error + gamma * change)
        equations = system.equations(
            self._error,
            change,
            states=[self._state],
            **system.forms.at(self._state),
            forcing=substitute(source, {u: self._state}),
            gradient=substitute(linearised, {u: self._state}),
            implicit=gamma,
        )
        if judged.plan.by_firedrake and judged.task.stages > 1:
            planner = planner.with_defaults()  # The user's options are for another space.
        self._plan = planner.plan(judged.task._replace(linear=True, stages=1))
        self._problem = formulated(system, self._plan, equations)
        self._built_for: tuple[object, int] | None = None

    def __call__(
        self, error: np.ndarray, step: TakenStep, allowed: np.ndarray | None
    ) -> np.ndarray:
        system = self._system
        dt = system.time.step_size
        lent = self._judged.solver.kept_preconditioner
        if self._built_for != (lent, system.version):
            self._built_for = (lent, system.version)
            self._solver = checked_solver(self._problem, self._plan, lent)
        elif dt != self._dt:
            self._solver.refresh(dt / self._dt)
        self._dt: float = dt
        system.time.set_clock(step.time + step.length / 2)
        write(self._state, (step.before + step.after) / 2)
        write(self._error, error)
        norms = None if allowed is None else allowed.tolist()
        solved = self._solver.solve(error, None, False, norms)
        return error + self.gamma * solved[self._plan.layout.places[0]]
