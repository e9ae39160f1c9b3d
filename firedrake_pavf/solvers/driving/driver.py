"""Solving the equations of a step with a chain of preconditioners.

The cheapest iteration is the simplified Newton method x ← x − P⁻¹R(x), whose matrix P is kept over
iterations and steps. Anderson's method accelerates it once P has aged. PETSc's SNES takes over
where that stalls, or where options ask for it.
"""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ...backend.vectors import added, square
from ..anderson import Anderson
from ..newton import Reason, RoundOffTest, iteration_counts, last_residual
from ..outcome import SolveFailed
from ..plan import Plan
from ..preconditioning.fallback_chain import chain_for
from ..preconditioning.inner import FEW_ITERATIONS
from ..preconditioning.single_stage import SingleStage
from ..problems.operators import Operators
from .prediction import Predictor
from .snes import NewtonKrylov

_DEARER_THAN_DIRECT = 100  # iterations with incomplete factors in 3D; complete ones need a seventh
# Takes the count of iterations, the last residual and the update made from it; gives a `Reason`.
StoppingRule = Callable[[int, np.ndarray, np.ndarray], int]


class Driver:
    """Solves for the scaled unknown. With a `lender`, it uses that one's factors while they serve.

    `iterations` counts the nonlinear and the linear ones since the step began.
    """

    def __init__(self, operators: Operators, plan: Plan, lender: SingleStage | None) -> None:
        self._operators = operators
        self._plan = plan
        self.residual = operators.residual
        self.first_residual = operators.first_residual
        self.action = operators.block_action
        self.test = RoundOffTest(operators.scaling, plan.iteration)
        # A multistep scheme's solutions are predicted better with their drift left in.
        known = operators.drift if plan.newton else None
        self.predictor = Predictor(operators.layout.size, operators.layout.space.comm, known)
        self.chain = chain_for(operators, plan, lender)
        self.krylov = NewtonKrylov(operators, plan, self.test)
        self.krylov.attach(self.chain.current)
        self.iterations = (0, 0)
        self._resumed = self._rebuilt = False

    @property
    def snes(self) -> PETSc.SNES:
        return self.krylov.snes

    def reassemble_if_changed(self, stretch: float | None) -> bool:
        """Say if the matrix had any changes. A `stretch` is one of dt alone."""
        if changed := self._operators.reassemble_if_changed():
            self.chain.refresh(stretch if self._plan.keeps and not self._plan.lagged else None)
        return changed

    def rescale(self) -> None:
        """Follow a change of the equilibration."""
        self.chain.rescale()
        self.predictor.clear()

    def begin_step(self) -> None:
        """Take up the levels of a new step."""
        self.iterations = (0, 0)
        self._operators.equations.begin_step()
        self.chain.count_solve()

    def iterate(
        self, x: np.ndarray, stop: StoppingRule, is_newton: bool, first: np.ndarray | None = None
    ) -> bool:
        """Improve `x` in place by the simplified Newton method, and say whether it converged.

        Each application of the preconditioner counts as a linear iteration, and if `is_newton` as a
        nonlinear one too. The residual at `x` may be given as the `first`.
        """
        preconditioner = self.chain.current
        self.krylov.attach(preconditioner)
        is_watched = self.krylov.is_watched
        norms = []
        count = reason = 0
        with np.errstate(all="ignore"):
            while not reason:
                residual = self.residual(x) if count or first is None else first
                if is_watched:
                    norms.append(self._norm(residual))
                update = preconditioner.solve(residual)
                x -= update
                count += 1
                reason = stop(count, residual, update)
            self.krylov.take_result(x, (count if is_newton else 1, count), reason)
            if is_watched:
                self.krylov.show([*norms, self._norm(self.residual(x))])
        self._count(count if is_newton else 1, count)
        return reason > 0

    def solve(self, guess: np.ndarray | None, follows: bool, resume: bool) -> np.ndarray:
        """The solution. With `resume`, `guess` is an earlier result that fell short."""
        chain = self.chain
        plan = self._plan
        predicts = plan.newton or self.krylov.ksp.getInitialGuessNonzero()
        if not follows:
            self.predictor.clear()
        if guess is None and predicts:
            guess = self.predictor.guess()
        if resume:
            self.krylov.ksp.atol = 0
            # Acceleration outlasts the factors, so its stall calls for new ones.
            has_aged = self.test.unaccelerated and not (self._rebuilt or chain.current.constant)
            chain.current.policy.due |= bool(has_aged)
            while chain.stationary and (self._resumed or self.test.stalled) and not has_aged:
                chain.climb("iterating with it stops short of round-off")
        elif not (plan.keeps or plan.lagged or chain.current.constant):
            chain.current.policy.due = True
        self._resumed = resume
        wary = False
        while (solution := self._attempt(guess, resume, wary)) is None:
            # A stationary iteration fails more often by its own weakness than by the guess.
            doubted = guess is not None and not (resume or chain.stationary)
            wary = self._recover(doubted, wary)
            guess = None if doubted else guess
        if predicts and math.isfinite(self.snes.getSolution().norm()):
            self.predictor.record(solution, replace=resume)
        self._weigh_up(*iteration_counts(self.snes))
        return solution

    def final_residual(self, solution: np.ndarray) -> np.ndarray:
        """The residual at the result of the last solve, which Newton's method already has."""
        known = last_residual(self.snes)
        return self.residual(solution) if known is None else known

    def _attempt(self, guess: np.ndarray | None, resume: bool, wary: bool) -> np.ndarray | None:
        plan = self._plan
        chain = self.chain
        if plan.lagged and self.krylov.has_solved and chain.current.policy.due:
            # The old SNES would keep its matrix, and resets its preconditioner when it goes.
            self.krylov.ksp.setPC(PETSc.PC().create(comm=self.snes.comm))
            self.krylov = NewtonKrylov(self._operators, plan, self.test)
        x = np.zeros(self._operators.layout.size) if guess is None else guess.copy()
        self._rebuilt = chain.prepare(x)
        if chain.stationary and not self.krylov.has_foreign_test:
            self._iterate_to_round_off(x)
        else:
            self.krylov.attach(chain.current)
            x = self.krylov.solve(chain.current, guess, plan.newton or resume, self._rebuilt, wary)
            self._count(*iteration_counts(self.snes))
        return x if self.test.passed(self.snes) else None

    def _iterate_to_round_off(self, x: np.ndarray) -> None:
        test = self.test
        most = self.snes.max_it
        is_dear = self.chain.current.policy.cost > FEW_ITERATIONS  # to build again
        accelerated = Anderson(self._operators.layout.space.comm)

        def stop(count: int, residual: np.ndarray, update: np.ndarray) -> int:
            if reason := test.verdict(x, update, self._norm(residual)):
                return reason
            if test.is_slow:
                return Reason.DIVERGED_DTOL
            if count >= most:
                return Reason.DIVERGED_MAX_IT
            if is_dear and test.accelerates():
                x[:] = accelerated(x, update)
            return Reason.ITERATING

        test.begin()
        if self.iterate(x, stop, is_newton=True):
            self.krylov.take_residual(self.residual(x))

    def _recover(self, guessed: bool, wary: bool) -> bool:
        """Prepare the next attempt, and say if it is to be wary; or raise if there is none.

        A preconditioner gets a second chance, freshly built and without the guess, if that makes
        a difference. Then come its stronger factors, and then the next candidate.
        """
        chain = self.chain
        current = chain.current
        plan = self._plan
        failure = SolveFailed.of(self.snes, *current.factors[:1])
        could_follow = plan.newton and plan.keeps and current.has_the_jacobian
        is_stale = (could_follow and not chain.stationary) or not self._rebuilt
        again = not wary and ((is_stale and not current.constant) or guessed)
        again = again or current.strengthen(failure)
        if not current.constant:
            current.policy.outlived()
        if not (again or chain.climb(str(failure))):
            chain.current.policy.due = True
            raise failure
        return again

    def _weigh_up(self, nonlinear: int, linear: int) -> None:
        """Judge the preconditioner by the iterations of a solve that has succeeded."""
        current = self.chain.current
        cause = f"a solve took {linear} iterations"
        if self._plan.keeps and not current.constant:
            current.policy.record(linear)
        if linear > min(current.most_iterations * max(nonlinear, 1), current.most_applications):
            self.chain.climb(cause)
        elif linear > _DEARER_THAN_DIRECT:
            current.strengthen(SolveFailed(cause, linear=True), only_incomplete=True)

    def _count(self, nonlinear: int, linear: int) -> None:
        self.iterations = (self.iterations[0] + nonlinear, self.iterations[1] + linear)

    def _norm(self, residual: np.ndarray) -> float:
        return math.sqrt(added(self._operators.layout.space.comm, square(residual)))
