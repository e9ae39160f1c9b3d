"""Solving for the algebraic or the defined fields, with the others held fixed."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError, Function, TestFunction, TrialFunction
from ufl import Form
from ufl.classes import Expr

from ... import roundoff
from ...backend.vectors import Writer, norms
from ...solvers.driving.search import Search
from ...solvers.plan import Task
from ...solvers.planner import Planner
from ...solvers.problems.formulation import SplitProblem, applied
from ...solvers.problems.layout import Layout, some_fields
from ...structure.definitions import jacobian
from ...structure.fields import Fields
from ...structure.probes import random_generator
from ...symbolic.degree import form_degree
from ...symbolic.entries import flattened, merged, shaped, simplified
from ...symbolic.forms import depends_on
from ..equation.semi_discrete import SemiDiscreteSystem
from .current_solver import CurrentSolver


class FieldEquations(NamedTuple):
    """The 1-forms in u whose sum is zero for the test functions of some `fields`."""

    fields: Fields
    linear: Form  # with a fixed matrix
    rest: Form
    name: str
    advice: str  # if they cannot be solved


def stationary_energy(system: SemiDiscreteSystem) -> FieldEquations:
    """The equations of the algebraic fields."""
    H = system.hamiltonian
    advice = "H has a stationary point in them for these values of the other fields, and is"
    parts = system.forms.gradient(H.quadratic), system.forms.gradient(H.rest)
    return FieldEquations(system.algebraic, *parts, "algebraic", advice)


def definitions(system: SemiDiscreteSystem) -> FieldEquations:
    """The equations of the defined fields."""
    u = system.u
    fields = system.defined
    rest = system.forms.definitions
    slope = jacobian(rest, u, fields)
    linear = Form([])
    if not (depends_on(slope, u) or depends_on(slope, system.time.clock)):
        linear = applied(slope, u)
        rest = simplified(rest, {u: merged(fields.entries, None, u)})
    advice = "the definitions have one solution for these values of the other fields, and are"
    return FieldEquations(fields, linear, rest, "defined", advice)


class AlgebraicSolver:
    """Solves the `equations` of some fields. That is one linear solve if they are linear in them.

    Otherwise it is Newton's method with reused factors, which suits the good guess that a step
    leaves. Where that fails, a `Search` finds a better one.
    """

    def __init__(
        self, system: SemiDiscreteSystem, planner: Planner, equations: FieldEquations
    ) -> None:
        self._system = system
        self._equations = equations
        conditions = system.conditions
        self.dofs = equations.fields.dofs
        self._null_space = conditions.null_space.only(self.dofs)
        self._planner = planner.for_algebraic_fields()
        self._state = Function(system.space)
        self._write = Writer(self._state)
        self.task = Task(*some_fields(equations.fields, conditions), linear=True, apart=True)
        # Whether it is linear shows on any layout.
        trial = self.formulated(Layout(self.task.space, 1, self.task.conditions, False))
        linear = form_degree(trial.varying, trial.unknown) <= 1
        self._plan = self._planner.plan(self.task._replace(linear=linear))
        self.problem = self.formulated(self._plan.layout)
        self._solver = CurrentSolver(self._system, self.problem, self._plan)

    def formulated(self, layout: Layout) -> SplitProblem:
        u = self._system.u
        fields, linear, rest, *_ = self._equations
        state = self._state
        space = self._system.space
        unknown = layout.function()

        def embedded(z: Expr) -> Expr:
            values = iter(flattened(layout.split(z)[0]))
            flat = [next(values) if i in fields.entries else 0 for i in range(space.value_size)]
            return shaped(flat, u.ufl_shape)

        def tested(form: Form, at: Expr) -> Form:
            mapping = {u: at, TestFunction(space): embedded(TestFunction(layout.space))}
            return simplified(form, mapping)

        fixed = tested(linear, embedded(TrialFunction(layout.space)))
        load = tested(linear, TrialFunction(space))
        varying = tested(rest, state + embedded(unknown))
        return SplitProblem(layout, unknown, fixed, load, state, varying)

    def __call__(self, values: np.ndarray, time: float) -> np.ndarray:
        """`values`, with the fields right. They must have their Dirichlet data."""
        self._system.time.set_clock(time)
        try:
            return self._solved(values)
        except ConvergenceError as error:
            failure = error
        for guess in self._guesses(values):
            with suppress(ConvergenceError):
                return self._solved(self._searched(guess))
        raise type(failure)(
            f"the {self._equations.name} fields could not be found at t = {time:.12g}: {failure}. "
            f"Check that {self._equations.advice} finite at their Dirichlet data. If so, assign "
            'them a guess near it, or change the options under "algebraic" in solver_parameters'
        ) from failure

    def _solved(self, values: np.ndarray) -> np.ndarray:
        values = self._null_space.centred(values)
        result = self._corrected(values)
        comm = self._state.comm
        parts = [self.dofs]
        lost = norms(comm, result, parts) < roundoff.CANCELLED * norms(comm, values, parts)
        return self._corrected(result) if lost.any() else result

    def _corrected(self, values: np.ndarray) -> np.ndarray:
        self._write(values)
        try:
            with np.errstate(all="ignore"):
                change = self._solver(values[self.dofs])
        except ConvergenceError:
            # The sizes that it has measured are those of a place far from the solution.
            self._solver = CurrentSolver(self._system, self.problem, self._plan)
            raise
        self._system.work.add(0, int(self._solver.solver.iterations[1]))
        result = values.copy()
        result[self.dofs] += change
        return result

    def _guesses(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """H may overflow at the first, and be undefined or singular at zero."""
        unknown = self.dofs & self._system.boundary.free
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
            result[self.dofs] = point
            self._write(result)

        move_to(self._search(values[self.dofs], move_to))
        self._system.work.add(0, self._search.linear_iterations)
        return result
