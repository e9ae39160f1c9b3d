"""Solving a problem with fixed parts assembled once and the preconditioner kept."""

from contextlib import nullcontext

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from .formulation import SplitProblem
from .newton import RoundOffTest, iteration_counts, last_residual
from .operators import Operators
from .options import SolverOptions, is_true
from .outcome import SolveFailed
from .prediction import Predictor
from .reuse import ReusePolicy
from .scaling import Scaling


class FastSolver:
    """A PETSc SNES around `Operators`. For a linear problem it is of type ksponly."""

    def __init__(self, problem: SplitProblem, scaling: Scaling, options: SolverOptions) -> None:
        self._problem, self._options = problem, options
        layout = problem.layout
        parameters = options.complete(layout.space, problem.linear)
        self._operators = Operators(
            scaling.of_problem(problem), parameters["mat_type"], options.form_compiler_parameters
        )
        self._x, self._image = self._operators.matrix.createVecs()
        self.test = RoundOffTest(layout, parameters)
        self._predictor = Predictor(layout.size, layout.space.comm)
        self._may_change_package = "pc_factor_mat_solver_type" not in options.parameters
        self.iterations = (0, 0)
        self._create_snes(parameters)
        self.tolerances = options.tolerances(self.newton)

    def _create_snes(self, parameters: dict[str, object]) -> None:
        operators, matrix = self._operators, self._operators.matrix
        self._parameters, parameters = parameters, dict(parameters)
        self._keep = is_true(parameters.pop("ksp_reuse_preconditioner"))
        del parameters["mat_type"]
        self._has_solved = False
        self._policy = ReusePolicy()
        self._jacobian = _Jacobian(operators, self._policy, self._keep)
        applied = matrix
        if self._keep:
            applied = PETSc.Mat().createPython(matrix.getSizes(), operators, comm=matrix.comm)
            applied.setUp()
        self.snes = PETSc.SNES().create(comm=matrix.comm)
        self.snes.setFunction(operators.residual, matrix.createVecLeft())
        self.snes.setJacobian(self._jacobian, applied, matrix)
        self._manager = petsctools.OptionsManager(parameters, self._options.prefix, "pavf")
        matrix.setOptionsPrefix(self._manager.options_prefix)
        self._manager.set_from_options(self.snes)
        self.newton = self.snes.getType() != "ksponly"
        if self.newton:
            self.snes.setConvergenceTest(self.test)
        self._predicts = self.newton or self.snes.ksp.getInitialGuessNonzero()
        # PETSc reads some options only when it builds the preconditioner or prints. Inserting
        # them for every solve would take much of a small step.
        self._talkative = any("view" in key or "reason" in key for key in parameters)

    def refresh(self) -> bool:
        """Catch up with changes to dt or to coefficients, and say whether the matrix had any."""
        changed = self._operators.refresh()
        self._policy.due |= changed
        return changed

    def begin_step(self) -> None:
        """Take up the levels of a new step."""
        self._operators.begin_step()

    def forget(self) -> None:
        """Do not predict from the solutions so far."""
        self._predictor.clear()

    def solve(self, guess: np.ndarray | None, follows: bool, resume: bool) -> np.ndarray:
        """The solution. With `resume`, `guess` is an earlier result that fell short."""
        if not follows:
            self.forget()
        if guess is None and self._predicts:
            guess = self._predictor.guess()
        if resume:
            self.snes.ksp.atol = 0
        fresh = self._policy.due or not self._keep
        failure = self._attempt(guess, resume)
        guessed, guess = guess is not None and not resume, guess if resume else None
        if failure and (not fresh or (self.newton and (guessed or self._keep))):
            self._policy.due = True
            failure = self._attempt(guess, resume, wary=True)
        if failure and failure.linear and self._switch_to_pivoting():
            failure = self._attempt(guess, resume, wary=True)
        if failure:
            self._policy.due = True
            raise failure
        solution, self.iterations = self._x.array_r.copy(), iteration_counts(self.snes)
        if self._predicts and np.isfinite(self._x.norm()):
            self._predictor.record(solution, replace=resume)
        if self._jacobian.assembled:
            self._policy.rebuilt(self.snes.ksp.pc)
        if self._keep and not self._operators.constant:
            self._policy.record(self.snes.getLinearSolveIterations())
        return solution

    def _attempt(
        self, guess: np.ndarray | None, resume: bool, wary: bool = False
    ) -> SolveFailed | None:
        self._x.zeroEntries()
        as_iterate = self.newton or resume
        if as_iterate and guess is not None:
            self._x.array_w[:] = guess
        if self._policy.due and self._options.lagged and self._has_solved:
            self._create_snes(self._parameters)  # The old one would keep its matrix.
        self._has_solved = True
        self._jacobian.begin(None if as_iterate else guess, wary)
        reads_options = self._talkative or self._policy.due or not self._keep or self.newton
        with self._manager.inserted_options() if reads_options else nullcontext():
            self.snes.solve(None, self._x)
        return None if self.test.passed(self.snes) else SolveFailed(self.snes)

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
        self._operators.mult(self._operators.matrix, self._x, self._image)
        return self._image.array_r.copy()

    def _switch_to_pivoting(self) -> bool:
        """Replace PETSc's LU, if it was our choice, by MUMPS."""
        package = self._parameters.get("pc_factor_mat_solver_type")
        if package != "petsc" or not self._may_change_package:
            return False
        parameters = self._options.complete(self._problem.layout.space, self._problem.linear)
        self._create_snes(
            {"mat_mumps_icntl_14": 200, **parameters, "pc_factor_mat_solver_type": "mumps"}
        )
        return True


class _Jacobian:
    """The SNES callback. It holds no reference to the SNES, which could then never be freed."""

    # Newton's method has left the region that the kept factorisation describes.
    _SLOW_NEWTON = 8

    def __init__(self, operators: Operators, policy: ReusePolicy, keep: bool) -> None:
        self._operators, self._policy, self._keep = operators, policy, keep
        self.begin(None, wary=False)

    def begin(self, guess: np.ndarray | None, wary: bool) -> None:
        """Start a solve. If `wary`, no preconditioner serves for more than one linear solve."""
        self._guess, self._wary, self.assembled = guess, wary, False

    def __call__(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        stale = (self._wary or not self._keep) and not self._operators.constant
        if self.assembled and self._keep and snes.ksp.getIterationNumber() > self._SLOW_NEWTON:
            stale |= snes.ksp.pc.getType() in ("lu", "cholesky")
        if stale or (self._policy.due and not self.assembled):
            self._operators.assemble(x)
            self.assembled = True
        # PETSc starts the linear solve from the update, which it then subtracts from x = 0.
        update = snes.getSolutionUpdate()
        if self._guess is None:
            update.zeroEntries()
        else:
            np.negative(self._guess, out=update.array_w)
