"""The preconditioners of a solver, from the cheapest to the most robust."""

import logging
from collections.abc import Callable, Sequence
from functools import cache, partial

from mpi4py import MPI

from ..plan import Plan
from ..problems.operators import Operators
from ..problems.stage_operators import StageOperators
from .all_stages import AllStages
from .around import Stationary
from .base import Preconditioner
from .diagonalisation import ButcherDiagonalisation
from .one_stage import Borrowed, OnCells, own_preconditioner
from .single_stage import SingleStage

_LOG = logging.getLogger(__name__)
Candidate = Callable[[], Preconditioner]


class FallbackChain:
    """Preconditioners from cheapest to most robust. One that fails is skipped, with back-off."""

    def __init__(self, candidates: Sequence[Candidate], lendable: int, comm: MPI.Comm) -> None:
        """Other solvers may borrow the candidate whose number is `lendable`."""
        self._candidates = candidates
        self._comm = comm
        self._reached = [candidate() for candidate in candidates[: lendable + 1]]
        self.current = self._reached[0]
        self.lendable = self._reached[lendable]
        self._left: dict[str, str] = {}

    @property
    def given_up(self) -> dict[str, str]:
        """The latest cause, for all that has been left at some time."""
        return {
            k: v for candidate in self._reached for k, v in candidate.given_up.items()
        } | self._left

    def count_solve(self) -> None:
        for candidate in self._reached:
            candidate.backoff.count_solve(served=candidate is self.current)
        self._settle("it has rested")

    def refresh(self, changed: bool, stretch: float | None) -> None:
        # Candidates that apply the same factors share a policy, which must hear of a change only
        # once.
        for candidate in {candidate.policy: candidate for candidate in self._reached}.values():
            candidate.refresh(changed, stretch)
        self._settle("dt or a coefficient has changed")

    def climb(self, cause: str) -> bool:
        """Leave the current candidate for a while. From the last, go back down and return False."""
        if self._reached.index(self.current) + 1 == len(self._candidates):
            for candidate in self._reached:
                candidate.backoff.wake()
            self._settle(cause)
            return False
        self._left[self.current.name] = cause
        self.current.backoff.rest()
        self.current.release()
        self._settle(cause)
        return True

    def _settle(self, cause: str) -> None:
        new = next(
            (candidate for candidate in self._reached if not candidate.backoff.resting), None
        )
        if new is None:
            self._reached.append(new := self._candidates[len(self._reached)]())
        if new is not self.current:
            if self._comm.rank == 0:
                _LOG.info("%s takes over from %s: %s", new.name, self.current.name, cause)
            # Candidates share one matrix, so another may have filled it since.
            new.policy.due |= not new.constant
            self.current = new


def _stationary(inner: Candidate) -> Preconditioner:
    return Stationary(inner())


def chain_for(
    operators: Operators | StageOperators, plan: Plan, lender: Preconditioner | None
) -> FallbackChain:
    """The preconditioners that a plan allows for these equations, cheapest first."""
    comm = plan.layout.space.comm
    staged = isinstance(operators, StageOperators)
    single_stage = operators.single_stage if isinstance(operators, StageOperators) else operators
    lender = lender if plan.may_borrow else None
    candidates: list[Candidate] = [partial(Borrowed, lender, operators.scaling)] if lender else []
    if plan.thins and single_stage.on_cells:
        candidates.append(partial(OnCells, single_stage.on_cells, plan))
    candidates.append(partial(own_preconditioner, single_stage, plan, stand_in=staged))
    ones = list(map(cache, candidates))
    if not isinstance(operators, StageOperators):
        if lender or operators.constant or not plan.stationary:
            return FallbackChain(candidates, 0, comm)
        return FallbackChain([x for one in ones for x in (partial(_stationary, one), one)], 0, comm)

    def of_stages(of_one: Candidate, stationary: bool) -> Preconditioner:
        return SingleStage(operators, of_one(), stationary)

    candidates = [
        partial(of_stages, one, stationary) for one in ones for stationary in (True, False)
    ]
    diagonalises = plan.eigenbasis and not lender
    if diagonalises:
        candidates.insert(0, partial(ButcherDiagonalisation, operators, plan, ones[0]()))
    if plan.all_stages:
        candidates.append(partial(AllStages, operators, plan))
    return FallbackChain(candidates, int(diagonalises), comm)
