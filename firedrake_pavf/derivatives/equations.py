"""The problems that steps solve, as roots whose derivatives have solvers of their own."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from firedrake import Function

from ..backend.vectors import write
from ..solvers.driving.linear import LinearSolver
from ..solvers.plan import Plan
from ..solvers.problems.formulation import SplitProblem
from ..solvers.problems.sampling import SampledTerm, StepClock
from ..solvers.problems.stages import StageProblem
from ..symbolic.forms import terminals
from .data import data_vary
from .graph import Map, Node, Sum
from .implicit_function import ImplicitFunction
from .linearisation_point import LinearisationPoint, Settings
from .terms import FormTerm, MatrixTerm

Known = Mapping[Function, Node | None]


def spares_mu(linearisation: LinearisationPoint) -> bool:
    """Whether the matrix that eliminates μ stays as it is when the parameters change."""
    system = linearisation.system
    if system.elimination.canonical:
        fitted = system.forms.skew if system.elimination.friction else system.forms.operator
        return not linearisation.varies_in(fitted, system.forms.mass)
    moves = linearisation.varies_in(system.hamiltonian.whole, system.forms.mass) or data_vary(
        linearisation
    )
    return bool(system.elimination.nodal_mu) and not moves


class Equation:
    """A problem of the solvers, whose solution is differentiated with solvers of its own."""

    def __init__(self, problem: StageProblem | SplitProblem, plan: Plan) -> None:
        parameters = plan.form_compiler_parameters
        if isinstance(problem, SplitProblem):
            problem = StageProblem.of_one_stage(problem, parameters)
        self.layout = problem.layout
        self._problem = problem
        self._plan = plan
        self._solvers = dict[bool, LinearSolver]()  # for the Jacobian, and for its transpose
        self.keeps_mu = self.layout.copies == 2
        self._fixed = MatrixTerm(problem.structure.fixed, parameters)
        self._load = MatrixTerm(problem.structure.load, parameters)
        self._terms = [(term, FormTerm(term.form, parameters)) for term in problem.terms]
        varying = [problem.structure.varying, problem.single_stage.varying]
        self._linearised_at = {x for form in varying for x in terminals(form)}

    def root(
        self,
        linearisation: LinearisationPoint,
        settings: Settings,
        known: Known | Callable[[Node], Known],
        guess: np.ndarray | None = None,
        is_solved: bool = False,
        slack: float = 0.0,
        lifted: Callable[[Node], Node] = lambda z: z,
    ) -> Node:
        """The stages, which are zero on Dirichlet nodes. `lifted` adds their values there.

        `known` has the values of the problem's Functions, which may depend on the unknown.
        `settings` are those in the middle of the step.
        """
        problem = self._problem
        values: dict[Function, Node | None] = {}
        stages: list[Node] = []

        def residual_at(z: Node) -> Node:
            values.update(known(z) if callable(known) else known)
            stages.append(whole := lifted(z))
            increments = self.copy(whole, 0)
            base = values.get(problem.base)
            means = base and np.eye(problem.count)[:, :1] @ base
            if problem.X.any():
                means = Sum([means, problem.X @ increments])
            point = values.get(problem.start), increments, whole
            return Sum(
                [
                    self._fixed(linearisation, whole, settings),
                    means and self._load(linearisation, means, settings),
                    *(
                        sampled(term, partial(evaluate, linearisation), values, settings, *point)
                        for term, evaluate in self._terms
                    ),
                ]
            )

        def locate() -> None:
            read = {f: x.value for f, x in values.items() if x and f in self._linearised_at}
            start = values.get(problem.start)
            mean = problem.mean(start.value[0] if start else np.empty(0), stages[0].value)
            for function, rows in read.items():
                write(function, rows[0])
            write(problem.single_stage.unknown, mean)
            linearisation.put(settings)

        def solve(action: Map, load: np.ndarray, transposed: bool) -> np.ndarray | None:
            if transposed not in self._solvers:
                locate()
                time = linearisation.system.time
                clock = StepClock(time.clock, time.dt)
                self._solvers[transposed] = LinearSolver(problem, self._plan, transposed, clock)
            try:
                return self._solvers[transposed](action, load, locate, slack)
            except BaseException:
                del self._solvers[transposed]  # PETSc's vectors may be left locked.
                raise

        guess = np.zeros((problem.count, self.layout.size)) if guess is None else guess
        return ImplicitFunction(guess, residual_at, solve, is_solved)

    def copy(self, z: Node, number: int) -> Node:
        """δ, or μ, out of the unknown."""
        return z.at(self.layout.places[number], self.layout.size)


def sampled(
    term: SampledTerm,
    evaluate: Callable[..., Node],
    known: Known,
    settings: Settings,
    start: Node | None,
    *stages: Node,
) -> Node:
    """A sampled term in each equation, from the start, the increments and the stages.

    `evaluate` takes the values of Functions, and the settings at each point.
    """
    sampling = term.sampling
    ones = np.ones((len(sampling.times), 1))
    values = {function: x and ones @ x for function, x in known.items()}
    for n, field in enumerate(term.inputs):
        mixing = sampling.mixing[:, n]
        fixed = ones @ start if start and sampling.starts[n] else None
        moving = mixing @ stages[term.is_whole[n]] if mixing.any() or not fixed else None
        values[field] = Sum([fixed, moving])
    rows = []
    for fraction, switches in zip(sampling.times, sampling.switches, strict=True):
        row = dict(settings) | dict(zip(term.switches, switches, strict=True))
        if term.clock:
            row[term.clock.time] += (fraction - 1 / 2) * row[term.clock.dt]
        rows.append(list(row.items()))
    return sampling.weights @ evaluate(values, *rows)
