"""What a driver needs of a preconditioner."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from firedrake.petsc import PETSc

from ..factors.factorisation import bytes_of_factors, is_factorisation
from ..outcome import SolveFailed
from .backoff import Backoff
from .reuse import ReusePolicy

# Krylov iterations in one of Newton's, from which it has left the region that the factors describe.
_SLOW_NEWTON = 8


class Preconditioner(ABC):
    """`pc` is built from `matrix`, and only when a driver asks. `strengthen` may replace it."""

    name: str
    pc: PETSc.PC
    matrix: PETSc.Mat
    stationary = False  # whether to iterate z ← z − P⁻¹R(z) with it, and use no Krylov method
    has_the_jacobian = True  # whether `matrix` is the true one at the point that it was built for
    most_iterations = np.inf  # in a linear solve, beyond which it is left though it converges
    most_applications = np.inf  # the same for all the linear solves of a step

    def __init__(self, constant: bool, backoff: Backoff | None = None) -> None:
        """Without a `backoff`, it is never tried again once it has been left."""
        self._constant = constant
        self.policy = ReusePolicy()
        self.backoff = backoff or Backoff()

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

    @property
    def is_on_trial(self) -> bool:
        """Whether its factors are incomplete by our choice, and `strengthen` can complete them."""
        return False

    @property
    def of_one_stage(self) -> "Preconditioner":
        """What another solver can borrow."""
        return self

    @abstractmethod
    def rebuild(self, unknown: np.ndarray) -> bool:
        """Build it at `unknown`. False means that it does not apply to this problem at present."""

    def follow_newton(self, unknown: np.ndarray) -> None:
        """Build it again at `unknown`, in the middle of a Newton solve."""
        self.rebuild(unknown)

    def is_outrun(self, iterations: int, rebuilt: bool) -> bool:
        """Whether Newton's last linear solve calls for that, `rebuilt` at the start or not."""
        return rebuilt and iterations > _SLOW_NEWTON and is_factorisation(self.pc)

    @abstractmethod
    def solve(self, residual: np.ndarray) -> np.ndarray:
        """One application, in an array that the next may overwrite."""

    def refresh(self, changed: bool, stretch: float | None) -> None:
        """Catch up with changes. If there is a `stretch`, only dt has changed, by that factor."""
        if changed:
            self.policy.changed(stretch)

    def release(self) -> None:  # noqa: B027
        """The driver leaves it, so it may free what takes memory."""

    def strengthen(self, failure: SolveFailed) -> bool:
        """Move on to more robust factors, if they are at fault, were our choice, and there are."""
        return False

    def active(self) -> AbstractContextManager[object]:
        """The context in which `pc` can be applied."""
        return nullcontext()

    @property
    def given_up(self) -> dict[str, str]:
        """The cause, for each choice of factors that `strengthen` has left."""
        return {}

    @property
    def factors(self) -> list[PETSc.PC]:
        """What takes its memory."""
        return [self.pc] if self.policy.cost else []

    def memory(self) -> float:
        """Bytes on this rank."""
        return sum(map(bytes_of_factors, self.factors))
