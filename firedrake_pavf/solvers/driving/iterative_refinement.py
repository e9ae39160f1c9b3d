"""Solving a linear problem by its factors alone."""

import numpy as np

from ... import roundoff
from ...backend.vectors import added, square
from ..newton import Reason
from ..plan import Decision, Plan
from .driver import Driver


class IterativeRefinement:
    """z = z₀ − P⁻¹R(z₀), where P is the matrix itself: fixed, or banded and made afresh.

    The caller checks the residual now and then, and whenever the result is `in_doubt`. A second
    application refines the result if the factors lose digits, or are new at each step and so
    unchecked. Where that does not reach round-off, a Krylov method is needed.
    """

    def __init__(self, driver: Driver, size: int, plan: Plan) -> None:
        self._driver = driver
        self._zero = np.zeros(size)
        self._is_linear = not plan.newton
        self.in_doubt = True
        self._comm = plan.layout.space.comm
        self.least = 1  # applications
        self.reset()

    def reset(self) -> None:
        """Go back to one application, after the matrix was reassembled."""
        self.applications = 1

    @property
    def serves(self) -> bool:
        current = self._driver.chain.current
        applies = current.is_exact or (self._is_linear and current.is_cheap)
        return applies and self.applications <= 2 and not self._driver.krylov.has_foreign_test

    def decisions(self) -> list[Decision]:
        """The decisions that replace the plan's while this `serves`."""
        is_fixed = self._driver.chain.current.is_exact
        matrix = "the same at every step" if is_fixed else "banded"
        applied = f"none: the preconditioner is applied {('once', 'twice')[self.applications - 1]}"
        return [
            Decision("Driver", applied, f"the problem is linear, and its matrix {matrix}"),
            Decision("Rebuilt", "when the matrix changes" if is_fixed else "for each solve"),
            Decision("Tolerance", "round-off"),
            Decision("Check", "the residual of each equation, now and then"),
        ]

    def __call__(self) -> np.ndarray | None:
        """The scaled solution, or None if an iteration has to find it."""
        if not self.serves:
            return None
        driver = self._driver
        afresh = not driver.chain.current.is_exact
        driver.chain.current.policy.due |= afresh
        self.in_doubt |= driver.chain.prepare(self._zero) and not afresh
        if not self.serves:
            return None
        driver.predictor.clear()
        self.applications = max(self.applications, self.least, 1 + afresh)

        def stop(count: int, residual: np.ndarray, update: np.ndarray) -> int:
            if count < self.applications:
                return Reason.ITERATING
            if afresh:  # A refinement leaves the square of its relative size.
                change, size = (added(self._comm, square(each)) for each in (update, x))
                self.in_doubt |= not change < roundoff.EPSILON * size
            return Reason.CONVERGED_ITS

        x, residual = driver.first_residual()
        driver.iterate(x, stop, is_newton=False, first=residual)
        return x

    def judge(self, is_polished: bool, is_solved: bool) -> None:
        """Take the verdict on the last result."""
        self.in_doubt = not (is_polished if self.applications == 1 else is_solved)
        self.applications += self.in_doubt
