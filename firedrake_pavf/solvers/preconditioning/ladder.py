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
from .by_eigenvalues import ByEigenvalues
from .one_stage import Borrowed, OnCells, own_preconditioner
from .small_matrix import SmallMatrix

_LOG = logging.getLogger(__name__)
Rung = Callable[[], Preconditioner]


class Ladder:
    """`current` is the first that is not resting. A rung is made only when it is reached."""

    def __init__(self, rungs: Sequence[Rung], lendable: int, comm: MPI.Comm) -> None:
        """Other solvers may borrow the rung whose number is `lendable`."""
        self._rungs, self._lendable, self._comm = rungs, lendable, comm
        self._reached = [rung() for rung in rungs[: lendable + 1]]
        self.current = self._reached[0]
        self._left: dict[str, str] = {}

    @property
    def lendable(self) -> Preconditioner:
        return self._reached[self._lendable]

    @property
    def given_up(self) -> dict[str, str]:
        """The latest cause, for all that has been left at some time."""
        return {k: v for rung in self._reached for k, v in rung.given_up.items()} | self._left

    def count_solve(self) -> None:
        if len(self._reached) > 1:
            for rung in self._reached:
                rung.backoff.count_solve(served=rung is self.current)
            self._settle("it has rested")

    def refresh(self, changed: bool, stretch: float | None) -> None:
        for rung in self._reached:
            rung.refresh(changed, stretch)
        self._settle("dt or a coefficient has changed")

    def climb(self, cause: str) -> bool:
        """Leave the current rung for a while. From the last, go back down and return False."""
        if self._reached.index(self.current) + 1 == len(self._rungs):
            for rung in self._reached:
                rung.backoff.wake()
            self._settle(cause)
            return False
        self._left[self.current.name] = cause
        self.current.backoff.rest()
        self.current.release()
        self._settle(cause)
        return True

    def _settle(self, cause: str) -> None:
        new = next((rung for rung in self._reached if not rung.backoff.resting), None)
        if new is None:
            self._reached.append(new := self._rungs[len(self._reached)]())
        if new is not self.current:
            if self._comm.rank == 0:
                _LOG.info("%s takes over from %s: %s", new.name, self.current.name, cause)
            new.policy.due |= not new.constant
            self.current = new


def _stationary(inner: Rung) -> Preconditioner:
    return Stationary(inner())


def ladder_for(
    operators: Operators | StageOperators, plan: Plan, lender: Preconditioner | None
) -> Ladder:
    comm, lender = plan.layout.space.comm, lender if plan.may_borrow else None
    staged = isinstance(operators, StageOperators)
    small = operators.small if isinstance(operators, StageOperators) else operators
    rungs: list[Rung] = [partial(Borrowed, lender, operators.scaling)] if lender else []
    if plan.thins and small.on_cells:
        rungs.append(partial(OnCells, small.on_cells, plan))
    rungs.append(partial(own_preconditioner, small, plan, stand_in=staged))
    ones = list(map(cache, rungs))
    if not isinstance(operators, StageOperators):
        if lender or operators.constant or not plan.stationary:
            return Ladder(rungs, 0, comm)
        return Ladder([x for one in ones for x in (partial(_stationary, one), one)], 1, comm)

    def of_stages(of_one: Rung, stationary: bool) -> Preconditioner:
        return SmallMatrix(operators, of_one(), stationary)

    rungs = [partial(of_stages, one, stationary) for one in ones for stationary in (True, False)]
    first: list[Rung] = []
    if plan.eigenbasis and not lender:
        first = [partial(ByEigenvalues, operators, plan, ones[0]())]
    last = [partial(AllStages, operators, plan)] if plan.all_stages else []
    return Ladder([*first, *rungs, *last], len(first), comm)
