"""Solving a problem with fixed parts assembled once and the preconditioner kept."""

from contextlib import nullcontext

import numpy as np
import petsctools
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from .formulation import Problem
from .newton import RoundOffTest, failure
from .operators import Operators
from .options import SolverOptions, is_true
from .prediction import Predictor
from .reuse import ReusePolicy


class FastSolver:
    """A PETSc SNES around `Operators`. For a linear problem it is of type ksponly."""

    def __init__(self, problem: Problem, options: SolverOptions) -> None:
        self._problem, self._options = problem, options
        layout = problem.layout
        parameters = options.complete(layout.space, problem.linear)
        self._operators = Operators(
            problem, parameters["mat_type"], options.form_compiler_parameters
        )
        self._x = self._operators.matrix.createVecRight()
        self._test = RoundOffTest(layout, parameters)
        self._predictor = Predictor(layout.size, layout.space.comm)
        self._may_change_package = "pc_factor_mat_solver_type" not in options.parameters
        self._create_snes(parameters)

    def _create_snes(self, parameters: dict[str, object]) -> None:
        operators, matrix = self._operators, self._operators.matrix
        self._keep = is_true(parameters.pop("ksp_reuse_preconditioner"))
        del parameters["mat_type"]
        self._parameters = parameters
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
        self._newton = self.snes.getType() != "ksponly"
        if self._newton:
            self.snes.setConvergenceTest(self._test)
        self._predicts = self._newton or self.snes.ksp.getInitialGuessNonzero()
        # PETSc reads some options only when it builds the preconditioner or prints. Inserting
        # them for every solve would take much of a small step.
        self._talkative = any("view" in key or "reason" in key for key in parameters)

    def refresh(self) -> None:
        """Catch up with changes to dt or to coefficients."""
        self._policy.due |= self._operators.refresh()

    def solve(self, sizes: np.ndarray, guess: np.ndarray | None, follows: bool) -> np.ndarray:
        """The solution of the problem.

        Parameters
        ----------
        sizes
            The norms of the fields of u, against which Newton's updates are measured.
        guess
            A first guess, if the caller has one.
        follows
            Whether this step comes right after the last, so that the past predicts it.
        """
        self._test.sizes = sizes
        if not follows:
            self._predictor.clear()
        if guess is None and self._predicts:
            guess = self._predictor.guess()
        self._operators.begin_step()
        fresh = self._policy.due or not self._keep
        reason = self._attempt(guess)
        if reason and (not fresh or (self._newton and guess is not None)):
            self._policy.due = True
            reason = self._attempt(None)
        if reason and "LINEAR_SOLVE" in reason and self._switch_to_pivoting():
            reason = self._attempt(None)
        if reason:
            self._policy.due = True
            raise ConvergenceError(f"the solver stopped with {reason}")
        solution = self._x.array_r.copy()
        if self._predicts and np.isfinite(self._x.norm()):
            self._predictor.record(solution)
        self._account(solution)
        return solution

    def _attempt(self, guess: np.ndarray | None) -> str | None:
        self._x.zeroEntries()
        if self._newton and guess is not None:
            self._x.array_w[:] = guess
        self._jacobian.begin(None if self._newton else guess)
        reads_options = self._talkative or self._policy.due or not self._keep or self._newton
        with self._manager.inserted_options() if reads_options else nullcontext():
            self.snes.solve(None, self._x)
        return failure(self.snes, self._test)

    def _account(self, solution: np.ndarray) -> None:
        if self._jacobian.assembled:
            self._policy.rebuilt(self.snes.ksp.pc)
            self._policy.due = self._keep and self._operators.rebalance(solution)
        if self._keep and not self._operators.constant:
            self._policy.record(self.snes.getLinearSolveIterations())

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
        self.begin(None)

    def begin(self, guess: np.ndarray | None) -> None:
        self._guess, self.assembled = guess, False

    def __call__(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        stale = not self._keep and not self._operators.constant
        if self.assembled and self._keep and snes.ksp.getIterationNumber() > self._SLOW_NEWTON:
            stale = snes.ksp.pc.getType() in ("lu", "cholesky")
        if stale or (self._policy.due and not self.assembled):
            self._operators.assemble(x)
            self.assembled = True
        # PETSc starts the linear solve from the update, which it then subtracts from x = 0.
        update = snes.getSolutionUpdate()
        if self._guess is None:
            update.zeroEntries()
        else:
            np.negative(self._guess, out=update.array_w)
