"""Preconditioners for the Jacobian of a problem, which are built only when a solver asks."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..backend.internals import solver_context
from ..backend.vectors import write
from .factorisation import Factorisation
from .formulation import SplitProblem
from .operators import Operators
from .options import SolverOptions, is_outer
from .outcome import SolveFailed
from .plain import PlainSolver
from .reuse import ReusePolicy
from .scaling import Scaling


class Preconditioner(ABC):
    """`pc` is built from `matrix`. Both are replaced by `strengthen`."""

    pc: PETSc.PC
    matrix: PETSc.Mat

    def __init__(self, constant: bool, scaling: Scaling) -> None:
        self._constant, self.scaling = constant, scaling
        self.policy = ReusePolicy()

    @property
    def constant(self) -> bool:
        """Whether building it again would change nothing."""
        return self._constant and self.policy.stretch == 1

    @abstractmethod
    def assemble(self, unknown: np.ndarray) -> None:
        """Put the Jacobian at `unknown` into `matrix`."""

    def rebuild(self, unknown: np.ndarray) -> None:
        self.assemble(unknown)
        self.policy.rebuilt(self.pc)

    def refresh(self, changed: bool, stretch: float | None) -> None:
        """Catch up with changes. If there is a `stretch`, only dt has changed, by that factor."""
        if changed:
            self.policy.changed(stretch)

    def strengthen(self) -> bool:
        """Move on to a more robust choice, if the choice was ours and there is one."""
        return False

    def active(self) -> AbstractContextManager[Any]:
        """The context in which `pc` can be applied."""
        return nullcontext()


class AssembledPreconditioner(Preconditioner):
    """PETSc's own, on a matrix whose fixed part is assembled once."""

    def __init__(
        self, operators: Operators, scaling: Scaling, choices: list[dict], prefix: str | None
    ) -> None:
        super().__init__(operators.constant, scaling)
        self._operators, self.matrix = operators, operators.matrix
        self._x = self.matrix.createVecRight()
        self._factorisation = Factorisation(self.matrix, choices, prefix)
        self.pc = self._factorisation.pc

    def strengthen(self) -> bool:
        moved = self._factorisation.strengthen()
        self.pc = self._factorisation.pc
        self.policy.due |= moved
        return moved

    def assemble(self, unknown: np.ndarray) -> None:
        self._x.array_w[:] = unknown
        self._operators.assemble(self._x)

    def rebuild(self, unknown: np.ndarray) -> None:
        self.assemble(unknown)
        self._factorisation.set_up()
        self.pc = self._factorisation.pc
        self.policy.rebuilt(self.pc)

    def active(self) -> AbstractContextManager[Any]:
        return self._factorisation.active()


class FiredrakePreconditioner(Preconditioner):
    """One that reads the forms or the mesh hierarchy, so that Firedrake must set it up."""

    def __init__(self, problem: SplitProblem, scaling: Scaling, options: SolverOptions) -> None:
        super().__init__(problem.varying_jacobian().empty(), scaling)
        own = {key: value for key, value in options.parameters.items() if not is_outer(key)}
        once = {"snes_type": "ksponly", "ksp_type": "preonly"}
        options = replace(options, parameters=own | once, fast_path=False)
        self._solver = PlainSolver(replace(problem, linear=True), scaling, options)
        snes = self._solver.snes
        # The command line is meant for the solver around this one.
        snes.setType("ksponly")
        snes.ksp.setType("preonly")
        snes.monitorCancel()
        snes.ksp.monitorCancel()
        self.pc, self.matrix, self._unknown = snes.ksp.pc, snes.getJacobian()[1], problem.unknown

    def refresh(self, changed: bool, stretch: float | None) -> None:
        super().refresh(self._solver.refresh(stretch) or changed, stretch)

    def assemble(self, unknown: np.ndarray) -> None:
        with suppress(SolveFailed):  # The solver around this one will meet it too.
            self._solver.solve(unknown, follows=False, resume=False)
        write(self._unknown, unknown)

    def active(self) -> AbstractContextManager[Any]:
        return solver_context(self._solver.variational_solver)


class BorrowedPreconditioner(Preconditioner):
    """That of a similar problem, as it stands, which spares a factorisation."""

    def __init__(self, lender: Preconditioner, scaling: Scaling, shell: PETSc.Mat) -> None:
        """`shell` is any matrix of the right size."""
        super().__init__(True, scaling)
        self.matrix = shell
        self.pc = PETSc.PC().createPython(_Rescaled(lender, scaling), comm=shell.comm)
        self.pc.setOperators(shell, shell)
        self.active = lender.active  # type: ignore[method-assign]

    def assemble(self, unknown: np.ndarray) -> None:
        """The lender decides when."""

    def refresh(self, changed: bool, stretch: float | None) -> None:
        """The lender does that too."""


class _Rescaled:
    def __init__(self, lender: Preconditioner, scaling: Scaling) -> None:
        self._lender, self._scaling = lender, scaling
        self._residual = lender.matrix.createVecLeft()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        theirs, ours = self._lender.scaling, self._scaling

        def ratio(first: Any, second: Any) -> Any:
            # The factors of a solver for several stages repeat for each.
            size = x.getLocalSize()
            return np.divide(*(f[:size] if np.ndim(f) else f for f in (first, second)))

        self._residual.array_w[:] = x.array_r * ratio(theirs.weights, ours.weights)
        self._lender.pc.apply(self._residual, y)
        y.array[:] *= ratio(theirs.units, ours.units)


def own_preconditioner(
    problem: SplitProblem,
    operators: Operators,
    scaling: Scaling,
    options: SolverOptions,
    stand_in: bool = False,
) -> Preconditioner:
    """The one that the options ask for. `operators` are those of the scaled problem.

    If that is a `stand_in` for another, nothing is gained by solving it exactly.
    """
    if options.needs_fields:
        return FiredrakePreconditioner(problem, scaling, options)
    exact = operators.constant and not stand_in
    choices = options.preconditioners(problem.layout, problem.linear, exact)
    return AssembledPreconditioner(operators, scaling, choices, options.prefix)
