"""Solving only as far as the step deserves, with no work beyond the corrections themselves."""

from typing import Protocol

import numpy as np

from ..backend.vectors import norms
from .layout import Layout, StackedLayout
from .preconditioners import Preconditioner
from .prediction import Predictor
from .reuse import ReusePolicy

_MOST_SWEEPS = 20
_STALL = 0.5
_REMEASURE = 8  # solves that may rest on a contraction measured earlier
_LONGEST_REST = 256


class Kept(Protocol):
    """What a solver applies from step to step; see `Preconditioner`."""

    policy: ReusePolicy

    @property
    def constant(self) -> bool: ...


class Sweepable(Protocol):
    """A solver that keeps its preconditioner. `FastSolver` describes the methods."""

    predictor: Predictor

    @property
    def preconditioner(self) -> Preconditioner: ...
    @property
    def in_use(self) -> Kept: ...
    def prepare_to_lend(self) -> None: ...
    def prepare(self, guess: np.ndarray | None) -> bool: ...
    def correction(self, x: np.ndarray) -> np.ndarray: ...


class Sweeps:
    """Iterates z ← z − P⁻¹R(z) from the predicted solution.

    What is left is the last update times the contraction, so one sweep can be enough, and no
    residual is evaluated after it. Where the iteration stalls, it rests for a while.
    """

    def __init__(self, solver: Sweepable, layout: Layout | StackedLayout) -> None:
        self._solver, self._comm, self._fields = solver, layout.space.comm, layout.fields
        self._contraction, self._age = _STALL, 0
        self._resting, self._rest = 0, 1
        self.count = 0  # in the last solve

    def __call__(self, allowed: np.ndarray, units: np.ndarray | float) -> np.ndarray | None:
        """The scaled solution, with errors of at most these norms in δ; None if that fails."""
        solver, self.count = self._solver, 0
        self._resting -= 1
        x = None if self._resting > 0 else solver.predictor.guess()
        if x is None:
            return None
        fresh = solver.prepare(x)
        # A single sweep can gain little, which is not worth a dear factorisation.
        patient = solver.in_use.policy.cost > _MOST_SWEEPS
        first, previous, needed = 0.0, np.inf, 0
        with np.errstate(all="ignore"):
            for self.count in range(1, _MOST_SWEEPS + 1):  # noqa: B020
                update = solver.correction(x)
                x -= update
                scaled = update if isinstance(units, float) else update * units
                size = float((norms(self._comm, scaled, self._fields) / allowed).max())
                if self.count > 1:
                    self._contraction, self._age = size / previous if previous else 0, 0
                    on_course = patient and size < min(previous, first * _STALL ** (self.count - 2))
                    if not (self._contraction < _STALL or on_course or size <= 1):
                        break
                # A single ratio can flatter the iteration.
                if min(2 * self._contraction, 1) * size <= 1:
                    needed = needed or self.count
                    if self._age < _REMEASURE:
                        self._finish(x, needed)
                        return x
                first, previous = first or size, size
        self._contraction = _STALL
        if fresh or solver.in_use.constant:
            self._resting, self._rest = self._rest, min(2 * self._rest, _LONGEST_REST)
        else:
            solver.in_use.policy.due = True
        return None

    def _finish(self, solution: np.ndarray, needed: int) -> None:
        self._age += 1
        self._rest = max(self._rest // 2, 1)
        self._solver.predictor.record(solution)
        if not self._solver.in_use.constant:
            self._solver.in_use.policy.record(needed)
