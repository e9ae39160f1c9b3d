"""Solving a problem with fixed parts assembled once and the preconditioner kept."""

from contextlib import nullcontext

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from .factorisation import is_factorisation
from .formulation import SplitProblem
from .newton import RoundOffTest, iteration_counts, last_residual
from .operators import Operators
from .options import SolverOptions, is_outer
from .outcome import SolveFailed
from .preconditioners import BorrowedPreconditioner, Preconditioner, own_preconditioner
from .prediction import Predictor
from .scaling import Scaling

_SLOW_NEWTON = 8  # Krylov iterations: it has left the region that the factorisation describes
_SLOW_BORROWED = 20


class FastSolver:
    """A PETSc SNES around `Operators`. For a linear problem it is of type ksponly.

    With a `lender`, it uses that preconditioner for as long as it serves.
    """

    def __init__(
        self,
        problem: SplitProblem,
        scaling: Scaling,
        options: SolverOptions,
        lender: Preconditioner | None = None,
    ) -> None:
        self._problem, self._scaling, self._options = problem, scaling, options
        layout = problem.layout
        parameters = options.complete(layout.space, problem.linear)
        self._operators = Operators(
            scaling.of_problem(problem), parameters["mat_type"], options.form_compiler_parameters
        )
        self._x, self._image = self._operators.vectors()
        self._update = self._x.duplicate()
        self.keeps = parameters.pop("ksp_reuse_preconditioner")
        self._parameters = {key: value for key, value in parameters.items() if is_outer(key)}
        self._talkative = any("view" in key or "reason" in key for key in self._parameters)
        self._shell = PETSc.Mat().createPython(
            (self._x.getSizes(),) * 2, self._operators, comm=self._x.comm
        )
        self._shell.setUp()
        self.test = RoundOffTest(layout, parameters)
        self.predictor = Predictor(layout.size, layout.space.comm)
        self.preconditioner: Preconditioner
        if lender and self.keeps:
            self.preconditioner = BorrowedPreconditioner(lender, scaling, self._shell)
        else:
            self.preconditioner = own_preconditioner(problem, self._operators, scaling, options)
        self.iterations = (0, 0)
        self._create_snes()
        self.tolerances = options.tolerances(self.newton)

    def _create_snes(self) -> None:
        self.snes = PETSc.SNES().create(comm=self._x.comm)
        self.snes.setFunction(self._operators.residual, self._image.duplicate())
        self._manager = petsctools.OptionsManager(self._parameters, self._options.prefix, "pavf")
        self._attach()
        # The preconditioner has read its own options.
        self.snes.ksp.setPC(PETSc.PC().create(comm=self._x.comm))
        self._manager.set_from_options(self.snes)
        self._attach()
        self._has_solved = False
        self.newton = self.snes.getType() != "ksponly"
        if self.newton:
            self.snes.setConvergenceTest(self.test)
        self._predicts = self.newton or self.snes.ksp.getInitialGuessNonzero()
        self._rtol = self.snes.ksp.rtol

    def _attach(self) -> None:
        preconditioner = self.preconditioner
        self._jacobian = _Jacobian(preconditioner, self.keeps)
        applied = self._shell if self.keeps else preconditioner.matrix
        self.snes.setJacobian(self._jacobian, applied, preconditioner.matrix)
        self.snes.ksp.setPC(preconditioner.pc)
        self._attached = preconditioner.pc

    def refresh(self, stretch: float | None) -> bool:
        """Catch up with changes, and say if the matrix had any. A `stretch` is one of dt alone."""
        changed = self._operators.refresh()
        self.preconditioner.refresh(
            changed, stretch if self.keeps and not self._options.lagged else None
        )
        return changed

    def begin_step(self) -> None:
        """Take up the levels of a new step."""
        self._operators.begin_step()

    def forget(self) -> None:
        """Do not predict from the solutions so far."""
        self.predictor.clear()

    @property
    def in_use(self) -> Preconditioner:
        """What `correction` applies. Others can borrow only `preconditioner`."""
        return self.preconditioner

    def prepare_to_lend(self) -> None:
        self.prepare(None)

    def prepare(self, guess: np.ndarray | None) -> bool:
        """Build the preconditioner if it is due, and say whether it was."""
        due = self.preconditioner.policy.due
        if due:
            self.preconditioner.rebuild(
                np.zeros(self._x.getLocalSize()) if guess is None else guess
            )
        return due

    def solve(self, guess: np.ndarray | None, follows: bool, resume: bool) -> np.ndarray:
        """The solution. With `resume`, `guess` is an earlier result that fell short."""
        if not follows:
            self.forget()
        if guess is None and self._predicts:
            guess = self.predictor.guess()
        if resume:
            self.snes.ksp.atol = 0
        fresh = self.preconditioner.policy.due or not self.keeps
        failure = self._attempt(guess, resume)
        guessed, guess = guess is not None and not resume, guess if resume else None
        if failure and self._stop_borrowing():
            failure = self._attempt(guess, resume)
        if failure and (not fresh or (self.newton and (guessed or self.keeps))):
            self.preconditioner.policy.due = True
            failure = self._attempt(guess, resume, wary=True)
        while failure and failure.linear and self.preconditioner.strengthen():
            failure = self._attempt(guess, resume, wary=True)
        if failure:
            self.preconditioner.policy.due = True
            raise failure
        solution, self.iterations = self._x.array_r.copy(), iteration_counts(self.snes)
        if self._predicts and np.isfinite(self._x.norm()):
            self.predictor.record(solution, replace=resume)
        if self.keeps and not self.preconditioner.constant:
            self.preconditioner.policy.record(self.iterations[1])
        if self.iterations[1] > _SLOW_BORROWED * max(self.iterations[0], 1):
            self._stop_borrowing()
        return solution

    def _stop_borrowing(self) -> bool:
        borrows = isinstance(self.preconditioner, BorrowedPreconditioner)
        if borrows:
            self.preconditioner = own_preconditioner(
                self._problem, self._operators, self._scaling, self._options
            )
        return borrows

    def _attempt(
        self, guess: np.ndarray | None, resume: bool, wary: bool = False
    ) -> SolveFailed | None:
        if self.preconditioner.policy.due and self._options.lagged and self._has_solved:
            # The old SNES would keep its matrix, and resets its preconditioner when it goes.
            self.snes.ksp.setPC(PETSc.PC().create(comm=self._x.comm))
            self._create_snes()
        self._has_solved = True
        self.preconditioner.policy.due |= not (
            self.keeps or self.preconditioner.constant or self._options.lagged
        )
        rebuilt = self.prepare(guess)
        if self.preconditioner.pc is not self._attached:
            self._attach()
        self._x.zeroEntries()
        as_iterate = self.newton or resume
        if as_iterate and guess is not None:
            self._x.array_w[:] = guess
        self._jacobian.begin(None if as_iterate else guess, rebuilt, wary)
        if not self.newton:
            self.snes.ksp.rtol = max(self._rtol, self.test.allowed_share / 10)
        # PETSc reads some options only when it prints, or sets up a nested solver.
        reads_options = self._talkative or (self.newton and not self._options.trusted)
        options = self._manager.inserted_options() if reads_options else nullcontext()
        with options, self.preconditioner.active():
            self.snes.solve(None, self._x)
        return None if self.test.passed(self.snes) else SolveFailed(self.snes)

    def correction(self, x: np.ndarray) -> np.ndarray:
        """The preconditioned residual at `x`, in an array that the next call overwrites."""
        self._x.array_w[:] = x
        self._operators.residual(self.snes, self._x, self._image)
        with self.preconditioner.active():
            self.preconditioner.pc.apply(self._image, self._update)
        return self._update.array_r

    def residual(self, x: np.ndarray) -> np.ndarray:
        """The residual at `x`."""
        self._x.array_w[:] = x
        self._operators.residual(self.snes, self._x, self._image)
        return self._image.array_r.copy()

    def final_residual(self, solution: np.ndarray) -> np.ndarray:
        """The residual at the result of the last solve, which Newton's method already has."""
        known = last_residual(self.snes)
        return self.residual(solution) if known is None else known

    def action(self, direction: np.ndarray) -> np.ndarray:
        """The Jacobian at the point of the last residual, times `direction`."""
        self._x.array_w[:] = direction
        self._operators.mult(self._shell, self._x, self._image)
        return self._image.array_r.copy()


class _Jacobian:
    """The SNES callback. It holds no reference to the SNES, which could then never be freed."""

    def __init__(self, preconditioner: Preconditioner, keep: bool) -> None:
        self._preconditioner, self._keep = preconditioner, keep
        self.begin(None, rebuilt=False, wary=False)

    def begin(self, guess: np.ndarray | None, rebuilt: bool, wary: bool) -> None:
        """Start a solve. If `wary`, no preconditioner serves for more than one linear solve."""
        self._guess, self._rebuilt, self._wary, self._calls = guess, rebuilt, wary, 0

    def __call__(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        preconditioner, first = self._preconditioner, self._calls == 0
        self._calls += 1
        stale = (self._wary or not self._keep) and not (first and self._rebuilt)
        if self._rebuilt and not first and snes.ksp.getIterationNumber() > _SLOW_NEWTON:
            stale |= is_factorisation(preconditioner.pc)
        if stale and not preconditioner.constant:
            # PETSc sets the preconditioner up again, unless the user has it lag.
            preconditioner.assemble(x.array_r)
        # PETSc starts the linear solve from the update, which it then subtracts from x = 0.
        update = snes.getSolutionUpdate()
        if self._guess is None:
            update.zeroEntries()
        else:
            np.negative(self._guess, out=update.array_w)
