"""The problems that steps solve, as roots whose derivatives have solvers of their own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from firedrake import Function

from ..backend.vectors import write
from ..solvers.driving.linear import LinearSolver
from ..solvers.plan import Plan
from ..solvers.problems import formulation
from ..solvers.problems.formulation import SplitProblem, StepEquations
from ..solvers.problems.layout import Layout
from ..solvers.problems.stages import StageProblem, StepClock
from .data import data_vary
from .graph import Map, Node, Sum
from .implicit_function import ImplicitFunction, Solve
from .linearisation_point import LinearisationPoint, Settings
from .terms import FormTerm, MatrixTerm

Known = Mapping[Function, Node | None]


def spares_mu(linearisation: LinearisationPoint) -> bool:
    """Whether the matrix that eliminates μ stays as it is when the parameters change."""
    system = linearisation.system
    if system.canonical:
        return not linearisation.varies_in(system.operator, system.mass)
    moves = linearisation.varies_in(system.hamiltonian.whole, system.mass) or data_vary(
        linearisation
    )
    return bool(system.nodal_mu) and not moves


def formulated(
    linearisation: LinearisationPoint, layout: Layout, linear: bool, equations: StepEquations
) -> SplitProblem:
    system = linearisation.system
    if layout.copies == 2:
        return formulation.with_mu(equations, layout, linear)
    if system.canonical:
        return formulation.without_mu(equations, layout, linear, system.canonical)
    assert system.nodal_mu
    return formulation.with_nodal_mu(equations, layout, linear, system.nodal_mu)


class Solvers:
    """One for the Jacobian and one for its transpose, each made when it is first needed."""

    def __init__(self, problem: SplitProblem | StageProblem, plan: Plan) -> None:
        self._problem = problem
        self._plan = plan
        self._made = dict[bool, LinearSolver]()

    def about(
        self, linearisation: LinearisationPoint, locate: Callable[[], None], slack: float
    ) -> Solve:
        """`locate` gives the Functions and Constants of the problem their values."""

        def solve(action: Map, load: np.ndarray, transposed: bool) -> np.ndarray | None:
            if transposed not in self._made:
                locate()
                clock = StepClock(linearisation.system.clock, linearisation.system.dt)
                self._made[transposed] = LinearSolver(self._problem, self._plan, transposed, clock)
            try:
                return self._made[transposed](action, load, locate, slack)
            except BaseException:
                del self._made[transposed]  # PETSc's vectors may be left locked.
                raise

        return solve


class Equation:
    """A `SplitProblem`."""

    def __init__(self, problem: SplitProblem, plan: Plan) -> None:
        parameters = plan.form_compiler_parameters
        self.layout = problem.layout
        self._problem = problem
        self._solvers = Solvers(problem, plan)
        self.keeps_mu = self.layout.copies == 2
        self._fixed, self._load = (MatrixTerm(x, parameters) for x in (problem.fixed, problem.load))
        self._varying = None if problem.varying.empty() else FormTerm(problem.varying, parameters)

    def root(
        self,
        linearisation: LinearisationPoint,
        settings: Settings,
        known: Known | Callable[[Node], Known],
        guess: np.ndarray | None = None,
        is_solved: bool = False,
        slack: float = 0.0,
    ) -> Node:
        """`known` has the values of the problem's Functions, which may depend on the unknown."""
        problem = self._problem
        varying = self._varying
        values = dict[Any, Node | None]()

        def residual_at(z: Node) -> Node:
            values.update({**(known(z) if callable(known) else known), problem.unknown: z})
            base = values.get(problem.base)
            load = base and self._load(linearisation, base, settings)
            others = varying(linearisation, values, settings) if varying else None
            return Sum([self._fixed(linearisation, z, settings), load, others])

        def locate() -> None:
            read = {f: x.value for f, x in values.items() if x and varying and f in varying.reads}
            for function, rows in read.items():
                write(function, rows[0])
            linearisation.put(settings)

        guess = np.zeros((1, self.layout.size)) if guess is None else guess
        return ImplicitFunction(
            guess, residual_at, self._solvers.about(linearisation, locate, slack), is_solved
        )

    def copy(self, z: Node, number: int) -> Node:
        """δ, or μ, out of the unknown."""
        return z.at(self.layout.places[number], self.layout.size)
