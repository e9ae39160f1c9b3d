"""What a driver needs of a preconditioner."""

import math
import weakref
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ..outcome import SolveFailed
from ..problems.operators import Operators
from .backoff import Backoff
from .reuse import ReusePolicy


class Preconditioner(ABC):
    """An approximate inverse P⁻¹ of the Jacobian of all stages, built only when a driver asks.

    `backoff` says when it is left out, and `stationary_backoff` when it needs a Krylov method.
    """

    has_the_jacobian = False  # whether it is built from the true one
    most_iterations = math.inf  # in a linear solve, beyond which it is left though it converges
    most_applications = math.inf  # the same for all the linear solves of a step
    may_be_stationary = True  # whether it is ever tried without a Krylov method
    is_worth_a_krylov_method = True  # where it does not converge without one

    def __init__(self, operators: Operators, constant: bool, backoff: Backoff) -> None:
        self.operators = operators
        self._constant = constant
        self.policy = ReusePolicy()
        self.backoff = backoff
        self.stationary_backoff = Backoff()

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def rebuild(self, x: np.ndarray) -> bool:
        """Build it at the scaled unknown `x`. False means that it does not apply at present."""

    @abstractmethod
    def solve(self, residual: np.ndarray) -> np.ndarray:
        """One application, in an array that the next may overwrite."""

    @property
    @abstractmethod
    def factors(self) -> list[PETSc.PC]:
        """The objects that take its memory."""

    @property
    def pc(self) -> PETSc.PC:
        """The preconditioner as a KSP takes it, with the matrix that it is built from."""
        return self._shell

    @cached_property
    def _shell(self) -> PETSc.PC:
        matrix = self.operators.shell
        pc = PETSc.PC().createPython(_Shell(self), comm=matrix.comm)
        pc.setOperators(matrix, matrix)
        return pc

    @property
    def constant(self) -> bool:
        """Whether building it again would change nothing."""
        return self._constant and self.policy.stretch == 1

    @property
    def is_exact(self) -> bool:
        """Whether, once it is built, one application solves a linear problem."""
        return False

    @property
    def is_cheap(self) -> bool:
        """Whether it is a whole factorisation, and quicker to make again than to iterate with."""
        return False

    def follow_newton(self, x: np.ndarray) -> None:
        """Build it again at `x`, in the middle of a Newton solve."""
        self.rebuild(x)

    def is_outrun(self, iterations: int, rebuilt: bool) -> bool:
        """Whether a linear solve of so many iterations calls for `follow_newton`.

        `rebuilt` says whether it was built at the start of this Newton solve.
        """
        return False

    def refresh(self, stretch: float | None) -> None:
        """The matrix has changed. If there is a `stretch`, only dt has, by that factor."""
        self.policy.changed(stretch)

    def rescale(self) -> None:
        """The equilibration has changed."""
        self.policy.due = True

    def release(self) -> None:  # noqa: B027
        """The driver leaves it, so it may free what takes memory."""

    def strengthen(self, failure: SolveFailed, only_incomplete: bool = False) -> bool:
        """Move on to more robust factors, if they are at fault, were our choice, and there are."""
        return False

    @property
    def given_up(self) -> dict[str, str]:
        """The cause, for each choice of factors that `strengthen` has left."""
        return {}

    def active(self) -> AbstractContextManager[object]:
        """The context in which `pc` can be applied."""
        return nullcontext()


class _Shell:
    """The context of a PETSc PC. A strong reference would make a cycle that is never freed."""

    def __init__(self, preconditioner: Preconditioner) -> None:
        self.preconditioner = weakref.proxy(preconditioner)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.preconditioner.solve(x.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self.preconditioner.name}:\n")
        for each in self.preconditioner.factors:
            each.view(viewer)
