"""Solving the stage equations of one rule, with their boundary data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...backend.vectors import columns, write
from ...schemes.rule import Implicitness, StepRule
from ...solvers.driving.checked import checked_solver
from ...solvers.plan import Plan, Task
from ...solvers.planner import Planner
from ...solvers.preconditioning.single_stage import SingleStage
from ...solvers.problems.stages import StageProblem
from ...symbolic.forms import depends_on
from ..equation.semi_discrete import SemiDiscreteSystem
from .boundary_coupling import BoundaryCoupling
from .quadrature_check import QuadratureCheck
from .stage_forms import StageForms
from .step import Guess, Unknowns


class StageSolver:
    """Maps levels to the stages of the step after them.

    The solver `main` finds δ, perhaps with `lent` factors. An explicit step finds μ before that,
    and so does Kahan's, which expands the operator about it.
    """

    def __init__(
        self,
        system: SemiDiscreteSystem,
        rule: StepRule,
        planner: Planner,
        task: Task,
        plan: Plan,
        lent: SingleStage | None,
    ) -> None:
        self._system = system
        self.rule = rule
        self.lent = lent
        self.forms = forms = StageForms(system, rule, plan, with_loads=not plan.by_firedrake)
        self.loads: np.ndarray | None = None  # at the nodes of the last step
        self.main = checked_solver(forms.problem, plan, lent)
        self.kept_preconditioner = self.main.kept_preconditioner
        finer = rule.finer()
        self.check = finer and QuadratureCheck(system, forms, finer)
        self._coupling = BoundaryCoupling(system, forms)
        self._nodal = None if plan.keeps_mu else system.elimination.nodal_mu
        self._expands = rule.implicitness is Implicitness.LINEARISED
        self._expands &= depends_on(system.forms.operator, system.u)
        self._no_lift = np.zeros((rule.count, system.stepped.size))
        self._last_increments = self._no_lift
        self.solvers = [self.main]
        if plan.keeps_mu and (task.apart or self._expands):
            for_mu = planner.plan(task._replace(apart=True))
            problem = StageProblem.of_one_stage(forms.problem_for_mu(for_mu), system.parameters)
            self._for_mu = replace(problem, lift=np.zeros((1, for_mu.layout.size)))
            self._mu_solver = checked_solver(self._for_mu, for_mu)
            self.solvers.append(self._mu_solver)

    def prepare_to_lend(self, level: np.ndarray, time: float) -> None:
        """Build `kept_preconditioner` for a step from `level`, if it is due."""
        if self.kept_preconditioner and self.kept_preconditioner.policy.due:
            self.forms.load([level] * self.rule.levels, time)
            self.main.prepare_to_lend(level)

    def __call__(
        self,
        levels: Sequence[np.ndarray],
        time: float,
        guess: Guess,
        follows: bool,
        allowed: list[float] | None,
    ) -> Unknowns:
        """The stages after `levels`, the oldest of which is at `time`.

        The other arguments are those of `CheckedSolver.solve`.
        """
        system = self._system
        boundary = system.boundary
        lift = self._no_lift
        if boundary.moving:
            fractions, weights = self.rule.tableau.by_parts
            times = time + fractions * len(levels) * system.time.step_size
            lift = np.zeros_like(lift)
            changes = np.array(list(map(boundary.at, times))) - levels[0][boundary.nodes]
            lift[:, boundary.nodes] = weights @ changes
        if not system.forms.parts_of_source.load.empty():
            self._write_loads(time)
        base = self.forms.load(levels, time)
        if self._expands:
            self._find_old_mu(levels[0], follows)

        def solve(mu_lift: np.ndarray | None, before: Guess) -> Unknowns:
            start = before or guess
            return self._solve(levels[0], (lift, mu_lift), start, follows and not before, allowed)

        if (data := system.boundary_mu.data) and data.moving:
            fractions, weights = self.forms.mu_from_data
            times = time + fractions * len(levels) * system.time.step_size
            increments, mu = solve(weights @ list(map(data.lift, times)), None)
        elif system.boundary_mu.active and not self._nodal:
            expected = guess[0] if guess else self._last_increments * follows
            expected = lift + expected * boundary.free * system.boundary_mu.coupled
            bounds = partial(self._bounds, allowed)
            increments, mu = self._coupling.solved(levels, expected, solve, bounds)
            self._last_increments = increments
        else:
            increments, mu = solve(None, None)
        if self._nodal:
            X = self.forms.X
            means = X @ increments if len(X) > 1 else X * increments  # BLAS is slow with one row.
            means[0] += base
            mu = np.array(list(map(self._nodal.nodal, means)))
        return increments, mu

    def _write_loads(self, time: float) -> None:
        problem = self.forms.problem
        self.loads = self.forms.loads(time)
        if problem.loads is not None:
            span = self.rule.levels * self._system.time.step_size
            moments = np.dot(-span * self.forms.tableau.moments, self.loads)
            problem.loads[:] = problem.layout.stacked(moments, None)

    def _bounds(self, allowed: list[float] | None) -> tuple[np.ndarray, np.ndarray | float]:
        return self.main.sizes.noise_scales, np.array(allowed or 0.0)

    def _solve(
        self,
        start: np.ndarray,
        lifts: Unknowns,
        guess: Guess,
        follows: bool,
        allowed: list[float] | None,
    ) -> Unknowns:
        """The loaded step, with the `lifts` as the values of δ and μ on Dirichlet nodes."""
        problem = self.forms.problem
        layout = problem.layout
        mu = None
        if self.main.plan.keeps_mu and layout.copies == 1:
            mu = self._solve_for_mu(lifts[1], follows)
        first = None
        if guess:
            first = layout.null_space.pinned(layout.stacked(*guess))
            first[:, layout.constrained] = 0
        if problem.lift is not None:
            problem.lift[:] = layout.stacked(*lifts)
        stages = self.main.solve(start, first, follows, allowed).reshape(problem.count, layout.size)
        self._system.work.add(*self.main.iterations)
        if problem.lift is not None:
            stages = stages + problem.lift
        if layout.copies == 2:
            mu = columns(stages, layout.places[1])
        return columns(stages, layout.places[0]), mu

    def _find_old_mu(self, level: np.ndarray, follows: bool) -> None:
        if self._nodal:
            write(self.forms.mu, self._nodal.nodal(level))
        else:
            self._solve_for_mu(self._system.boundary_mu.values(level)[None], follows)

    def _solve_for_mu(self, mu_lift: np.ndarray | None, follows: bool) -> np.ndarray:
        problem = self._for_mu
        solver = self._mu_solver
        assert problem.lift is not None
        problem.lift[:] = 0 if mu_lift is None else problem.layout.stacked(mu_lift, None)
        mu = columns(solver.solve(None, None, follows) + problem.lift, problem.layout.places[0])
        self._system.work.add(*solver.iterations)
        write(self.forms.mu, mu[0])
        return mu
