"""When to stop Newton's method."""

import math
import sys
from operator import add

import numpy as np
from firedrake.petsc import PETSc

from .. import roundoff
from ..backend.vectors import lengths, worst_ratio
from .options import Options
from .problems.equilibration import Equilibration

Reason = PETSc.SNES.ConvergedReason
_NOISE = 1e-10  # updates below this that stop shrinking are round-off in a stiff residual
LOOSEST = 1e-5  # the most that is put down to noise or to an absolute tolerance, pending a check
SLOW = 0.5  # a contraction that is not Newton's, and at which a Krylov method is the faster
_LEVEL = 0.7  # a ratio of updates that are no longer shrinking
_WINDOW = 4  # iterations, over which a rate shows although single ones gain little


class RoundOffTest:
    """Stops an iteration when δ is correct to round-off in u, field by field.

    Tolerances on the residual cannot do this: its floor depends on units and stiffness, and at
    a steady state it starts there. Unless `strict`, the user's tolerances are honoured as well.
    It is also a convergence test for a SNES.
    """

    def __init__(self, scaling: Equilibration, options: Options) -> None:
        self._unscaled = scaling.unscaled
        self._comm = scaling.layout.space.comm
        self._fields = scaling.layout.fields
        self._tolerances = [float(options.get(f"snes_{x}", 0)) for x in ("rtol", "atol", "stol")]
        # The norm of each field of u, and of the terms whose round-off reaches that field.
        self.sizes = self.noise_scales = [0.0] * len(self._fields)
        self.strict = False
        # The norms of the errors that δ may keep, and their least share of δ.
        self.allowed: list[float] | None = None
        self.allowed_share = 0.0
        self.begin()

    def begin(self) -> None:
        """Start a new solve."""
        self.settled = self.stalled = False
        self._contraction = 0.0
        self.unaccelerated = 0.0  # the contraction at which acceleration began, if it has
        self._residuals: list[float] = []
        self._worst = math.nan
        self._updates: list[float] = []  # the relative size of each

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        x = snes.getSolution().array_r.copy()
        if iteration == 0:
            self.begin()
        update = x - self._previous if iteration else None
        self._previous: np.ndarray = x
        reason = self.verdict(x, update, norms[2])
        return reason or (Reason.DIVERGED_MAX_IT if iteration >= snes.max_it else Reason.ITERATING)

    def verdict(self, x: np.ndarray, update: np.ndarray | None, residual: float) -> int:
        """The reason to stop at `x`, given its last update and the latest norm of the residual."""
        rtol, atol, stol = (0, 0, 0) if self.strict else self._tolerances
        self._residuals.append(residual)
        if not math.isfinite(residual):
            return Reason.DIVERGED_FUNCTION_NANORINF
        if residual <= atol:
            return Reason.CONVERGED_FNORM_ABS
        if residual <= rtol * self._residuals[0]:
            return Reason.CONVERGED_FNORM_RELATIVE
        if update is None:
            return Reason.ITERATING
        updates = lengths(self._comm, self._unscaled(update), self._fields)
        moves = lengths(self._comm, self._unscaled(x), self._fields)
        is_done = self._done(updates, moves) or math.hypot(*updates) < stol * math.hypot(*moves)
        return Reason.CONVERGED_SNORM_RELATIVE if is_done else Reason.ITERATING

    def accelerates(self) -> bool:
        """Whether the caller is to accelerate, which pays once the contraction has been poor.

        The updates then flatter the iteration, so what each leaves is judged by that contraction.
        Inexact solves are left alone, as their errors would depend too much on the preconditioner.
        """
        is_poor = len(self._updates) > 2 and self._contraction > SLOW**2
        if is_poor and not (self.unaccelerated or self.allowed):
            self.unaccelerated = self._contraction
        return bool(self.unaccelerated)

    @property
    def is_slow(self) -> bool:
        """Whether the latest iterations have gained too little to go on without a Krylov method."""
        sizes = self._updates
        # The first update is the whole step if there was no guess, so it shows no rate.
        if self.settled or len(sizes) <= _WINDOW + 1:
            return False
        return sizes[-1] > SLOW ** (_WINDOW - 1) * sizes[-1 - _WINDOW]

    @property
    def has_strayed(self) -> bool:
        """Whether the iterate has moved by its own size, with little gain in the residual.

        Updates also vanish far out on a flat part of the residual, where nothing is solved.
        """
        has_moved = max(self._updates, default=0) > SLOW
        return has_moved and self._residuals[-1] > LOOSEST * max(self._residuals)

    def _done(self, updates: list[float], moves: list[float]) -> bool:
        scales = [a + b + sys.float_info.min for a, b in zip(self.sizes, moves, strict=True)]
        # A field that is zero but for round-off never converges relative to itself.
        worst = worst_ratio(updates, scales)
        overall = worst_ratio(updates, map(add, scales, self.noise_scales))
        # In a stiff problem one update may well exceed the last, on the way to convergence.
        earlier, previous = [math.inf, math.inf, *self._updates][-2:]
        contraction = 1.0
        if worst < self._worst:
            residuals = self._residuals
            contraction = min(1, max(worst / self._worst, residuals[-1] / residuals[-2]))
        self._worst = worst
        self._contraction = contraction
        self._updates.append(overall)
        self.settled = overall * contraction < _NOISE
        self.stalled = contraction > SLOW and (
            _LEVEL * previous <= overall < _NOISE
            or (earlier <= min(previous, overall) and overall < LOOSEST)
        )
        if self.allowed and worst_ratio(updates, self.allowed) * min(2 * contraction, 1) <= 1:
            return True
        return worst * max(contraction, self.unaccelerated) <= roundoff.EPSILON or self.stalled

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
