"""What one block hands to the next beside u: the other levels, and how they came about."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from firedrake.adjoint_utils.checkpointing import disk_checkpointing
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import OverloadedType

from ..backend.vectors import as_function, read
from ..stepping.manifold.manifold import Manifold
from ..stepping.state.run_state import RunState
from ..stepping.state.trace import Origin


def levels_in(state: RunState) -> list[np.ndarray]:
    """All that later levels can come from."""
    memory = state.memory
    return [
        *state.levels,
        *memory.past,
        *(x.values for x in (memory.rollback_point, state.impulse) if x),
    ]


def _with_levels(state: RunState, levels: Sequence[np.ndarray]) -> RunState:
    memory = state.memory
    k = len(state.levels)
    rollback_point = memory.rollback_point and memory.rollback_point._replace(
        values=levels[k + len(memory.past)]
    )
    impulse = state.impulse and state.impulse._replace(values=levels[-1])
    past = levels[k : k + len(memory.past)]
    return state._replace(levels=levels[:k], impulse=impulse).remembering(
        past=past, rollback_point=rollback_point
    )


def arrangement(state: RunState) -> tuple[int, ...]:
    """What says which level is which."""
    memory = state.memory
    counts = len(state.levels), state.cursor, len(memory.past), bool(state.impulse)
    return *counts, memory.fallen_back, state.since_rollback_point


class BlockTrace(NamedTuple):
    """Where the results of a block come from.

    `given` has an origin for each Function that it began from, and `carried` for each of the
    `levels_in` the state before. `result` is that of u or H, and `kept` those of the state after.
    `before` and `after` are the arrangements of those states.
    """

    manifold: Manifold
    given: Sequence[Origin]
    carried: Sequence[Origin]
    before: tuple[int, ...] | None
    result: Origin
    kept: Sequence[Origin] = ()
    after: tuple[int, ...] | None = None


class Record(OverloadedType):
    """A state and how it came about. It is never modified, and so is its own checkpoint."""

    def __init__(self, space: WithGeometry, state: RunState, trace: BlockTrace | None) -> None:
        super().__init__()
        self.space = space
        self.state = state
        self.trace = trace

    def _ad_create_checkpoint(self) -> object:
        return _OnDisk(self) if disk_checkpointing() else self

    def _ad_restore_at_checkpoint(self, checkpoint: "Record | _OnDisk") -> "Record":
        return checkpoint.restored() if isinstance(checkpoint, _OnDisk) else checkpoint


class _OnDisk(OverloadedType):
    """Without the trace, which taking the step again gives."""

    def __init__(self, record: Record) -> None:
        super().__init__()
        self._space = record.space
        levels = levels_in(record.state)
        self._files = [as_function(self._space, x)._ad_create_checkpoint() for x in levels]
        self._state = _with_levels(record.state, [np.empty(0)] * len(levels))

    def restored(self) -> Record:
        levels = [read(file.restore()) for file in self._files]
        return Record(self._space, _with_levels(self._state, levels), None)

    def _ad_restore_at_checkpoint(self, checkpoint: object) -> Record:
        return self.restored()


class Carrier(OverloadedType):
    """Stands on the tape for all records of a run. The tape never lets go of such an object."""

    latest: Record

    def _ad_create_checkpoint(self) -> object:
        return self.latest._ad_create_checkpoint()

    def _ad_restore_at_checkpoint(self, checkpoint: "Record | _OnDisk") -> Record:
        return self.latest._ad_restore_at_checkpoint(checkpoint)

    def __str__(self) -> str:
        return "the levels of a TimeStepper"
