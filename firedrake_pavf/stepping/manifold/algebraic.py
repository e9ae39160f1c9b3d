"""Solving for the algebraic fields, with the others held fixed."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
from firedrake import ConvergenceError, Function, TestFunction, TrialFunction
from ufl import Form
from ufl.classes import Expr

from ... import roundoff
from ...backend.vectors import Writer, norms
from ...solvers.driving.search import Search
from ...solvers.plan import Task
from ...solvers.planner import Planner
from ...solvers.problems.formulation import SplitProblem
from ...solvers.problems.layout import Layout, some_fields
from ...structure.probes import random_generator
from ...symbolic.degree import form_degree
from ...symbolic.entries import flattened, shaped, simplified
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.trace import Solved, Trace
from .current_solver import CurrentSolver


class AlgebraicSolver:
    """Makes H stationary in those fields. That is a linear solve if H is at most quadratic in them.

    Otherwise it is Newton's method with reused factors, which suits the good guess that a step
    leaves. Where that fails, a `Search` finds a better one.
    """

    def __init__(self, system: SemiDiscreteSystem, planner: Planner, trace: Trace) -> None:
        self._system = system
        conditions = system.conditions
        self._dofs = system.algebraic.dofs
        self._null_space = conditions.null_space.only(self._dofs)
        self._trace = trace
        self._planner = planner.for_algebraic_fields()
        self._state = Function(system.space)
        self._write = Writer(self._state)
        self.task = Task(*some_fields(system.algebraic, conditions), linear=True, apart=True)
        # Whether it is linear shows on any layout.
        trial = self.formulated(Layout(self.task.space, 1, self.task.conditions, False))
        linear = form_degree(trial.varying, trial.unknown) <= 1
        self._plan = self._planner.plan(self.task._replace(linear=linear))
        self.problem = self.formulated(self._plan.layout)
        self._solver = CurrentSolver(self._system, self.problem, self._plan)

    def formulated(self, layout: Layout) -> SplitProblem:
        H = self._system.hamiltonian
        entries = self._system.algebraic.entries
        state = self._state
        space = self._system.space
        unknown = layout.function()

        def embedded(z: Expr) -> Expr:
            values = iter(flattened(layout.split(z)[0]))
            flat = [next(values) if i in entries else 0 for i in range(space.value_size)]
            return shaped(flat, H.u.ufl_shape)

        def gradient(form: Form, at: Expr) -> Form:
            mapping = {H.u: at, TestFunction(space): embedded(TestFunction(layout.space))}
            return simplified(self._system.forms.gradient(form), mapping)

        fixed = gradient(H.quadratic, embedded(TrialFunction(layout.space)))
        load = gradient(H.quadratic, TrialFunction(space))
        varying = gradient(H.rest, state + embedded(unknown))
        return SplitProblem(layout, unknown, fixed, load, state, varying)

    def __call__(self, values: np.ndarray, time: float) -> np.ndarray:
        """`values`, with the algebraic fields right. They must have their Dirichlet data."""
        return self._trace.note(self._found(values, time), Solved(time), values)

    def _found(self, values: np.ndarray, time: float) -> np.ndarray:
        self._system.time.set_clock(time)
        try:
            return self._solved(values)
        except ConvergenceError as error:
            failure = error
        for guess in self._guesses(values):
            with suppress(ConvergenceError):
                return self._solved(self._searched(guess))
        raise type(failure)(
            f"the algebraic fields could not be found at t = {time:.12g}: {failure}. Check that H "
            "has a stationary point in them for these values of the other fields, and is finite "
            "at their Dirichlet data. If so, assign them a guess near it, or change the options "
            'under "algebraic" in solver_parameters'
        ) from failure

    def _solved(self, values: np.ndarray) -> np.ndarray:
        values = self._null_space.centred(values)
        result = self._corrected(values)
        comm = self._state.comm
        parts = [self._dofs]
        lost = norms(comm, result, parts) < roundoff.CANCELLED * norms(comm, values, parts)
        return self._corrected(result) if lost.any() else result

    def _corrected(self, values: np.ndarray) -> np.ndarray:
        self._write(values)
        try:
            with np.errstate(all="ignore"):
                change = self._solver(values[self._dofs])
        except ConvergenceError:
            # The sizes that it has measured are those of a place far from the solution.
            self._solver = CurrentSolver(self._system, self.problem, self._plan)
            raise
        self._system.work.add(0, int(self._solver.solver.iterations[1]))
        result = values.copy()
        result[self._dofs] += change
        return result

    def _guesses(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """H may overflow at the first, and be undefined or singular at zero."""
        unknown = self._dofs & self._system.boundary.free
        yield values
        yield np.where(unknown, 0, values)
        generic = random_generator(self._system.space).uniform(0.5, 1.5, values.size)
        yield np.where(unknown, generic, values)

    @cached_property
    def _search(self) -> Search:
        plan = self._planner.for_newton_directions().plan(self.task)
        return Search(self.formulated(plan.layout), plan)

    def _searched(self, values: np.ndarray) -> np.ndarray:
        result = values.copy()

        def move_to(point: np.ndarray) -> None:
            result[self._dofs] = point
            self._write(result)

        move_to(self._search(values[self._dofs], move_to))
        self._system.work.add(0, self._search.linear_iterations)
        return result
