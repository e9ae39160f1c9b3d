"""Putting what a stepper does onto the working tape."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, Function
from pyadjoint import AdjFloat, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..backend.vectors import on_any_rank, read
from ..stepping.state.run_state import Change, Levels, RunState
from .actions import Action, Advance, Complete, Measure, Move, Settle, Start
from .block import StepBlock
from .events import EventEnd
from .foreign_blocks import Observer, is_component
from .record import BlockTrace, Carrier, Record, levels_in
from .refusals import ComponentWritten, Overwritten, Refusal
from .replay import Draft, Host
from .saved_states import Copy
from .variables import holder, newest_variable, on_tape, saved


class _Seen(NamedTuple):
    """The last known variable and values of u or an input. A strong reference would leak."""

    variable: "weakref.ref[BlockVariable]"
    values: np.ndarray


class Recorder:
    """A block is made at each step, of all that has been done since the last.

    So a look at the energy before the first step does not stand between u and a `Control`.
    """

    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        observer.attach()
        self._blocks: Callable[[], object] = lambda: None  # those of the tape that it last wrote on
        self._is_on = self._is_aside = False
        self._forget()

    def _forget(self) -> None:
        self._carrier: Carrier | None = None
        self._seen: dict[Function | Constant, _Seen] = {}
        self._actions: list[Action] = []
        self._draft: Draft | None = None
        self._levels: list[np.ndarray] = []  # those of the state that the draft has reached
        self._before: RunState | None = None  # the state before a start
        self._given: Sequence[Function] = ()
        self._since_rollback_point: list[
            BlockVariable
        ] = []  # the values of u that a fallback would discard
        self._scanned = 0
        self._has_to_start = False

    @contextmanager
    def recording(self, host: Host, given: Sequence[Function] = ()) -> Iterator[None]:
        """Around anything that a stepper does. Any start in it is from the `given` levels."""
        if self._is_aside:
            yield
            return
        self._catch_up(host, given)
        held = list(map(_saved_variable, (host.u, *(x for x in host.inputs if x is host.dt))))
        self._host = host
        self._given = given
        self._is_on = True
        before = [read(item) for item in (host.u, host.t, host.dt)]
        try:
            with host.trace_store.kept_in(self._draft.origins if self._draft else {}):
                yield
        finally:
            self._is_on = False
            del self._host
            self._conclude(host, *before)
            del held

    def _catch_up(self, host: Host, given: Sequence[Function]) -> None:
        blocks = get_working_tape().get_blocks()
        levels = levels_in(host.state) if host.state else []
        if self._blocks() is not blocks:
            self._forget()
            self._blocks = weakref.ref(blocks)
        self._observer.attach()
        written = [x.output for block in blocks[self._scanned :] for x in block.get_outputs()]
        self._scanned = len(blocks)
        items = (host.u, *given, *host.inputs)
        views = [[x for x in written if is_component(x, item)] for item in items]
        changed = [self._has_changed(host, *pair) for pair in zip(items, views, strict=True)]
        same = len(levels) == len(self._levels) and all(map(_is, levels, self._levels))
        if any(changed) or not (same and self._draft):
            host.outdate(Change.STATE if changed[0] else Change.INPUTS)

    def _has_changed(
        self, host: Host, item: Function | Constant, components: Sequence[Function] = ()
    ) -> bool:
        """Whether `item` was assigned on the tape. Its variable is given its present value.

        The tape has not linked it to any `components` that were assigned meanwhile.
        """
        seen = self._seen.get(item)
        values = read(item)
        item = on_tape(item)
        variable = newest_variable(item)
        is_new = not (seen and seen.variable() is variable)
        if is_new and variable is not item.block_variable:
            known = values  # A part of a mixed Function is read from the whole.
        else:
            known = saved(variable) if is_new or not seen else seen.values
        differs = known != values
        if item is host.u:
            system = host.integrator.system
            differs &= ~(system.algebraic | system.multipliers).dofs
        if on_any_rank(host.u.comm, differs.any()):
            whole = variable.output
            blocks = get_working_tape().get_blocks()
            if not is_new or any(
                variable in (*x.get_dependencies(), *x.get_outputs()) for x in blocks
            ):
                Overwritten(whole, in_doubt=True)
            else:
                variable.save_output()
        if components:
            ComponentWritten(variable.output, dict.fromkeys(components))
        self._see(holder(item), values)
        return (is_new or bool(components)) and not isinstance(item, Constant)

    def _see(self, item: Function | Constant, values: np.ndarray) -> None:
        self._seen[item] = _Seen(weakref.ref(newest_variable(on_tape(item))), values)

    def starts(self, levels: Levels, action: Start | Settle) -> None:
        """The run begins afresh from `levels`."""
        if self._is_on:
            self._before = before = self._host.state
            self._draft = Draft(levels, before if before and before.impulse else None)
            self._actions = [action]
            self._host.trace_store.origins = self._draft.origins
            self._has_to_start = False

    def moved(self, action: Move) -> None:
        if self._is_on:
            self._actions.append(action)

    @property
    def has_to_start(self) -> bool:
        """Whether the next step must begin afresh, as the u of the last start may be a control."""
        return self._is_on and self._has_to_start

    def __bool__(self) -> bool:
        return self._is_on

    def _conclude(self, host: Host, u: np.ndarray, t: np.ndarray, dt: np.ndarray) -> None:
        state = host.state
        draft = self._draft
        shown = read(host.u)
        last = self._actions[-1] if self._actions else None
        has_stepped = bool(last and not isinstance(last, Start | Complete | Settle)) or bool(
            self._given
        )
        has_moved = on_any_rank(host.u.comm, not np.array_equal(u, shown))
        if isinstance(last, Settle) or not (state and draft and draft.explains(state)):
            self._actions = []
            self._draft = None
        elif last and (has_stepped or has_moved or self._has_unstepped_start(host)):
            self._add_step(host, state, draft.of_u(host.integrator.manifold, state, shown))
            self._has_to_start = not has_stepped
        self._levels = levels_in(state) if state else []
        for item, before in ((host.t, t), (host.dt, dt)):
            if read(item) != before:
                Overwritten(item, in_doubt=False)

    def _has_unstepped_start(self, host: Host) -> bool:
        """Another control may change such fields, though this one has left them as they were."""
        system = host.integrator.system
        return isinstance(self._actions[0], Start) and bool(system.algebraic or system.multipliers)

    def _add(self, host: Host, actions: Sequence[Action], result: Function | AdjFloat) -> StepBlock:
        for item in host.inputs:
            if item not in self._seen:
                self._has_changed(host, item)
        falls_back = any(isinstance(x, Advance) and x.falls_back for x in actions)
        before = self._carrier or self._before
        bypassed = list(self._since_rollback_point) if falls_back else []
        block = StepBlock(host, actions, self._given or [host.u], before, bypassed)
        get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())
        for item in host.inputs:
            self._see(item, self._seen[item].values)
        return block

    def _add_step(self, host: Host, state: RunState, trace: BlockTrace) -> None:
        block = self._add(host, self._actions, host.u)
        self._carrier = carrier = self._carrier or Carrier()
        rollback_point = state.memory.rollback_point
        age = state.steps - rollback_point.steps if rollback_point else 0
        self._since_rollback_point = (
            [*self._since_rollback_point, host.u.block_variable][-age:] if age else []
        )
        carrier.latest = Record(host.u.function_space(), state, trace)
        block.add_output(carrier.create_block_variable())
        carrier.block_variable.save_output()
        self._see(host.u, trace.result.value)
        self._draft = Draft([state.values], state)
        self._actions = []
        self._before = None

    def settled(self, host: Host, action: Settle) -> None:
        """u has been given its algebraic fields and multipliers."""
        if self._is_on:
            self._add(host, [action], host.u)
            self._see(host.u, read(host.u))

    def energy(self, host: Host, state: RunState, value: float) -> float:
        """`value`, as the output of a block."""
        if self._is_aside:
            return refused(host, value, "energy() at a time of save_at", always=True)
        if not self._is_on:
            return value
        self._add(host, [*self._actions, Measure(state.time, state.dt)], result := AdjFloat(value))
        return result

    def ended_by_event(self, host: Host, inputs: Sequence[Constant | Function]) -> None:
        """u is at an event whose condition reads these `inputs`."""
        if self._is_on:
            EventEnd(host.u, inputs)
            self._begin_from_u(host)

    def loaded(self, host: Host, saved_copy: Function | None) -> None:
        """u has been read from a checkpoint. It is data, unless the tape has a copy of it."""
        if not self._is_on:
            return
        if saved_copy is None:
            Overwritten(host.u, in_doubt=False)
        else:
            Copy(host.u, saved_copy)
        self._begin_from_u(host)

    def _begin_from_u(self, host: Host) -> None:
        self._actions = []
        self._draft = None
        self._see(host.u, read(host.u))

    @contextmanager
    def aside(self, host: Host, cause: str | None) -> Iterator[None]:
        """While t and dt show other values, and if there is a `cause` to refuse it, u too."""
        if not annotate_tape():
            yield
            return
        usual = {item: item.block_variable for item in (host.u, host.t, host.dt)}
        if cause:
            Refusal(host.u, [host.u], cause)
        for item in (host.t, host.dt):
            Overwritten(item, in_doubt=False)
        was_aside = self._is_aside
        self._is_aside = True
        try:
            yield
        finally:
            self._is_aside = was_aside
            for item, variable in usual.items():
                item.block_variable = variable


def _saved_variable(item: Function | Constant) -> BlockVariable:
    """Before its value is overwritten. Unless a block or the caller holds it, it is forgotten."""
    variable: BlockVariable = item.block_variable
    item._ad_will_add_as_dependency()
    return variable


def _is(first: object, second: object) -> bool:
    return first is second


def refused(host: Host, value: Any, name: str, always: bool = False) -> Any:
    """The number or Function that `name` returns, with an error for any gradient through it."""
    if not (always or annotate_tape()):
        return value
    result = value if isinstance(value, Function) else AdjFloat(value)
    Refusal(
        result,
        [host.u, *map(on_tape, host.inputs)],
        f"The functional uses {name}, which is not recorded. Write it with energy(), or with "
        "forms in u that are assembled after each step.",
    )
    return result
