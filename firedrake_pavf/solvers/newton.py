"""When to stop Newton's method."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..vectors import norms
from .layout import Layout

Reason = PETSc.SNES.ConvergedReason
_EPSILON = sys.float_info.epsilon
_NOISE = 1e-10  # updates below this that stop shrinking are round-off in a stiff residual


class RoundOffTest:
    """A SNES convergence test that stops when δ is correct to round-off in u, field by field.

    Tolerances on the residual cannot do this: its floor depends on units and stiffness, and at
    a steady state it starts there. Tolerances that the user set are honoured as well.
    """

    def __init__(self, layout: Layout, options: Mapping[str, Any]) -> None:
        self._comm = layout.space.comm
        self._fields = layout.fields[: len(layout.fields) // layout.copies]
        self._rtol, self._atol, self._stol = (
            float(options.get(f"snes_{name}", 0)) for name in ("rtol", "atol", "stol")
        )
        self.sizes = np.zeros(len(self._fields))  # the norm of each field of u
        self.settled = False

    def __call__(self, snes: PETSc.SNES, iteration: int, lengths: tuple[float, ...]) -> int:
        solution_norm, update_norm, residual = lengths
        iterate = snes.getSolution().array_r.copy()
        if iteration == 0:
            self._first_residual, self._previous_errors = residual, (math.nan, math.nan)
            self.settled = False
        if not math.isfinite(residual):
            return Reason.DIVERGED_FUNCTION_NANORINF
        if residual <= self._atol:
            return Reason.CONVERGED_FNORM_ABS
        if residual <= self._rtol * self._first_residual:
            return Reason.CONVERGED_FNORM_RELATIVE
        if iteration and (
            update_norm < self._stol * solution_norm or self._done(iterate, residual)
        ):
            return Reason.CONVERGED_SNORM_RELATIVE
        self._previous, self._previous_residual = iterate, residual
        return Reason.DIVERGED_MAX_IT if iteration >= snes.max_it else Reason.ITERATING

    def _done(self, iterate: np.ndarray, residual: float) -> bool:
        updates = norms(self._comm, iterate - self._previous, self._fields)
        scales = self.sizes + norms(self._comm, iterate, self._fields) + sys.float_info.min
        worst, overall = float((updates / scales).max()), float(updates.sum() / scales.sum())
        previous_worst, previous_overall = self._previous_errors
        self._previous_errors = (worst, overall)
        contraction = 1.0
        if worst < previous_worst:
            contraction = min(1, max(worst / previous_worst, residual / self._previous_residual))
        self.settled = overall * contraction < _NOISE
        # A field that is zero but for round-off never converges relative to itself.
        stalled = 0.7 * previous_overall <= overall < _NOISE and contraction > 0.5
        return worst * contraction <= _EPSILON or stalled


def failure(snes: PETSc.SNES, test: RoundOffTest) -> str | None:
    """Why the last solve failed, in PETSc's words; None if it did not."""
    reason = snes.getConvergedReason()
    # A line search finds no descent once the residual is round-off.
    if reason > 0 or (reason == Reason.DIVERGED_LINE_SEARCH and test.settled):
        return None
    text = _name(Reason, reason)
    if reason == Reason.DIVERGED_LINEAR_SOLVE:
        text += f" ({_name(PETSc.KSP.ConvergedReason, snes.ksp.getConvergedReason())})"
    return text


def _name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))
