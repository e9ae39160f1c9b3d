"""Solving a problem in any units, by the cheapest iteration that is sure to have solved it."""

from operator import truediv

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ... import roundoff
from ...backend.vectors import summed, worst_ratio
from ..factors.factorisation import bytes_of_factors
from ..newton import LOOSEST
from ..outcome import OptionsError, SolveFailed
from ..plain import PlainDriver
from ..plan import Decision, Plan
from ..preconditioning.single_stage import SingleStage
from ..problems.equilibration import Equilibration
from ..problems.formulation import SplitProblem
from ..problems.monolithic import Monolithic
from ..problems.operators import Operators
from ..problems.stages import StageEquations, StageProblem
from .balancer import Balancer
from .driver import Driver
from .inexact import InexactNewton
from .iterative_refinement import IterativeRefinement
from .residual_check import SLACK, SOLVED, ResidualCheck


def checked_solver(
    problem: StageProblem | SplitProblem, plan: Plan, lender: SingleStage | None = None
) -> "CheckedSolver":
    """The solver that `plan` describes. It may use the factors of `lender`."""
    parameters = plan.form_compiler_parameters
    if isinstance(problem, SplitProblem):
        problem = StageProblem.of_one_stage(problem, parameters)
    scaling = Equilibration(problem.layout, problem.count, plan.reluctant_scaling)
    if plan.by_firedrake:
        whole = Monolithic(problem)
        return CheckedSolver(PlainDriver(whole.problem, scaling, plan, whole.load), scaling, plan)
    operators = Operators(StageEquations(problem, plan.mat_type, parameters), scaling, parameters)
    return CheckedSolver(Driver(operators, plan, lender), scaling, plan)


class CheckedSolver:
    """Scales a problem, solves it, and solves again until every equation is met."""

    def __init__(self, driver: Driver | PlainDriver, scaling: Equilibration, plan: Plan) -> None:
        self._driver = driver
        self._scaling = scaling
        self.plan = plan
        self.balancer = Balancer(driver, scaling)
        self.sizes = self.balancer.sizes
        self._check = ResidualCheck(driver, scaling, self.sizes, plan.tolerances)
        self._inexact = self._refinement = None
        self.kept_preconditioner: SingleStage | None = None
        if isinstance(driver, Driver) and plan.keeps:
            self.kept_preconditioner = driver.chain.lendable
            if plan.simplified_iterations:
                self._inexact = InexactNewton(driver, scaling, plan)
            if plan.at_once:
                self._refinement = IterativeRefinement(driver, scaling.layout.size, plan)
        self.was_exact = False  # whether the last solve reached round-off, whatever it was allowed
        self._exact = [0.0] * len(scaling.layout.fields)  # the errors that an exact solve may leave

    @property
    def snes(self) -> PETSc.SNES:
        if isinstance(self._driver, Driver):
            self._driver.krylov.is_exposed = True
        return self._driver.snes

    @property
    def iterations(self) -> tuple[int, int]:
        """The nonlinear and the linear iterations of the last solve."""
        return self._driver.iterations

    @property
    def is_direct(self) -> bool:
        """Whether the factors alone solve the problem."""
        return bool(self._refinement and self._refinement.serves)

    def decisions(self) -> list[Decision]:
        """The plan's decisions, with what has come of them."""
        found = dict(self.plan.decisions)
        driver = self._driver
        _, name, reason = found["Preconditioner"]
        given_up = {}
        factors = [driver.snes.ksp.pc] if driver.iterations[1] else []
        if isinstance(driver, Driver):
            name = driver.chain.name
            given_up = driver.chain.given_up
            factors = driver.chain.current.factors
        megabytes = summed(self.plan.layout.space.comm, sum(map(bytes_of_factors, factors))) / 1e6
        has_solved = self.sizes.solution.any()
        unknown = "memory that PETSc does not report" if has_solved else "no memory yet"
        size = f"{megabytes:.3g} MB" if megabytes else unknown
        found["Preconditioner"] = Decision("Preconditioner", f"{name}, in {size}", reason)
        if self._refinement and self._refinement.serves:
            found |= {decision.topic: decision for decision in self._refinement.decisions()}
        if self._inexact and self._inexact.failures:
            given_up["simplified Newton"] = f"it stalled in {self._inexact.failures} solves"
        left = [Decision("Given up", *pair) for pair in given_up.items()]
        return [*found.values(), *(left or [Decision("Given up", "nothing")])]

    def tighten(self) -> None:
        """The round-off of fixed factors is the same at every step, and has begun to add up."""
        if self._refinement:
            self._refinement.least = 2

    def prepare_to_lend(self, state: np.ndarray) -> None:
        """Build `kept_preconditioner` now, for a solver that borrows it."""
        assert self.kept_preconditioner
        self._driver.begin_step()
        self.balancer.note_state(state)
        if not self.balancer.knows_blocks:
            self.balancer.survey()
        self.kept_preconditioner.rebuild(np.zeros(self._scaling.layout.size))

    def refresh(self, stretch: float | None = None) -> None:
        """Catch up with changes. If there is a `stretch`, only dt has changed, by that factor."""
        changed = self._driver.reassemble_if_changed(stretch)
        for shortcut in (self._refinement, self._inexact):
            if changed and shortcut:
                shortcut.reset()
        if changed or not self.is_direct:  # Factors that stay serve a load of any size.
            self.balancer.refresh(changed, stretch)

    def solve(
        self,
        state: np.ndarray | None,
        guess: np.ndarray | None,
        follows: bool,
        allowed: list[float] | None = None,
    ) -> np.ndarray:
        """The solution of the problem.

        Parameters
        ----------
        state
            The level that the unknown is added to, if it is an increment.
        guess
            A first guess, if the caller has one.
        follows
            Whether this step comes right after the last, so that the past predicts it.
        allowed
            The norm of the error that each field of δ may keep, if that is more than round-off.
        """
        self._driver.begin_step()
        balancer = self.balancer
        needs_survey = balancer.needs_survey
        due = balancer.count_solve() or needs_survey
        if due:
            balancer.note_state(state)
        if needs_survey:
            follows &= not balancer.survey()
        if allowed is not None and len(allowed) > 1:
            allowed = [min(map(truediv, allowed, gains)) for gains in self.sizes.gains.T.tolist()]
        self.was_exact = False
        solution = self._solve_directly(state, due)
        if solution is None and allowed is not None and follows and guess is None:
            solution = self._solve_inexactly(allowed, due)
        if solution is None:
            try:
                solution = self._solve_fully(state, guess, follows, allowed, due)
            except ConvergenceError:
                # The scaling of a load that was next to nothing can make this one overflow.
                if not (self._scaling.is_active and not needs_survey and balancer.survey()):
                    raise
                solution = self._solve_fully(state, guess, False, allowed, True)
        layout = self._scaling.layout
        solution[layout.constrained] = 0  # Iterative solvers leave them only nearly so.
        return layout.null_space.centred(solution)

    def _solve_directly(self, state: np.ndarray | None, due: bool) -> np.ndarray | None:
        refinement = self._refinement
        if not refinement or (x := refinement()) is None:
            return None
        solution = self._scaling.unscaled(x)
        self.was_exact = True
        if not (due or refinement.in_doubt):
            return solution
        self._allow(None)
        self.balancer.note_state(state)
        self.sizes.note_solution(solution)
        if not np.isfinite(self.sizes.solution).all():
            self.sizes.solution[:] = 0
            refinement.judge(False, False)
            return None
        self.balancer.rebalance()
        residual = self._check.residual(solution)
        sizes = self.sizes.of(residual)
        refinement.judge(
            *(self._check.error_ratios(sizes, x).max() <= 1 for x in (roundoff.POLISHED, SOLVED))
        )
        return self._verified(solution, residual)

    def _solve_inexactly(self, allowed: list[float], due: bool) -> np.ndarray | None:
        if not self._inexact or (x := self._inexact(allowed)) is None:
            return None
        solution = self._scaling.unscaled(x)
        if due:
            self.sizes.note_solution(solution)
            self.balancer.rebalance()
            self._exact = (SOLVED * self.sizes.by_field(self.sizes.solution)).tolist()
        self.was_exact = worst_ratio(self._inexact.left, self._exact) <= 1
        return solution

    def _solve_fully(
        self,
        state: np.ndarray | None,
        guess: np.ndarray | None,
        follows: bool,
        allowed: list[float] | None,
        due: bool,
    ) -> np.ndarray:
        plan = self.plan
        # An assembled matrix has only the pin of a null space, and so is not quite the Jacobian.
        checks = plan.checks_residual or (plan.layout.null_space and not plan.keeps)
        if checks and not due:
            self.balancer.note_state(state)
        self._allow(allowed)
        solution = self._run(guess, follows, resume=False)
        if not checks and self.balancer.is_lopsided(solution):
            self.balancer.note_state(state)
            checks = due = True
        if due or checks:
            self.sizes.note_solution(solution)
        if due:
            self._allow(allowed)  # Before a first solution, its share of that was not known.
        if due and self.balancer.rebalance():
            return self._verified(solution, self._check.residual(solution))
        if not checks:
            return solution
        return self._verified(solution, self._driver.final_residual(self._scaling.scaled(solution)))

    def _run(self, guess: np.ndarray | None, follows: bool, resume: bool) -> np.ndarray:
        driver = self._driver
        driver.test.strict = resume
        if resume:
            driver.test.allowed = None
        try:
            x = driver.solve(
                None if guess is None else self._scaling.scaled(guess), follows, resume
            )
        except SolveFailed as failure:
            in_method = failure.linear or not self.plan.usual_iteration
            raise self._failure(f"the solver stopped with {failure}", in_method) from None
        return self._scaling.unscaled(x)

    def _verified(self, solution: np.ndarray, residual: np.ndarray) -> np.ndarray:
        found = self._check.verified(solution, residual, lambda x: self._run(x, True, resume=True))
        if found is not None:
            return found
        snes = self._driver.snes
        raise self._failure(
            f"the solver (snes_type {snes.getType()}, ksp_type {snes.ksp.getType()}, pc_type "
            f"{snes.ksp.pc.getType()}) reports convergence, but does not solve the equations, "
            "even when it is run again from its result",
            in_method=True,
        )

    def _failure(self, message: str, in_method: bool) -> ConvergenceError:
        self.balancer.knows_blocks = False
        blamed = in_method and not self.plan.direct
        return OptionsError(message) if blamed else ConvergenceError(message)

    def _allow(self, allowed: list[float] | None) -> None:
        test = self._driver.test
        test.allowed = allowed
        test.allowed_share = 0.0
        if allowed is not None and (sizes := self.sizes.by_field(self.sizes.solution)).all():
            test.allowed_share = min(float((allowed / sizes).min()), LOOSEST * SLACK)
