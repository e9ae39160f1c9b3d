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
from .one_stage import OnCells, own_preconditioner
from .small_matrix import SmallMatrix

_LOG = logging.getLogger(__name__)
Rung = Callable[[], Preconditioner]


class Ladder:
    """`current` is the first that is not resting. A rung is made only when it is reached."""

    def __init__(self, rungs: Sequence[Rung], comm: MPI.Comm) -> None:
        self._rungs = rungs
        self._comm = comm
        self.current = rungs[0]()
        self._reached = [self.current]
        self._left: dict[str, str] = {}

    @property
    def given_up(self) -> dict[str, str]:
        """The latest cause, for all that has been left at some time."""
        return {k: v for rung in self._reached for k, v in rung.given_up.items()} | self._left

    def count_solve(self) -> None:
        for rung in self._reached:
            rung.backoff.count_solve(served=rung is self.current)
        self._settle("it has rested")

    def refresh(self, changed: bool, stretch: float | None) -> None:
        # Rungs that apply the same factors share a policy, which must hear of a change only once.
        for rung in {rung.policy: rung for rung in self._reached}.values():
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
            # Candidates share one matrix, so another may have filled it since.
            new.policy.due |= not new.constant
            self.current = new


def _stationary(inner: Rung) -> Preconditioner:
    return Stationary(inner())


def ladder_for(operators: Operators | StageOperators, plan: Plan) -> Ladder:
    """The preconditioners that a plan allows for these equations, cheapest first."""
    comm = plan.layout.space.comm
    staged = isinstance(operators, StageOperators)
    small = operators.small if isinstance(operators, StageOperators) else operators
    rungs: list[Rung] = []
    if plan.thins and small.on_cells:
        rungs.append(partial(OnCells, small.on_cells, plan))
    rungs.append(partial(own_preconditioner, small, plan, stand_in=staged))
    ones = list(map(cache, rungs))
    if not isinstance(operators, StageOperators):
        if operators.constant or not plan.stationary:
            return Ladder(rungs, comm)
        return Ladder([x for one in ones for x in (partial(_stationary, one), one)], comm)

    def of_stages(of_one: Rung, stationary: bool) -> Preconditioner:
        return SmallMatrix(operators, of_one(), stationary)

    rungs = [partial(of_stages, one, stationary) for one in ones for stationary in (True, False)]
    if plan.eigenbasis:
        rungs.insert(0, partial(ByEigenvalues, operators, plan))
    if plan.all_stages:
        rungs.append(partial(AllStages, operators, plan))
    return Ladder(rungs, comm)
