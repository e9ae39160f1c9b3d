"""Taking recorded actions again, with the user's Functions set to values from the tape."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from firedrake import Constant, ConvergenceError, DirichletBC, Function
from ufl.classes import Expr

from ..backend.internals import boundary_expression
from ..backend.vectors import on_any_rank
from ..derivatives.linearisation_point import AdjointCache
from ..stepping import initial
from ..stepping.discretisation import Discretisation
from ..stepping.equation.evaluator import Evaluated
from ..stepping.manifold.manifold import Manifold
from ..stepping.method import Method
from ..stepping.state.run_state import Levels, RunState
from ..stepping.state.trace import Origin, Origins, Shown
from .actions import Action, Measure, Settle, Start
from .foreign_blocks import Observer
from .record import BlockTrace, arrangement, levels_in
from .variables import Retained, holding_values


class Host:
    """What all blocks of one stepper share: the user's u, t and dt, and the solvers."""

    def __init__(self, discretisation: Discretisation, dt: Constant | Function) -> None:
        self.discretisation = discretisation
        self.u = discretisation.system.u
        self.t = discretisation.system.time.t
        self.dt = dt
        # What the stepper writes off the tape.
        self.timed = self.t, dt, *discretisation.system.time.followers
        self.adjoint_cache = AdjointCache(discretisation.planner)
        self.retained = Retained()
        # The blocks keep this alive, since a functional may be recorded after the stepper has gone.
        self.observer = Observer(self.u, self.timed, self.retained)
        self.observer.attach()

    @property
    def inputs(self) -> list[Constant | Function]:
        return self.discretisation.inputs.items

    @contextmanager
    def lent(
        self, values: Mapping[Function | Constant, np.ndarray], data: Sequence[Expr], afresh: bool
    ) -> Iterator[None]:
        """Prepare the solvers for other `values` and Dirichlet `data`. The run is not touched."""
        discretisation = self.discretisation
        triples = zip(self._conditions, self.data, data, strict=True)
        replaced = [
            (bc, now, then) for bc, now, then in triples if not (now is then or now == then)
        ]
        with discretisation.in_use(), discretisation.work.uncounted(), holding_values(values):
            try:
                for bc, _, then in replaced:
                    bc.function_arg = then
                if afresh or on_any_rank(self.u.comm, discretisation.inputs.changed_here()):
                    discretisation.refresh()
                yield
            finally:
                discretisation.is_current = False
                for bc, now, _ in replaced:
                    bc.function_arg = now

    @property
    def _conditions(self) -> list[DirichletBC]:
        return [bc for each in self.discretisation.system.boundaries for bc in each.conditions]

    @property
    def data(self) -> list[Expr]:
        """The expressions that the Dirichlet conditions have now."""
        return list(map(boundary_expression, self._conditions))


class Draft:
    """A trace that is being made, from `levels` or else from the state `before`."""

    def __init__(self, manifold: Manifold, levels: Levels, before: RunState | None) -> None:
        """A fresh start has a state `before` only if it may take over an impulse from it."""
        carried = levels_in(before) if before else []
        self.origins: Origins = {id(level): Origin(level) for level in (*levels, *carried)}
        self._manifold = manifold
        self._given, self._carried = ([self.origins[id(x)] for x in xs] for xs in (levels, carried))
        self._before = before and arrangement(before)

    def explains(self, state: RunState) -> bool:
        return all(id(level) in self.origins for level in levels_in(state))

    def of_u(self, state: RunState, shown: np.ndarray) -> BlockTrace:
        """The trace of a `state`, for which u has these `shown` values."""
        result = self.origins[id(state.values)]
        kept = [self.origins[id(x)] for x in levels_in(state)]
        if self._manifold.constraints:
            duration = state.impulse.duration if state.impulse else 0.0
            sources = [result, kept[-1]] if duration else [result]
            result = Origin(shown, Shown(state.time, duration), sources)
        return self.of(result)._replace(kept=kept, after=arrangement(state))

    def of(self, result: Origin) -> BlockTrace:
        """The trace of a `result` that no state follows."""
        return BlockTrace(self._manifold, self._given, self._carried, self._before, result)


def replayed(
    discretisation: Discretisation,
    actions: Sequence[Action],
    given: Levels,
    state: RunState | None,
    u_is_control: bool,
) -> tuple[RunState | None, BlockTrace]:
    """The state that `actions` make of `state`. `given` holds u, or the user's levels."""
    method = discretisation.method
    manifold = discretisation.manifold
    system = discretisation.system
    first = actions[0]
    continues = not isinstance(first, Start | Settle)
    moves_levels = continues and u_is_control and state and len(state.levels) > 1
    if continues:
        assert state
        level = np.where(system.multipliers.dofs, 0, given[0])
        # The two differ only if u is a control in the middle of a run.
        if not moves_levels and on_any_rank(system.comm, not np.array_equal(level, state.values)):
            state = state.with_u(level)._replace(start=None)
        given = [level if moves_levels else state.values]
    draft = Draft(manifold, given, state if continues or (state and state.impulse) else None)
    with discretisation.trace.kept_in(draft.origins):
        for action in actions:
            system.time.set_step_size(action.dt)
            if isinstance(action, Settle):
                values = initial.with_unstepped_fields(manifold, given[0], action.time)
                return None, draft.of(draft.origins[id(values)])
            if isinstance(action, Start):
                start = RunState(given, action.time, action.dt)
                state = initial.started(discretisation.integrator, start, state, action.change)
                continue
            assert state
            state = state._replace(time=action.time, dt=action.dt)
            if moves_levels and action is first:
                state = _moved_with_u(method, state, given[0])
            if isinstance(action, Measure):
                energy = np.array([method.energy(state)])
                sources = [draft.origins[id(state.values)]]
                how = Evaluated(manifold.energy, [(method.system.time.clock, state.time)])
                return None, draft.of(Origin(energy, how, sources))
            try:
                state = action(discretisation, state)
            except ConvergenceError as error:
                raise ConvergenceError(
                    f"The replay of the step from t = {action.time:.12g} with dt = {action.dt:.6g} "
                    f"failed at this value of the controls: {error}. Bound the controls, or record "
                    "the run with shorter steps."
                ) from error
    assert state
    return state, draft.of_u(
        state, initial.shown(manifold, state.values, state.time, state.impulse)
    )


def _moved_with_u(method: Method, state: RunState, u: np.ndarray) -> RunState:
    """`state` with another u. Its change is extrapolated to the other levels by an AVF step."""
    combined = method.manifold.trace.combined
    change = combined([1, -1], u, state.values)
    later = combined([1, -1], *(method.starter([x], state.time) for x in (u, state.values)))
    past = len(state.memory.past)
    offsets = enumerate([*state.memory.past, *state.levels], -past - state.cursor)
    levels = [combined([1, 1 - j, j], x, change, later) if j else u for j, x in offsets]
    memory = state.memory._replace(past=levels[:past])
    if memory.rollback_point and memory.rollback_point.steps == state.steps:
        memory = memory._replace(rollback_point=memory.rollback_point._replace(values=u))
    return state._replace(levels=levels[past:], memory=memory, start=None)
