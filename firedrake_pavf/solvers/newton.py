"""When to stop Newton's method."""

import math
import sys
from collections.abc import Mapping
from operator import add
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..backend.vectors import lengths, worst_ratio
from .problems.layout import Layout, StackedLayout

Reason = PETSc.SNES.ConvergedReason
_EPSILON = sys.float_info.epsilon
_NOISE = 1e-10  # updates below this that stop shrinking are round-off in a stiff residual
_SUSPECTED_NOISE = 1e-5  # so may larger ones be; the caller checks the residual
# Ratios of updates: too slow to be Newton's method; no longer shrinking.
_SLOW = 0.5
_LEVEL = 0.7
# Without a Krylov method, so many iterations must gain this factor, or one would be the faster.
_WINDOW = 4
_LEAST_GAIN = 8


class RoundOffTest:
    """A SNES convergence test that stops when δ is correct to round-off in u, field by field.

    Tolerances on the residual cannot do this: its floor depends on units and stiffness, and at
    a steady state it starts there. Unless `strict`, the user's tolerances are honoured as well.
    """

    def __init__(self, layout: Layout | StackedLayout, options: Mapping[str, Any]) -> None:
        self._comm = layout.space.comm
        self._fields = layout.fields
        self._rtol, self._atol, self._stol = (
            float(options.get(f"snes_{name}", 0)) for name in ("rtol", "atol", "stol")
        )
        # The norm of each field of u, and of the terms whose round-off reaches that field.
        self.sizes, self.noise_scales = [[0.0] * len(self._fields)] * 2
        self.units: np.ndarray | float = 1.0
        self.settled = self.stalled = self.strict = False
        self.stationary = False  # whether the linear solves are single applications
        # The norms of the errors that δ may keep, and their least share of δ.
        self.allowed: list[float] | None = None
        self.allowed_share = 0.0
        self._updates: list[float] = []  # the relative size of each in this solve

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        return self.verdict(snes.getSolution().array_r, iteration, snes.max_it, norms)

    def verdict(self, x: np.ndarray, iteration: int, most: int, norms: tuple[float, ...]) -> int:
        """The `norms` are those of `x`, of its last update and of its residual."""
        solution_norm, update_norm, residual = norms
        iterate = x * self.units
        if iteration == 0:
            self._first_residual = residual
            self._previous_errors = (math.nan, math.nan)
            self.settled = self.stalled = False
            self._updates = []
        if not math.isfinite(residual):
            return Reason.DIVERGED_FUNCTION_NANORINF
        asked = not self.strict
        if residual <= asked * self._atol:
            return Reason.CONVERGED_FNORM_ABS
        if residual <= asked * self._rtol * self._first_residual:
            return Reason.CONVERGED_FNORM_RELATIVE
        if iteration and (
            update_norm < asked * self._stol * solution_norm or self._done(iterate, residual)
        ):
            return Reason.CONVERGED_SNORM_RELATIVE
        self._previous = iterate
        self._previous_residual = residual
        sizes = self._updates
        # The first update is the whole step if there was no guess, so it shows no rate.
        is_slow = len(sizes) > _WINDOW + 1 and _LEAST_GAIN * sizes[-1] > sizes[-1 - _WINDOW]
        if self.stationary and is_slow and not self.settled:
            return Reason.DIVERGED_DTOL
        return Reason.DIVERGED_MAX_IT if iteration >= most else Reason.ITERATING

    def _done(self, iterate: np.ndarray, residual: float) -> bool:
        updates = lengths(self._comm, iterate - self._previous, self._fields)
        moves = lengths(self._comm, iterate, self._fields)
        scales = [a + b + sys.float_info.min for a, b in zip(self.sizes, moves, strict=True)]
        # A field that is zero but for round-off never converges relative to itself.
        worst = worst_ratio(updates, scales)
        overall = worst_ratio(updates, map(add, scales, self.noise_scales))
        previous_worst, previous_overall = self._previous_errors
        self._previous_errors = (worst, overall)
        self._updates.append(overall)
        # In a stiff problem one update may well exceed the last, on the way to convergence.
        earlier = self._updates[-3] if len(self._updates) > 2 else math.inf
        contraction = 1.0
        if worst < previous_worst:
            contraction = min(1, max(worst / previous_worst, residual / self._previous_residual))
        self.settled = overall * contraction < _NOISE
        self.stalled = contraction > _SLOW and (
            _LEVEL * previous_overall <= overall < _NOISE
            or (earlier <= min(previous_overall, overall) and overall < _SUSPECTED_NOISE)
        )
        if self.allowed and worst_ratio(updates, self.allowed) * min(2 * contraction, 1) <= 1:
            return True
        return worst * contraction <= _EPSILON or self.stalled

    def passed(self, snes: PETSc.SNES) -> bool:
        """Whether the last solve succeeded."""
        reason = snes.getConvergedReason()
        # PETSc can also give this reason, without asking us, after a step out of H's domain, or
        # once the norm of the iterate overflows.
        if reason == Reason.CONVERGED_SNORM_RELATIVE and not _is_finite(snes):
            snes.setConvergedReason(Reason.DIVERGED_FUNCTION_NANORINF)
            return False
        # A line search finds no descent once the residual is round-off.
        return reason > 0 or (reason == Reason.DIVERGED_LINE_SEARCH and self.settled)


def _is_finite(snes: PETSc.SNES) -> bool:
    return math.isfinite(snes.getFunction()[0].norm() + snes.getSolution().norm())


def iteration_counts(snes: PETSc.SNES) -> tuple[int, int]:
    """Nonlinear and linear iterations in the last solve."""
    return snes.getIterationNumber(), snes.getLinearSolveIterations()


def last_residual(snes: PETSc.SNES) -> np.ndarray | None:
    """The residual at the result of the last solve, if PETSc is sure to have it."""
    known = snes.getType() == "newtonls" and not snes.hasNPC() and snes.getConvergedReason() > 0
    return snes.getFunction()[0].array_r.copy() if known else None
