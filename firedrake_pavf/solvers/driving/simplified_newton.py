"""Solving only as far as the step deserves, with no work beyond the corrections themselves."""

import logging

import numpy as np

from ...backend.vectors import lengths, worst_ratio
from ..plan import Plan
from ..preconditioning.backoff import Backoff
from ..problems.layout import Layout, StackedLayout
from .driver import Driver
from .report import Report

_LOG = logging.getLogger(__name__)
_STALL = 0.5  # a contraction at which a Krylov method is the faster
_REMEASURE = 8  # solves that may rest on a contraction measured earlier
_LEAST_SHARE = 1e-4  # of an update that is taken to be left, should the problem have just changed
_LONGEST_REST = 256  # solves, among which one wasted try is no longer noticed


class SimplifiedNewton:
    """Iterates z ← z − P⁻¹R(z) from the predicted solution.

    What is left is the last update times the contraction, so one iteration can be enough, and no
    residual is evaluated after it. Where the iteration stalls, it rests for a while.
    """

    def __init__(self, driver: Driver, layout: Layout | StackedLayout, plan: Plan) -> None:
        self._driver = driver
        self._comm = layout.space.comm
        self._fields = layout.fields
        self._most = plan.simplified_iterations
        self._contraction = _STALL
        self._age = 0
        self._staleness = 1  # solves with the same factors, when the contraction was measured
        self._backoff = Backoff(1, _LONGEST_REST)
        self._report = Report(driver, plan)
        self.count = self.failures = 0  # in the last solve; in all
        self.left = [0.0] * len(self._fields)  # the errors that the last solve has left

    def forget(self) -> None:
        """The matrix has changed, and so has the contraction."""
        self._age = _REMEASURE

    def __call__(self, allowed: list[float], units: np.ndarray | float) -> np.ndarray | None:
        """The scaled solution, with errors of at most these norms in δ; None if that fails."""
        driver = self._driver
        self.count = 0
        self._backoff.count_solve(served=self._contraction < _STALL)
        x = None if self._backoff.resting else driver.predictor.guess()
        if x is None:
            return None
        fresh = driver.prepare(x)
        preconditioner = driver.chain.current
        with np.errstate(all="ignore"):
            needed = self._iterate(x, allowed, units)
            self._report.finish(x, bool(needed))
        if needed:
            # New factors can be exact, which says nothing of the next solve.
            self._age = _REMEASURE if fresh and not preconditioner.constant else self._age + 1
            driver.predictor.record(x)
            if not preconditioner.constant:
                preconditioner.policy.record(needed)
            return x
        self._contraction = _STALL
        self.failures = self.failures + 1
        if not (fresh or preconditioner.constant):
            preconditioner.policy.outlived()
            return None
        self._backoff.rest()
        if self._comm.rank == 0:
            _LOG.info("the SNES takes over from simplified Newton, which has stalled")
        return None

    def _iterate(self, x: np.ndarray, allowed: list[float], units: np.ndarray | float) -> int:
        """Improve `x` in place. Returns the iterations that it needed, or 0 if they failed."""
        residual_at = self._driver.residual
        preconditioner = self._driver.chain.current
        # A single iteration can gain little, which is not worth a dear factorisation.
        patient = preconditioner.policy.cost > self._most
        staleness = preconditioner.policy.solves + 1
        first = 0.0
        previous = np.inf
        needed = 0
        for self.count in range(1, self._most + 1):  # noqa: B020
            residual = residual_at(x)
            self._report.add(residual)
            x -= (update := preconditioner.solve(residual))
            scaled = update if isinstance(units, float) else update * units
            sizes = lengths(self._comm, scaled, self._fields)
            size = worst_ratio(sizes, allowed)
            if self.count > 1:
                self._staleness = staleness
                self._contraction = size / previous if previous else 0
                self._age = 0
                on_course = patient and size < min(previous, first * _STALL ** (self.count - 2))
                if not (self._contraction < _STALL or on_course or size <= 1):
                    break
            # A single ratio can flatter the iteration, and it grows as the factors age.
            share = min(2 * self._contraction * max(staleness / self._staleness, 1), 1)
            if share * size <= 1:
                needed = needed or self.count
                self.left = [max(share, _LEAST_SHARE) * each for each in sizes]
                if self._age < _REMEASURE:
                    return needed
            first = first or size
            previous = size
        return 0
