"""Putting what a stepper does onto the working tape."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import is_
from typing import TypeVar, cast

import numpy as np
from firedrake import Constant, Function
from pyadjoint import AdjFloat, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..backend.vectors import on_any_rank, read
from ..stepping.discretisation import Discretisation
from ..stepping.state.run_state import Change, Levels, RunState
from .actions import Action, Advance, Chosen, Measure, Settle, Start
from .assignments import Assignments
from .block import StepBlock
from .events import EventEnd
from .record import Carrier, Record, levels_in
from .refusals import Overwritten, Refusal
from .replay import Draft, Host
from .saved_states import copy_on_tape
from .variables import on_tape

Value = TypeVar("Value", float, Function)
_INSIDE_A_STEP = (
    "The functional uses u at a time inside a step, which is not recorded. Pass those times as "
    "stops, so that steps end on them."
)


class _Chain:
    """The blocks of one stepper on the working tape, and the actions that are not yet in one.

    A block is made at each step, of all that has been done since the last. So a look at the energy
    before the first step does not stand between u and a `Control`.
    """

    def __init__(self, host: Host) -> None:
        system = host.discretisation.system
        self._host = host
        self.assignments = Assignments(host.u, ~system.unstepped.dofs)
        self.actions: list[Action] = []
        self.draft: Draft | None = None
        self.levels: list[np.ndarray] = []  # those of the state that the draft has reached
        self.before: RunState | None = None  # the state before a start
        self.given: Sequence[Function] = ()
        self.has_to_start = False
        self._carrier: Carrier | None = None
        self._discardable: list[BlockVariable] = []  # the values of u since the rollback point

    def add(self, actions: Sequence[Action], result: Function | AdjFloat) -> StepBlock:
        """Put a block on the tape that takes these `actions` to give `result`."""
        host = self._host
        self.assignments.meet(host.inputs)
        falls_back = any(isinstance(x, Advance) and x.verdict.falls_back for x in actions)
        bypassed = self._discardable if falls_back else []
        before = self._carrier or self.before
        block = StepBlock(host, actions, self.given or [host.u], before, bypassed)
        get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())
        for item in host.inputs:
            self.assignments.see(item)
        return block

    def conclude(self, state: RunState | None, u: np.ndarray) -> None:
        """Make a block of the actions that have led from the values `u` to `state`, if due."""
        host = self._host
        system = host.discretisation.system
        self.levels = levels_in(state) if state else []
        if not (state and self.draft and self.draft.explains(state)):
            self.actions = []
            self.draft = None
            return
        if not self.actions:
            return
        shown = read(host.u)
        has_stepped = isinstance(self.actions[-1], Advance | Chosen) or bool(self.given)
        # Another control may change such fields, though this one has left them as they were.
        may_move = isinstance(self.actions[0], Start) and (
            system.unstepped or system.has_algebraic_values
        )
        if not (has_stepped or may_move or on_any_rank(system.comm, not np.array_equal(u, shown))):
            return
        block = self.add(self.actions, host.u)
        age = state.since_rollback_point
        self._discardable = [*self._discardable, host.u.block_variable][-age:] if age else []
        self._carrier = self._carrier or Carrier()
        self._carrier.latest = Record(system.space, state, self.draft.of_u(state, shown))
        block.add_output(self._carrier.create_block_variable())
        self._carrier.block_variable.save_output()
        self.assignments.see(host.u, shown)
        self.draft = Draft(host.discretisation.manifold, [state.values], state)
        self.actions = []
        self.before = None
        self.has_to_start = not has_stepped

    def begin_from_u(self) -> None:
        """Take u as the output of another block, so that the next step starts afresh from it."""
        self.actions = []
        self.draft = None
        self.assignments.see(self._host.u, read(self._host.u))


class Recorder:
    """Puts the actions of a run on the working tape. It is true while it records."""

    def __init__(self, discretisation: Discretisation, dt: Constant | Function) -> None:
        self._host = Host(discretisation, dt)
        self._last: _Chain | None = None
        self._open: _Chain | None = None  # while it records
        self._is_aside = False

    def __bool__(self) -> bool:
        return self._open is not None

    @contextmanager
    def recording(
        self,
        present: Callable[[], RunState | None],
        outdate: Callable[[Change], None],
        given: Sequence[Function],
    ) -> Iterator[None]:
        """Around anything that a run does. Any start in it is from the `given` levels.

        It calls `outdate` if the tape does not lead to the `present` state.
        """
        if self._is_aside:
            yield
            return
        host = self._host
        chain = self._last
        if chain is None or not chain.assignments.is_of_working_tape:
            chain = self._last = _Chain(host)
        host.observer.attach()
        changed = chain.assignments.changed([host.u, *given, *host.inputs])
        levels = levels_in(state) if (state := present()) else []
        same = len(levels) == len(chain.levels) and all(map(is_, levels, chain.levels))
        if any(changed) or not (same and chain.draft):
            outdate(Change.STATE if changed[0] else Change.INPUTS)
        # pyadjoint forgets an overwritten value, unless a block or this function holds it.
        held = list(map(_saved_variable, (host.u, *(x for x in host.inputs if x is host.dt))))
        u, *clocks = (read(item) for item in (host.u, *host.timed))
        chain.given = given
        self._open = chain
        try:
            with host.discretisation.trace.kept_in(chain.draft.origins if chain.draft else {}):
                yield
        finally:
            self._open = None
            chain.conclude(present(), u)
            for item, before in zip(host.timed, clocks, strict=True):
                if on_any_rank(host.u.comm, (read(item) != before).any()):
                    Overwritten(item, in_doubt=False)
            del held

    @property
    def has_to_start(self) -> bool:
        """Whether the next step must begin afresh, as the u of the last start may be a control."""
        return bool(self._open and self._open.has_to_start)

    def starts(self, levels: Levels, action: Start | Settle, before: RunState | None) -> None:
        """The run begins afresh from `levels`, after the state `before`."""
        if chain := self._open:
            discretisation = self._host.discretisation
            carried = before if before and before.impulse else None
            chain.before = before
            chain.draft = Draft(discretisation.manifold, levels, carried)
            chain.actions = [action]
            chain.has_to_start = False
            discretisation.trace.origins = chain.draft.origins

    def moved(self, action: Action) -> None:
        if self._open:
            self._open.actions.append(action)

    def settled(self) -> None:
        """u has been given its algebraic fields and multipliers."""
        if self._open:
            self._open.add(self._open.actions, self._host.u)
            self._open.begin_from_u()

    def energy(self, state: RunState, value: float) -> float:
        """The `value` of H in `state`, as the output of a block."""
        if self._is_aside:
            return self._refusal(value, "energy() at a time of save_at")
        if self._open:
            value = AdjFloat(value)
            self._open.add([*self._open.actions, Measure(state.time, state.dt)], value)
        return value

    def ended_by_event(self, inputs: Sequence[Constant | Function]) -> None:
        """u is at an event whose condition reads these `inputs`."""
        if self._open:
            EventEnd(self._host.u, inputs)
            self._open.begin_from_u()

    def loaded(self, saved_copy: Function | None) -> None:
        """u has been read from a checkpoint. It is data, unless the tape has a copy of it."""
        if self._open:
            if saved_copy is None:
                Overwritten(self._host.u, in_doubt=False)
            else:
                copy_on_tape(self._host.u, saved_copy)
            self._open.begin_from_u()

    @contextmanager
    def aside(self, keeps_u: bool) -> Iterator[None]:
        """While t and dt show other values, and perhaps u too, which then has no gradient."""
        if not annotate_tape():
            yield
            return
        host = self._host
        usual = {item: item.block_variable for item in (host.u, *host.timed)}
        if not keeps_u:
            Refusal(host.u, [host.u], _INSIDE_A_STEP)
        for item in host.timed:
            Overwritten(item, in_doubt=False)
        was_aside = self._is_aside
        self._is_aside = True
        try:
            yield
        finally:
            self._is_aside = was_aside
            for item, variable in usual.items():
                item.block_variable = variable

    def refused(self, value: Value, name: str) -> Value:
        """The number or Function that `name` returns, with an error for any gradient through it."""
        return self._refusal(value, name) if annotate_tape() else value

    def _refusal(self, value: Value, name: str) -> Value:
        result = value if isinstance(value, Function) else AdjFloat(value)
        Refusal(
            result,
            [self._host.u, *map(on_tape, self._host.inputs)],
            f"The functional uses {name}, which is not recorded. Write it with energy(), or with "
            "forms in u that are assembled after each step.",
        )
        return cast(Value, result)


def _saved_variable(item: Function | Constant) -> BlockVariable:
    variable: BlockVariable = item.block_variable
    item._ad_will_add_as_dependency()
    return variable
