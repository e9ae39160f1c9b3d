"""Borrowing a stepper's solvers, with the user's Functions set to values from the tape."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

import numpy as np
from firedrake import Constant, ConvergenceError, Function
from ufl.classes import Expr

from ..backend.internals import boundary_expression
from ..backend.vectors import on_any_rank, read, write
from ..backend.watching import Watch
from ..derivatives.linearisation_point import AdjointCache
from ..stepping.equation.semi_discrete import SemiDiscreteSystem
from ..stepping.integrator import Integrator
from ..stepping.invariants.invariant import Measured
from ..stepping.manifold.manifold import Manifold
from ..stepping.multistep.integrator import MultistepIntegrator
from ..stepping.state.run_state import Change, Levels, RunState
from ..stepping.state.trace import Origin, Origins, Shown, TraceStore
from .actions import Action, Measure, Settle, Start
from .record import BlockTrace, arrangement, levels_in
from .variables import Retained


class Host(Protocol):
    """See `Present`."""

    u: Function
    t: Constant | Function
    dt: Constant | Function
    state: RunState | None
    trace_store: TraceStore
    adjoint_cache: AdjointCache
    retained: Retained
    loan: "Loan | None"

    @property
    def integrator(self) -> Integrator: ...

    @property
    def inputs(self) -> list[Constant | Function]: ...

    def outdate(self, change: Change) -> None: ...

    def lent(self) -> AbstractContextManager["Loan"]: ...

    def follow_borrowed_inputs(self, dt: float) -> None: ...


def data_of(system: SemiDiscreteSystem) -> list[Expr]:
    return list(map(boundary_expression, system.boundary.conditions))


class Loan:
    """Remembers the values that the solvers were last prepared for."""

    def __init__(self) -> None:
        self._ready: Sequence[SemiDiscreteSystem | Integrator] = ()
        self._watch = Watch([])

    def is_ready(self, system: SemiDiscreteSystem, *more: Integrator) -> bool:
        known = all(any(x is y for y in self._ready) for x in (system, *more))
        return known and not (system.boundary.replaced() or self._watch.changed(system.comm))

    def accept(
        self, inputs: Sequence[Function | Constant], *ready: SemiDiscreteSystem | Integrator
    ) -> None:
        self._ready = ready
        self._watch = Watch(inputs)


@contextmanager
def holding(
    host: Host, values: Mapping[Function | Constant, np.ndarray], data: Sequence[Expr]
) -> Iterator[None]:
    """Give the user's Functions and Dirichlet conditions other values for a while."""
    system = host.integrator.system
    usual = {item: read(item) for item in values}
    differ = np.array([not np.array_equal(values[item], old) for item, old in usual.items()])
    if system.comm.size > 1:
        differ = np.any(system.comm.allgather(differ), axis=0)
    changed = [item for item, differs in zip(usual, differ, strict=True) if differs]
    triples = zip(system.boundary.conditions, data_of(system), data, strict=True)
    replaced = [(bc, now, then) for bc, now, then in triples if not (now is then or now == then)]
    try:
        for item in changed:
            write(item, values[item])
        for bc, _, then in replaced:
            bc.function_arg = then
        yield
    finally:
        for item in changed:
            write(item, usual[item])
        for bc, now, _ in replaced:
            bc.function_arg = now


class Draft:
    """A trace that is being made, from `levels` or else from the state `before`."""

    def __init__(self, levels: Levels, before: RunState | None) -> None:
        """A fresh start has a state `before` only if it may take over an impulse from it."""
        carried = levels_in(before) if before else []
        self.origins: Origins = {id(level): Origin(level) for level in (*levels, *carried)}
        self._given, self._carried = ([self.origins[id(x)] for x in xs] for xs in (levels, carried))
        self._before = before and arrangement(before)

    def explains(self, state: RunState) -> bool:
        return all(id(level) in self.origins for level in levels_in(state))

    def of_u(self, manifold: Manifold, state: RunState, shown: np.ndarray) -> BlockTrace:
        result = self.origins[id(state.values)]
        kept = [self.origins[id(x)] for x in levels_in(state)]
        if manifold.constraints:
            duration = state.impulse.duration if state.impulse else 0.0
            sources = [result, kept[-1]] if duration else [result]
            result = Origin(shown, Shown(state.time, duration), sources, manifold)
        return BlockTrace(
            self._given, self._carried, result, kept, (self._before, arrangement(state))
        )

    def of_settled(self, values: np.ndarray) -> BlockTrace:
        return BlockTrace(self._given, [], self.origins[id(values)], [], (None, None))

    def of_energy(self, manifold: Manifold, state: RunState, energy: float) -> BlockTrace:
        level = self.origins[id(state.values)]
        result = Origin(np.array([energy]), Measured(state.time), [level], manifold)
        return BlockTrace(self._given, self._carried, result, [], (self._before, None))


def replayed(
    host: Host,
    actions: Sequence[Action],
    given: Levels,
    before: RunState | None,
    u_is_control: bool,
) -> tuple[RunState | None, BlockTrace]:
    """The state after `actions`, with the solvers prepared. `given` has the values of u."""
    scheme = host.integrator
    first = actions[0]
    state = before
    system = scheme.system
    continues = not isinstance(first, Start | Settle)
    moves_levels = continues and u_is_control and before and len(before.levels) > 1
    if moves_levels:
        given = [np.where(system.multipliers.dofs, 0, given[0])]
    elif continues:
        assert before
        state = _with_u(system, before, given[0])
        given = [state.values]
    draft = Draft(given, state if continues or (state and state.impulse) else None)
    with host.trace_store.kept_in(draft.origins):
        if moves_levels:
            assert state and isinstance(scheme, MultistepIntegrator)
            scheme.change_step_size(first.dt)
            state = _moved_with_u(scheme, state._replace(time=first.time), given[0])
        for action in actions:
            scheme.change_step_size(action.dt)
            if isinstance(action, Settle):
                return None, draft.of_settled(scheme.with_unstepped_fields(given[0], action.time))
            if isinstance(action, Start):
                state = action(scheme, given, state)
                continue
            assert state
            state = state._replace(time=action.time, dt=action.dt)
            if isinstance(action, Measure):
                return None, draft.of_energy(
                    scheme.manifold, state, scheme.energy(state.values, state.time)
                )
            scheme.binding = action.verdict
            if action.verdict:
                state = state._replace(horizon=action.verdict.horizon)
            try:
                state = action(scheme, state)
            except ConvergenceError as error:
                raise ConvergenceError(
                    f"The replay of the step from t = {action.time:.12g} with dt = {action.dt:.6g} "
                    f"failed at this value of the controls: {error}. Bound the controls, or record "
                    "the run with shorter steps."
                ) from error
            finally:
                scheme.binding = None
    assert state
    return state, draft.of_u(
        scheme.manifold, state, scheme.shown(state.values, state.time, state.impulse)
    )


def _with_u(system: SemiDiscreteSystem, state: RunState, u: np.ndarray) -> RunState:
    """`state` with this u, which differs only if u is a control in the middle of a run."""
    level = np.where(system.multipliers.dofs, 0, u) if system.multipliers else u
    if not on_any_rank(system.comm, not np.array_equal(level, state.values)):
        return state
    levels = [level if j == state.cursor else x for j, x in enumerate(state.levels)]
    return state._replace(levels=levels, start=None)


def _moved_with_u(scheme: MultistepIntegrator, state: RunState, u: np.ndarray) -> RunState:
    """`state` with another u. Its change is extrapolated to the other levels by an AVF step."""
    combined = scheme.manifold.trace.combined
    change = combined([1, -1], u, state.values)
    later = combined([1, -1], *(scheme.starter([x], state.time) for x in (u, state.values)))
    past = len(state.memory.past)
    offsets = enumerate([*state.memory.past, *state.levels], -past - state.cursor)
    levels = [combined([1, 1 - j, j], x, change, later) if j else u for j, x in offsets]
    memory = state.memory._replace(past=levels[:past])
    if memory.rollback_point and memory.rollback_point.steps == state.steps:
        memory = memory._replace(rollback_point=memory.rollback_point._replace(values=u))
    return state._replace(levels=levels[past:], memory=memory, start=None)
