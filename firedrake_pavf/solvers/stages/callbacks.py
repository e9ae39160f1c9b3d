"""What PETSc calls while it solves for all stages. Nothing here refers back to the SNES."""

from enum import IntEnum
from functools import cached_property, partial

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg.blas import daxpy

from ...backend.vectors import write
from ..factorisation import is_factorisation
from ..newton import RoundOffTest
from ..operators import Operators
from ..options import SolverOptions
from ..preconditioners import BorrowedPreconditioner, Preconditioner, own_preconditioner
from ..scaling import Scaling
from .coupled import CoupledFactors
from .operators import StageOperators
from .paired import PairedPreconditioner
from .problem import StageProblem
from .splittings import splitting

_SLOW_KRYLOV = 4  # iterations for each stage, beyond which Newton's next solve gets a new matrix
_WINDOW, _LEAST_GAIN = 4, 8  # the cheap iteration must gain this factor in so many iterations


class Effort(IntEnum):
    """The ways to solve, from the cheapest to the strongest."""

    CHEAP = 0  # z ← z − P⁻¹R(z), with P built on the small matrix
    KRYLOV = 1  # Newton's method, with P as the preconditioner
    COUPLED = 2  # Newton's method, with a factorisation of all stages


class StageCallbacks:
    """The scaled residual, Jacobian and preconditioner, and the test that notices a stall."""

    def __init__(
        self,
        problem: StageProblem,
        scaling: Scaling,
        options: SolverOptions,
        mat_type: str,
        test: RoundOffTest,
        lender: Preconditioner | None,
    ) -> None:
        self._problem, self._scaling, self._test = problem, scaling, test
        self._parameters = options.form_compiler_parameters
        self._shape = (problem.count, problem.layout.size)
        self._constrained = problem.layout.constrained
        self.operators = StageOperators(problem, self._parameters)
        self._small_operators = Operators(
            scaling.of_problem(problem.small), mat_type, self._parameters
        )
        self._own = partial(
            own_preconditioner,
            problem.small,
            self._small_operators,
            scaling,
            options,
            stand_in=True,
        )
        self.small = (
            BorrowedPreconditioner(lender, scaling, lender.matrix) if lender else self._own()
        )
        self._Q, L = splitting(problem.count)
        self._gamma, self._carried = L[0, 0], L / L[0, 0]
        self.paired: PairedPreconditioner | None = None
        self._x, self._y = self._small_operators.vectors()
        self.effort = Effort.CHEAP
        self.wary = False  # whether to factorise all stages in each of Newton's iterations
        self._follow_scaling()

    def stop_borrowing(self) -> bool:
        borrows = isinstance(self.small, BorrowedPreconditioner)
        self.small = self._own() if borrows else self.small
        return borrows

    def refresh(self, stretch: float | None) -> bool:
        """Catch up with changes to dt, coefficients or the scaling, and say if a matrix had any."""
        changed = self.operators.refresh()
        if changed and self.paired:
            self.paired.rest(failed=False)
        changed |= self._small_operators.refresh()
        self.small.refresh(changed, stretch)
        self._follow_scaling()
        return changed

    def _follow_scaling(self) -> None:
        scaling, size = self._scaling, self._shape[1]
        self._rows, self._units = (
            np.resize(factors, size) for factors in (scaling.weights, scaling.units)
        )
        self._scaled = bool((scaling.rows != 1).any() or (scaling.columns != 1).any())

    def _physical(self, x: np.ndarray) -> np.ndarray:
        """From a vector of all stages, or from a row for each of some."""
        x = x.reshape(self._shape) if x.ndim == 1 else x
        return x * self._units if self._scaled else x

    def _weighted(self, residual: np.ndarray) -> np.ndarray:
        return residual * self._rows if self._scaled else residual

    def residual_of(self, x: np.ndarray) -> np.ndarray:
        self._latest = self._physical(x)
        return self._weighted(self.operators.residual(self._latest)).ravel()

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self.residual_of(x.array_r.copy())

    def small_action(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """A stand-in for the Jacobian at `x`, with blocks of the same sizes and a small kernel."""
        write(
            self._problem.small.unknown, self.operators.linearise(self._physical(x)) / self._units
        )
        images = []
        for row in direction.reshape(self._shape):
            self._x.array_w[:] = row
            self._small_operators.mult(None, self._x, self._y)
            images.append(self._y.array_r.copy())
        return np.concatenate(images)

    def rebuild(self, x: np.ndarray) -> None:
        """Build the small preconditioner at `x`."""
        self.small.rebuild(self.operators.linearise(self._physical(x)) / self._units)

    @property
    def active_paired(self) -> PairedPreconditioner | None:
        """What the cheap iteration uses in place of the small matrix, if anything."""
        serves = self.paired and self.effort is Effort.CHEAP and not self.paired.resting
        return self.paired if serves else None

    def rebuild_paired(self, x: np.ndarray) -> None:
        assert self.paired
        self.small.assemble(self.operators.linearise(self._physical(x)) / self._units)
        self.small.policy.due = True
        rate_matrix = self.operators.times_rate_matrix.matrix
        self.paired.rebuild(self.small.matrix, self._gamma, rate_matrix, self._scaling)

    @cached_property
    def _coupled(self) -> CoupledFactors:
        return CoupledFactors(self._problem, self._parameters)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._z = self._physical(x.array_r.copy())
        if self.effort is Effort.CHEAP:
            return
        first, last_solve = snes.getIterationNumber() == 0, snes.ksp.getIterationNumber()
        if self.effort is Effort.COUPLED:
            if first or self.wary or last_solve > _SLOW_KRYLOV:
                self._coupled.rebuild(self.operators.point(self._z), self._rows, self._units)
            return
        slow = not first and last_solve > _SLOW_KRYLOV * self._shape[0]
        if slow and not self.small.constant and is_factorisation(self.small.pc):
            self.rebuild(x.array_r)

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        direction = self._physical(x.array_r.copy())
        result.array_w[:] = self._weighted(self.operators.action(self._z, direction)).ravel()

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        residual = residual.reshape(self._shape)
        if self.effort is Effort.COUPLED:
            return self._coupled.solve(residual).ravel()
        if paired := self.active_paired:
            if not self._scaled:
                return paired.solve(residual, self._latest).ravel()
            update = paired.solve(residual / self._rows, self._latest)
            return (update.reshape(self._shape) / self._units).ravel()
        # Forward substitution. As (J₀ + γJ₁)y = r, the product γJ₁y is r − J₀y.
        loads, solved = self._Q.T.dot(residual), np.empty(self._shape)
        constrained = self._constrained if self._constrained.size else None
        with self.small.active():
            for i, load in enumerate(loads):
                self._x.array_w[:] = load
                self.small.pc.apply(self._x, self._y)
                solved[i] = self._y.array_r
                if constrained is not None:
                    solved[i, constrained] = 0
                if i + 1 < len(loads):
                    rate_part = self.operators.times_rate_matrix(self._physical(solved[i : i + 1]))
                    load -= self._weighted(rate_part[0])
                    if constrained is not None:
                        load[constrained] = 0
                    for j in range(i + 1, len(loads)) if load.size else ():  # SciPy refuses none.
                        daxpy(load, loads[j], a=-self._carried[j, i])
        return self._Q.dot(solved).ravel()

    def converged(self, snes: PETSc.SNES, iteration: int, lengths: tuple[float, ...]) -> int:
        reason, updates = self._test(snes, iteration, lengths), self._test.updates
        # The first update is the whole step if there was no guess, so it shows no rate.
        stalled = len(updates) > _WINDOW + 1 and _LEAST_GAIN * updates[-1] > updates[-1 - _WINDOW]
        if not reason and self.effort is Effort.CHEAP and stalled and not self._test.settled:
            return PETSc.SNES.ConvergedReason.DIVERGED_DTOL
        return reason


class StagePC:
    """The preconditioner of all stages, as PETSc sees it."""

    def __init__(self, callbacks: StageCallbacks) -> None:
        self._callbacks = callbacks

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._callbacks.precondition(x.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if paired := self._callbacks.active_paired:
            viewer.printfASCII("In the eigenvectors of the stages, one application of each of:\n")
            for each in paired.pcs:
                each.view(viewer)
            return
        viewer.printfASCII("One application for each stage of:\n")
        self._callbacks.small.pc.view(viewer)
