"""Going on with a one-level scheme where a multistep one cannot."""

from collections.abc import Callable
from contextlib import suppress

from firedrake import ConvergenceError

from .errors import Warner
from .method import OneLevelMethod
from .model import Model
from .schemes import AVF, Furihata, Scheme
from .solvers.options import SolverOptions
from .solvers.outcome import OptionsError
from .state import Levels, Memory, Start, State
from .step import Step


class Fallback:
    """Steps a state with Furihata's scheme, and with AVF wherever that fails.

    Both conserve H. The state's invariant is H plus an offset, and it keeps its last k levels.
    """

    def __init__(
        self, model: Model, k: int, options: SolverOptions, restore_invariant: bool, warner: Warner
    ) -> None:
        def build(scheme: Scheme) -> OneLevelMethod:
            discretisation = scheme._discretise(model.hamiltonian)
            return OneLevelMethod(
                model, discretisation, options.for_startup(), restore_invariant, warner
            )

        self._k, self._build = k, build
        self._spare: OneLevelMethod | None = None
        try:
            self._method = build(Furihata())
        except ValueError:  # A user's polarisation may be of a density that has no rule.
            self._method = self._spare = build(AVF())

    @property
    def solver(self) -> Step:
        return self._method.solver(None)

    def refresh(self) -> None:
        for method in (self._method, self._spare):
            if method:
                method.refresh()

    def taken_over(self, state: State, invariant: float | None) -> State:
        """A multistep `state`, reached again from its last sound level."""
        assert state.memory.sound
        values, steps = state.memory.sound
        memory = Memory(restarts=state.memory.restarts, fallen_back=True)
        time = state.time - (state.steps - steps) * state.dt
        new = self.completed(State([values], time, state.dt, steps=steps, memory=memory))
        while new.steps < state.steps:
            new = self.advanced(new)
        new = new._replace(time=state.time)
        if invariant is None or state.start is None or not self._method.conservative:
            return new
        offset = invariant - self._method.energy(new.values, new.time)
        return new._replace(start=state.start).remembering(offset=offset)

    def completed(self, state: State) -> State:
        return self._method.completed(state)

    def advanced(self, state: State) -> State:
        past = [*state.memory.past, state.values][1 - self._k :]
        return self._moved(state, OneLevelMethod.advanced).remembering(past=past)

    def shortened(self, state: State, length: float) -> State:
        return self._moved(state, lambda m, s: m.shortened(s, length)).remembering(past=())

    def levels(self, state: State) -> Levels:
        """The last k levels, or as many later ones as are missing."""
        levels = [*state.memory.past, state.values]
        while len(levels) < self._k:
            state = self.advanced(state)
            levels.append(state.values)
        return levels

    def _moved(self, state: State, move: Callable[[OneLevelMethod, State], State]) -> State:
        state = self.completed(state)
        assert state.start
        energy = state.start.invariant - state.memory.offset
        plain = state._replace(start=Start(energy, energy))
        try:
            return move(self._method, plain)._replace(start=state.start)
        except OptionsError:
            raise
        except ConvergenceError:
            self._spare = self._spare or self._build(AVF())
            with suppress(ConvergenceError):
                return move(self._spare, plain)._replace(start=state.start)
            raise
