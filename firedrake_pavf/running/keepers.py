"""Rewriting the records of the steps that a fallback has taken again."""

from collections.abc import Callable, Iterable
from typing import Protocol

from pyadjoint import stop_annotating

from ..stepping.integrator import Move
from ..stepping.multistep.fallback import WithFallback
from .run import Run


class Keeper(Protocol):
    """Holds records or frames of the steps of one call of `TimeStepper.run`."""

    def discard_after(self, time: float, dt: float) -> None:
        """Drop those from beyond `time`, in the direction of `dt`."""


class Keepers:
    """The keepers that a fallback can still reach, each with the step at which it began."""

    def __init__(self) -> None:
        self._all: list[tuple[int, Keeper]] = []

    def add(self, keepers: Iterable[Keeper], steps: int, reach: int) -> None:
        """Register `keepers` after so many `steps`. A fallback would go back by `reach` steps."""
        first = max((step for step, _ in self._all if step <= steps - reach), default=0)
        kept = [pair for pair in self._all if pair[0] >= first and reach]
        self._all = [*kept, *((steps, keeper) for keeper in keepers)]

    def follow(self, move: Move) -> None:
        """Have the keepers discard what a fallback in this `move` has replaced."""
        if count := _discarded_steps(move):
            for _, keeper in self._all:
                keeper.discard_after(move.before.time - count * move.before.dt, move.before.dt)


def _discarded_steps(move: Move) -> int:
    has_given_up = move.after.memory.fallen_back and not move.before.memory.fallen_back
    return move.before.since_rollback_point if has_given_up else 0


def revisit_discarded_steps(run: Run, visit: Callable[[int], None]) -> None:
    """After a fallback in the last step, show each step that it took again as if it were the last.

    `visit` is told how many steps ago that was.
    """
    if not (run.move and (count := _discarded_steps(run.move))):
        return
    integrator = run.discretisation.integrator
    assert isinstance(integrator, WithFallback)
    before, after, _ = run.move
    moves = integrator.retaken(before)
    offset = after.memory.offset
    steps = run.steps
    try:
        for ago in range(count, 0, -1):
            with stop_annotating():
                with run.protected(), run.discretisation.work.uncounted():
                    move = next(moves)
                old, new = (
                    x._replace(start=after.start, scale=after.scale).remembering(offset=offset)
                    for x in (move.before, move.after)
                )
                with run.showing(new):
                    run.move = Move(old, new, move.step)
                    run.steps = steps - ago
                    visit(ago)
    finally:
        run.steps = steps
