"""Solving only as far as the step deserves, with no work beyond the corrections themselves."""

import logging

import numpy as np

from ...backend.vectors import lengths, worst_ratio
from ...schedule import SPELL
from ..newton import SLOW, Reason
from ..plan import Plan
from ..preconditioning.backoff import Backoff
from ..problems.equilibration import Equilibration
from .driver import Driver

_LOG = logging.getLogger(__name__)
_LEAST_SHARE = 1e-4  # of an update that is taken to be left, should the problem have just changed


class InexactNewton:
    """Stops the simplified Newton method by the contraction that earlier solves have shown.

    What is left is the last update times the contraction, so one iteration from the predicted
    solution can be enough, and no residual is evaluated after it. Where the iteration stalls, it
    rests for a while.
    """

    def __init__(self, driver: Driver, scaling: Equilibration, plan: Plan) -> None:
        self._driver = driver
        self._scaling = scaling
        self._comm = scaling.layout.space.comm
        self._plan = plan
        self._contraction = SLOW
        self._age = 0
        self._staleness = 1  # solves with the same factors, when the contraction was measured
        self._backoff = Backoff(1)
        self.failures = 0
        self.left: list[float] = []  # the errors that the last solve has left

    def reset(self) -> None:
        """Measure the contraction again, after the matrix was reassembled."""
        self._age = SPELL

    def __call__(self, allowed: list[float]) -> np.ndarray | None:
        """The scaled solution, with errors of at most these norms in δ; None if that fails."""
        driver = self._driver
        self._backoff.count_solve(served=self._contraction < SLOW)
        x = None if self._backoff.resting else driver.predictor.guess()
        if x is None:
            return None
        fresh = driver.chain.prepare(x)
        preconditioner = driver.chain.current
        self._allowed = allowed
        self._sizes: list[float] = []  # of the updates, as multiples of the allowed error
        self._needed = 0  # iterations, without those that only measured the contraction
        if driver.iterate(x, self._stop, self._plan.newton):
            # New factors can be exact, which says nothing of the next solve.
            self._age = SPELL if fresh and not preconditioner.constant else self._age + 1
            driver.predictor.record(x)
            if not preconditioner.constant:
                preconditioner.policy.record(self._needed)
            return x
        self._contraction = SLOW
        self.failures += 1
        if not (fresh or preconditioner.constant):
            preconditioner.policy.outlived()
            return None
        self._backoff.rest()
        if self._comm.rank == 0:
            _LOG.info("the SNES takes over from simplified Newton, which has stalled")
        return None

    def _stop(self, count: int, residual: np.ndarray, update: np.ndarray) -> int:
        policy = self._driver.chain.current.policy
        most = self._plan.simplified_iterations
        staleness = policy.solves + 1
        updates = lengths(self._comm, self._scaling.unscaled(update), self._scaling.layout.fields)
        size = worst_ratio(updates, self._allowed)
        self._sizes.append(size)
        if count > 1:
            previous = self._sizes[-2]
            self._staleness = staleness
            self._contraction = size / previous if previous else 0
            self._age = 0
            # A single iteration can gain little, which is not worth a dear factorisation.
            on_course = size < min(previous, self._sizes[0] * SLOW ** (count - 2))
            if not (self._contraction < SLOW or (on_course and policy.cost > most) or size <= 1):
                return Reason.DIVERGED_DTOL
        # A single ratio can flatter the iteration, and it grows as the factors age.
        share = min(2 * self._contraction * max(staleness / self._staleness, 1), 1)
        if share * size <= 1:
            self._needed = self._needed or count
            self.left = [max(share, _LEAST_SHARE) * each for each in updates]
            if self._age < SPELL:
                return Reason.CONVERGED_ITS
        return Reason.ITERATING if count < most else Reason.DIVERGED_MAX_IT
