"""One step of a scheme, as a function of its levels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ...backend.vectors import on_any_rank
from ...solvers.plan import Decision, Plan
from ...symbolic.collocation import restriction
from ..manifold.manifold import Manifold

SOLVE = PETSc.Log.Event("PAVFSolve")
Unknowns = tuple[np.ndarray, np.ndarray | None]  # δ and μ, with a row for each stage
Guess = Unknowns | None


class TakenStep(NamedTuple):
    """A step from `before` at `time`, with the Legendre coefficients of dt u′ and perhaps of μ."""

    before: np.ndarray
    after: np.ndarray
    time: float
    length: float
    stages: np.ndarray | None = None  # unless the ends are all that is known
    mu: np.ndarray | None = None
    is_damped: bool = False  # whether several damped steps took the place of the scheme's own

    @property
    def increments(self) -> np.ndarray:
        return (self.after - self.before)[None] if self.stages is None else self.stages

    def cut_to(self, length: float) -> "TakenStep":
        """The first part of the step, as far as its polynomial tells."""
        share = length / self.length
        increments = share * restriction(len(self.increments), 0, share) @ self.increments
        return TakenStep(self.before, self.before + increments[0], self.time, length, increments)


class Step(ABC):
    """Maps k levels to the next. It changes neither them nor the user's u."""

    def __init__(self, manifold: Manifold, plan: Plan) -> None:
        self._manifold = manifold
        system = manifold.system
        self._system = system
        self.plan = plan
        self._dt = system.time.step_size
        self._version = system.version
        self._given: np.ndarray | None = None
        self._frugal = False
        self.has_finest_rule = False  # whether AVF has run out of finer Gauss rules in ξ
        self.was_exact = False  # whether the last result is known to need no correction
        self.removed = 0.0  # the energy that damping of fast modes took in the last step
        self._newest: np.ndarray | None = None
        self.unsolved = np.empty(0)  # the last result, before its algebraic fields were solved for

    @abstractmethod
    def _next_level(
        self, levels: Sequence[np.ndarray], time: float, guess: Guess
    ) -> np.ndarray: ...

    @abstractmethod
    def stages(self) -> Unknowns:
        """δ and any μ of the last step, with a row for each stage."""

    @abstractmethod
    def transfer(self) -> np.ndarray | None:
        """The energy dissipated and supplied in the last step, if the system exchanges any."""

    @abstractmethod
    def gradient_along(self, increment: np.ndarray) -> np.ndarray:
        """A multiple of the last step's μ."""

    @abstractmethod
    def decisions(self) -> list[Decision]: ...

    @property
    @abstractmethod
    def snes(self) -> PETSc.SNES: ...

    @property
    @abstractmethod
    def noise_scales(self) -> np.ndarray:
        """For each field, the norm of the terms whose round-off reaches it in a step."""

    @property
    def prevented(self) -> np.ndarray | float:
        """For each field, the norm of the change that the forces of multipliers cancel."""
        return 0.0

    def longest(self, level: np.ndarray, time: float) -> float:
        """The limit on dt, if there is one."""
        return np.inf

    def borrow(self, level: np.ndarray, time: float) -> None:  # noqa: B027
        """Have any lender's preconditioner built, if it is due."""

    def tighten(self) -> None:  # noqa: B027
        """The invariant is drifting, so spend more on round-off if that can help."""

    def allow(self, norms: np.ndarray | None, frugal: bool = False) -> None:
        """Let solves leave errors of these norms, or with None, what the options say.

        If `frugal`, a step that needs a very fine Gauss rule fails, as a shorter one will not.
        """
        self._given = norms
        self._frugal = frugal

    def refresh(self) -> None:
        """Catch up with changes to coefficients, or to dt alone, which need not cost as much."""
        system = self._system
        if system.version != self._version:
            self._version = system.version
            self._refresh(None)
        elif system.time.step_size != self._dt:
            self._refresh(system.time.step_size / self._dt)

    def _refresh(self, stretch: float | None) -> None:
        self._dt = self._system.time.step_size
        self._newest = self._newest if stretch is None else None

    def __call__(
        self, levels: Sequence[np.ndarray], time: float, guess: Guess = None
    ) -> np.ndarray:
        """The level after `levels`, the oldest of which is at `time`."""
        system = self._system
        new = self.unprojected(levels, time, guess)
        if self._manifold.constraints:
            new = self._manifold.constraints.projected(
                new, time + len(levels) * system.time.step_size
            )
            self.accept(new)
        return new

    def unprojected(
        self, levels: Sequence[np.ndarray], time: float, guess: Guess = None
    ) -> np.ndarray:
        """The level after `levels`, which has the right energy but may miss the constraints."""
        system = self._system
        self.refresh()
        with SOLVE:
            self.unsolved = new = self._next_level(levels, time, guess)
            if on_any_rank(system.comm, np.count_nonzero(np.isfinite(new)) < new.size):
                raise ConvergenceError("the solution is no longer finite")
            for multiplier in system.multipliers.slices:
                new[multiplier] = 0
            self._newest = self._manifold.solved(new, time + len(levels) * system.time.step_size)
            return self._newest

    def to_round_off(self, levels: Sequence[np.ndarray], time: float) -> np.ndarray:
        """The last step again, with its solve taken to the end."""
        given = self._given
        self._given = np.zeros(len(self._system.fields))
        try:
            return self.unprojected(levels, time, self.stages())
        finally:
            self._given = given

    def accept(self, adjusted: np.ndarray) -> None:
        """Take a small adjustment of the last result as the level that the next step follows."""
        self._newest = adjusted
