"""Candidates that use another preconditioner in a way of their own."""

from contextlib import AbstractContextManager

import numpy as np
from firedrake.petsc import PETSc

from ..outcome import SolveFailed, failed_reason
from .backoff import Backoff
from .base import Preconditioner

# Solves before it is tried again. A failure costs about as many iterations as the first would save.
_FIRST_REST = 8
_LONGEST_REST = 512


class Around(Preconditioner):
    """A preconditioner that applies the factors of an inner one, and is rebuilt with it."""

    def _surround(self, inner: Preconditioner, stationary: bool, returns: bool = True) -> None:
        self._inner = inner
        self.policy = inner.policy
        self.stationary = stationary
        self.most_applications = inner.most_applications
        self.backoff = Backoff(_FIRST_REST, _LONGEST_REST) if returns else Backoff()

    @property
    def constant(self) -> bool:
        return self._inner.constant

    @property
    def is_on_trial(self) -> bool:
        return self._inner.is_on_trial

    @property
    def of_one_stage(self) -> Preconditioner:
        return self._inner

    def refresh(self, changed: bool, stretch: float | None) -> None:
        self._inner.refresh(changed, stretch)

    def strengthen(self, failure: SolveFailed) -> bool:
        broken = bool(failed_reason(self._inner.pc)) or (failure.linear and self.is_on_trial)
        return broken and self._inner.strengthen(SolveFailed(str(failure), linear=True))

    @property
    def given_up(self) -> dict[str, str]:
        return self._inner.given_up

    @property
    def factors(self) -> list[PETSc.PC]:
        return self._inner.factors


class Stationary(Around):
    """Without a Krylov method, which spares Newton's method the action of its Jacobian."""

    has_the_jacobian = False

    def __init__(self, inner: Preconditioner) -> None:
        self._surround(inner, stationary=True)
        self.matrix = inner.matrix

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{self._inner.name}, with no Krylov method"

    @property
    def pc(self) -> PETSc.PC:
        return self._inner.pc

    def rebuild(self, unknown: np.ndarray) -> bool:
        return self._inner.rebuild(unknown)

    def solve(self, residual: np.ndarray) -> np.ndarray:
        return self._inner.solve(residual)

    def active(self) -> AbstractContextManager[object]:
        return self._inner.active()
