"""What the preconditioners of several stages share."""

import weakref

from firedrake.petsc import PETSc

from ..problems.stage_operators import StageOperators
from .backoff import Backoff
from .base import Preconditioner


class OfStages(Preconditioner):
    """A Python preconditioner for all stages, whose only matrix is the Jacobian's action."""

    has_the_jacobian = False

    def __init__(self, operators: StageOperators, constant: bool, backoff: Backoff) -> None:
        super().__init__(constant, backoff)
        self._operators = operators
        self.matrix = operators.shell
        # A strong reference would make a cycle through PETSc, which Python cannot collect.
        self.pc = PETSc.PC().createPython(_InPETSc(weakref.proxy(self)), comm=self.matrix.comm)
        self.pc.setOperators(self.matrix, self.matrix)


class _InPETSc:
    def __init__(self, preconditioner: OfStages) -> None:
        self.preconditioner = preconditioner

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.preconditioner.solve(x.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self.preconditioner.name}:\n")
        for each in self.preconditioner.factors:
            each.view(viewer)
