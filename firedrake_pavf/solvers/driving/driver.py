"""A PETSc SNES for one stage or several, which walks a chain of preconditioners."""

import math
from contextlib import nullcontext

import numpy as np
from firedrake.petsc import PETSc

from ...backend.vectors import added, on_any_rank, square
from ..newton import RoundOffTest, iteration_counts, last_residual
from ..options import Manager, is_outer, only_reports
from ..outcome import SolveFailed
from ..plan import Plan
from ..preconditioning.base import Preconditioner
from ..preconditioning.fallback_chain import chain_for
from ..problems.operators import Operators
from ..problems.stage_operators import StageOperators
from .prediction import Predictor

_KSP = PETSc.KSP.ConvergedReason
_MARGIN = 10  # between a linear solve's residual and the share of error that it may leave
_DEARER_THAN_DIRECT = 100  # iterations with incomplete factors in 3D; complete ones need a seventh
_LAST_RTOL = 1e-8  # of a residual that is round-off; 1e-4 leaves 1e-11 of a spinning bar's energy


class Driver:
    """Solves for the scaled unknown, with the fixed parts assembled once.

    With a `lender`, it uses that preconditioner for as long as it serves.
    """

    def __init__(
        self, operators: Operators | StageOperators, plan: Plan, lender: Preconditioner | None
    ) -> None:
        self._operators = operators
        self._plan = plan
        layout = operators.layout
        self.residual = operators.residual
        self.action = operators.block_action
        self._x = operators.shell.createVecRight()
        self.test = RoundOffTest(layout, plan.iteration)
        self.predictor = Predictor(layout.size, layout.space.comm)
        self.chain = chain_for(operators, plan, lender)
        self.iterations = (0, 0)
        self._resumed = False
        self._reporting = {key: x for key, x in plan.iteration.items() if only_reports(key)}
        # PETSc reads some options only when it prints, or sets up a nested solver.
        self._reads_late = bool(self._reporting) or (plan.newton and not plan.usual_iteration)
        self._has_options = any(map(is_outer, plan.chosen))
        self._comm = layout.space.comm
        self._create_snes()

    def _create_snes(self) -> None:
        plan = self._plan
        comm = self._x.comm
        self.snes = _Snes().create(comm=comm)
        self._jacobian = _Jacobian(plan.keeps)
        self._function = self._x.duplicate()
        self.snes.setFunction(self._operators.form_function, self._function)
        self.snes.setSolution(self._x)
        self.snes.setJacobian(self._jacobian, self._operators.shell, self._operators.shell)
        self._manager = Manager(plan.usage, plan.iteration, plan.prefix, "pavf")
        self._manager.set_from_options(self.snes)  # The preconditioner reads its own.
        self._krylov = self.snes.ksp
        self._has_solved = False
        self._rtol = self._krylov.rtol
        self.is_exposed = False  # whether the user has had the SNES, and may have changed it
        self._single: PETSc.KSP | None = None  # a KSP that applies the preconditioner once
        self._predicts = plan.newton or self._krylov.getInitialGuessNonzero()
        if plan.newton:
            self.snes.setConvergenceTest(self.test)
        self._attach(self.chain.current)

    @property
    def has_foreign_test(self) -> bool:
        """Whether the user has given the SNES or its KSP a convergence test."""
        if not self.is_exposed:
            return False
        own = self.snes.getConvergenceTest()
        return bool(self._krylov.getConvergenceTest() or (own and own[0] is not self.test))

    @property
    def has_foreign_monitor(self) -> bool:
        return self.is_exposed and bool(self.snes.getMonitor() or self.snes.ksp.getMonitor())

    def leave(self, nonlinear: int, linear: int, reason: int) -> None:
        """Have the SNES and its KSP tell of a solve that was made without them."""
        snes = self.snes
        ksp = self._ksp
        snes.its = nonlinear
        snes.reason = reason
        snes.linear_outside = linear
        ksp.its = linear
        ksp.reason = _KSP.CONVERGED_ITS if reason > 0 else _KSP.DIVERGED_DTOL

    def attach(self) -> None:
        """Give the SNES the current preconditioner."""
        current = self.chain.current
        if current.pc is not self._attached or current.stationary != self.test.stationary:
            self._attach(current)

    def _attach(self, preconditioner: Preconditioner) -> None:
        if preconditioner.stationary and self._single is None:
            self._single = PETSc.KSP().create(comm=self._x.comm)
            manager = Manager(self._plan.usage, self._reporting, self._manager.options_prefix)
            manager.set_from_options(self._single)
            self._single.setType("preonly")
        self._ksp: PETSc.KSP = self._single if preconditioner.stationary else self._krylov
        self.snes.setKSP(self._ksp)
        # A matrix that is assembled for every solve is quicker to apply than the forms.
        applied = self._operators.shell if self._plan.keeps else preconditioner.matrix
        self.snes.setJacobian(self._jacobian, applied, preconditioner.matrix)
        self.snes.ksp.setPC(preconditioner.pc)
        self._attached = preconditioner.pc
        self.test.stationary = preconditioner.stationary

    def reassemble_if_changed(self, stretch: float | None) -> bool:
        """Say if the matrix had any changes. A `stretch` is one of dt alone."""
        changed = self._operators.reassemble_if_changed()
        plan = self._plan
        self.chain.refresh(changed, stretch if plan.keeps and not plan.lagged else None)
        return changed

    def begin_step(self) -> None:
        """Take up the levels of a new step."""
        self._operators.begin_step()
        self.chain.count_solve()

    def forget(self) -> None:
        """Do not predict from the solutions so far."""
        self.predictor.clear()

    def prepare_to_lend(self) -> None:
        if self.chain.lendable.policy.due:
            self.chain.lendable.rebuild(np.zeros(self._x.getLocalSize()))

    def prepare(self, guess: np.ndarray | None) -> bool:
        """Build the current preconditioner if it is due, and say whether it was."""
        due = self.chain.current.policy.due
        while self.chain.current.policy.due:
            point = np.zeros(self._x.getLocalSize()) if guess is None else guess
            if self.chain.current.rebuild(point):
                break
            self.chain.climb("it does not suit the matrix, or would take too much memory or time")
        return due

    def solve(self, guess: np.ndarray | None, follows: bool, resume: bool) -> np.ndarray:
        """The solution. With `resume`, `guess` is an earlier result that fell short."""
        chain = self.chain
        plan = self._plan
        if not follows:
            self.forget()
        if guess is None and self._predicts:
            guess = self.predictor.guess()
        if resume:
            self._krylov.atol = 0
            while chain.current.stationary and (self._resumed or self.test.stalled):
                chain.climb("iterating with it stops short of round-off")
        elif not (plan.keeps or plan.lagged or chain.current.constant):
            chain.current.policy.due = True
        self._resumed = resume
        self.iterations = (0, 0)
        wary = False
        while failure := self._attempt(guess, resume, wary):
            # A stationary iteration fails more often by its own weakness than by the guess.
            doubted = guess is not None and not (resume or chain.current.stationary)
            wary = self._recover(failure, doubted, wary)
            guess = None if doubted else guess
        solution = self._x.array_r.copy()
        nonlinear, linear = iteration_counts(self.snes)
        if self._predicts and math.isfinite(self._x.norm()):
            self.predictor.record(solution, replace=resume)
        if plan.keeps and not chain.current.constant:
            chain.current.policy.record(linear)
        current = chain.current
        if linear > min(current.most_iterations * max(nonlinear, 1), current.most_applications):
            chain.climb(f"a solve took {linear} iterations")
        elif linear > _DEARER_THAN_DIRECT and current.is_on_trial:
            current.strengthen(SolveFailed(f"a solve took {linear} iterations", linear=True))
        return solution

    def _recover(self, failure: SolveFailed, guessed: bool, wary: bool) -> bool:
        """Prepare the next attempt, and say if it is to be wary; or raise if there is none.

        A preconditioner gets a second chance, freshly built and without the guess, if that makes
        a difference. Then come its stronger factors, and then the next candidate.
        """
        current = self.chain.current
        plan = self._plan
        could_follow = plan.newton and plan.keeps and current.has_the_jacobian
        is_stale = (could_follow or not self._rebuilt) and not current.constant
        again = not wary and (is_stale or guessed)
        again = again or current.strengthen(failure)
        if not current.constant:
            current.policy.outlived()
        if not (again or self.chain.climb(str(failure))):
            self.chain.current.policy.due = True
            raise failure
        return again

    def _attempt(self, guess: np.ndarray | None, resume: bool, wary: bool) -> SolveFailed | None:
        plan = self._plan
        chain = self.chain
        if plan.lagged and self._has_solved and chain.current.policy.due:
            # The old SNES would keep its matrix, and resets its preconditioner when it goes.
            self.snes.ksp.setPC(PETSc.PC().create(comm=self._x.comm))
            self._create_snes()
        self._rebuilt = self.prepare(guess)
        self._has_solved = True
        self.attach()
        with chain.current.active(), np.errstate(over="ignore", invalid="ignore"):
            if chain.current.stationary and plan.newton and not self._needs_snes():
                self._iterate(guess)
            else:
                self._run_snes(guess, resume, wary)
        nonlinear, linear = iteration_counts(self.snes)
        self.iterations = (self.iterations[0] + nonlinear, self.iterations[1] + linear)
        if self.test.passed(self.snes):
            return None
        return SolveFailed.of(self.snes, *chain.current.factors[:1])

    def _needs_snes(self) -> bool:
        return self._has_options or on_any_rank(self._comm, self.is_exposed)

    def _iterate(self, guess: np.ndarray | None) -> None:
        """What the SNES would do with no Krylov method. On a small mesh it takes a third more."""
        x = np.zeros(self._x.getLocalSize()) if guess is None else guess
        solve = self.chain.current.solve
        most = self.snes.max_it
        count = 0
        while True:
            residual = self.residual(x)
            norm = math.sqrt(added(self._comm, square(residual)))
            if reason := self.test.verdict(x, count, most, (0, 0, norm)):
                break
            x = x - solve(residual)
            count += 1
        self.leave(count, count, reason)
        self._x.array_w[:] = x
        self._function.array_w[:] = residual
        self.snes.norm = norm
        self._ksp.its = min(count, 1)

    def _run_snes(self, guess: np.ndarray | None, resume: bool, wary: bool) -> None:
        plan = self._plan
        current = self.chain.current
        as_iterate = plan.newton or resume
        self._x.array_w[:] = guess if as_iterate and guess is not None else 0
        self._jacobian.begin(current, None if as_iterate else guess, self._rebuilt, wary)
        if not plan.newton:
            self._krylov.rtol = max(self._rtol, self.test.allowed_share / _MARGIN)
        self.snes.linear_outside = None
        with self._manager.inserted_options() if self._reads_late else nullcontext():
            self.snes.solve(None, self._x)
            if self.test.stalled and plan.usual_iteration and not self.test.allowed:
                self._solve_below_the_noise()

    def _solve_below_the_noise(self) -> None:
        """After Newton's method has stalled, correct what its inexact linear solves cannot see.

        The residual is then the round-off of stiff modes. Errors in soft ones hide far below that,
        and only a preconditioner that is nearly exact has removed them unasked.
        """
        snes = self.snes
        ksp = self._ksp
        current = self.chain.current
        if snes.reason <= 0 or current.stationary or ksp.norm <= _LAST_RTOL * snes.norm:
            return
        update = snes.getSolutionUpdate()
        usual = ksp.rtol
        ksp.rtol = _LAST_RTOL

        def solved() -> bool:
            update.zeroEntries()
            ksp.solve(self._function, update)
            snes.linear_outside = snes.getLinearSolveIterations() + ksp.its
            return bool(ksp.reason > 0)

        try:
            if not solved() and current.has_the_jacobian and not current.constant:
                current.follow_newton(self._x.array_r)
                solved()
        finally:
            ksp.rtol = usual
        # It may have run out of iterations, and gained all the same.
        if ksp.reason > 0 or (ksp.reason == _KSP.DIVERGED_MAX_IT and ksp.norm < snes.norm):
            self._x.axpy(-1, update)
            snes.computeFunction(self._x, self._function)

    def final_residual(self, solution: np.ndarray) -> np.ndarray:
        """The residual at the result of the last solve, which Newton's method already has."""
        known = last_residual(self.snes)
        return self.residual(solution) if known is None else known


class _Snes(PETSc.SNES):
    """PETSc has no way to set the count of linear iterations, for a solve made outside it."""

    linear_outside: int | None = None

    def getLinearSolveIterations(self) -> int:
        outside = self.linear_outside
        return super().getLinearSolveIterations() if outside is None else outside


class _Jacobian:
    """The SNES callback. It holds no reference to the SNES, which could then never be freed."""

    def __init__(self, keeps: bool) -> None:
        self._keeps = keeps

    def begin(
        self, preconditioner: Preconditioner, guess: np.ndarray | None, rebuilt: bool, wary: bool
    ) -> None:
        """Start a solve. If `wary`, no factors serve for more than one linear solve."""
        self._preconditioner = preconditioner
        self._guess = guess
        self._rebuilt = rebuilt
        self._always = (wary or not self._keeps) and preconditioner.has_the_jacobian
        self._calls = 0

    def __call__(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        preconditioner = self._preconditioner
        first = self._calls == 0
        self._calls += 1
        if preconditioner.stationary:
            return
        stale = self._always and not (first and self._rebuilt)
        stale |= not first and preconditioner.is_outrun(snes.ksp.its, self._rebuilt)
        if stale and not preconditioner.constant:
            preconditioner.follow_newton(x.array_r)
        # PETSc starts the linear solve from the update, which it then subtracts from x = 0.
        update = snes.getSolutionUpdate()
        if self._guess is None:
            update.zeroEntries()
        else:
            np.negative(self._guess, out=update.array_w)
