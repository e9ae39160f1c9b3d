"""The preconditioners of a solver, from the cheapest to the most robust."""

import logging
from collections.abc import Sequence

import numpy as np

from ..plan import Candidate, Plan
from ..problems.operators import Operators
from .all_stages import AllStages
from .base import Preconditioner
from .diagonalisation import ButcherDiagonalisation
from .inner import Assembled, Borrowed, OnCells, SetUpByFiredrake
from .single_stage import SingleStage

_LOG = logging.getLogger(__name__)


def chain_for(operators: Operators, plan: Plan, lender: SingleStage | None) -> "FallbackChain":
    """The preconditioners that a plan allows for these equations."""
    jacobian = operators.single_stage
    found: list[Preconditioner] = []
    if lender and Candidate.BORROWED in plan.candidates:
        found.append(Borrowed(operators, lender))
    elif Candidate.DIAGONALISATION in plan.candidates:
        found.append(ButcherDiagonalisation(operators, plan))
    if Candidate.ON_CELLS in plan.candidates and (thin := jacobian.on_cells()):
        found.append(OnCells(operators, plan, thin))
    if plan.set_up_by:
        found.append(SetUpByFiredrake(operators, plan.set_up_by, jacobian))
    else:
        found.append(Assembled(operators, plan, jacobian))
    if Candidate.ALL_STAGES in plan.candidates:
        found.append(AllStages(operators, plan))
    # With one stage, the factors of another problem are too far off, and fixed ones are exact.
    suits = operators.problem.count > 1 or not (isinstance(found[0], Borrowed) or jacobian.constant)
    return FallbackChain(found, plan.stationary and suits)


class FallbackChain:
    """Preconditioners from cheapest to most robust. One that fails is skipped, with back-off.

    If `may_be_stationary`, each is first tried without a Krylov method, which spares Newton's
    method the action of its Jacobian. `stationary` says whether `current` is used so.
    """

    def __init__(self, candidates: Sequence[Preconditioner], may_be_stationary: bool) -> None:
        self._candidates = candidates
        self._may_be_stationary = may_be_stationary
        self.lendable = next(x for x in candidates if isinstance(x, SingleStage))
        self.current = candidates[0]
        self.stationary = may_be_stationary
        self._left: dict[str, str] = {}

    @property
    def name(self) -> str:
        """The present way to iterate, in words."""
        if self.current.operators.problem.count == 1:
            return self.current.name + ", with no Krylov method" * self.stationary
        return self.current.name + ", under a Krylov method" * (not self.stationary)

    @property
    def given_up(self) -> dict[str, str]:
        """The latest cause, for all that has been left at some time."""
        return {k: v for each in self._candidates for k, v in each.given_up.items()} | self._left

    def count_solve(self) -> None:
        for each in self._candidates:
            each.backoff.count_solve(served=each is self.current)
            each.stationary_backoff.count_solve(served=each is self.current and self.stationary)
        self._settle("it has rested")

    def refresh(self, stretch: float | None) -> None:
        """The matrix has changed. If there is a `stretch`, only dt has, by that factor."""
        for each in self._candidates:
            each.refresh(stretch)
        self._settle("dt or a coefficient has changed")

    def rescale(self) -> None:
        for each in self._candidates:
            each.rescale()

    def prepare(self, x: np.ndarray) -> bool:
        """Build the current preconditioner at `x` if it is due, and say whether it was."""
        was_due = self.current.policy.due
        while self.current.policy.due:
            # All fill the same matrix, so the later ones lose theirs.
            for each in self._candidates[self._candidates.index(self.current) :]:
                each.policy.due = True
            if self.current.rebuild(x):
                break
            self.climb("it does not suit the matrix, or would take too much memory or time")
        return was_due

    def climb(self, cause: str) -> bool:
        """Leave the present way for a while. From the last, go back down and return False."""
        current = self.current
        tries_krylov = self.stationary and current.is_worth_a_krylov_method
        if current is self._candidates[-1] and not tries_krylov:
            for each in self._candidates:
                each.backoff.wake()
                each.stationary_backoff.wake()
            self._settle(cause)
            return False
        self._left[self.name] = cause
        if tries_krylov:
            current.stationary_backoff.rest()
        else:
            current.backoff.rest()
            current.release()
        self._settle(cause)
        return True

    def _settle(self, cause: str) -> None:
        new = next(each for each in self._candidates if not each.backoff.resting)
        stationary = self._may_be_stationary and new.may_be_stationary
        stationary &= not new.stationary_backoff.resting
        if new is self.current and stationary == self.stationary:
            return
        before = self.name
        new.policy.due |= not new.constant
        self.current = new
        self.stationary = stationary
        after = self.name  # On all ranks, since a name can set up its PC.
        if new.operators.layout.space.comm.rank == 0:
            _LOG.info("%s takes over from %s: %s", after, before, cause)
