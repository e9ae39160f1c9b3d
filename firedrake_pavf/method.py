"""A scheme applied to a system: functions from one state to the next."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .discretisation import Discretisation
from .errors import Warner
from .invariant import Invariant
from .model import Model
from .solvers.options import SolverOptions
from .state import Levels, Start, State
from .step import Step
from .symbolic.forms import depends_on

_INTERVAL = 32
_DRIFT = 1e-10
_DRIFT_PER_STEP = 1e-15


class Method(ABC):
    """What one-level and multistep schemes have in common. It has no memory of a run."""

    def __init__(
        self,
        model: Model,
        scheme: Discretisation,
        options: SolverOptions,
        restore_invariant: bool,
        warner: Warner,
    ) -> None:
        self.model, self.k = model, scheme.levels
        self._scheme, self._options, self._warner = scheme, options, warner
        self._restore = restore_invariant
        self.invariant = Invariant(model, scheme.levels, scheme.invariant)
        forced = model.boundary.moving or depends_on(self.invariant.form, model.clock)
        self.conservative = scheme.conservative and not forced
        self.forms = [self.invariant.form, model.hamiltonian.whole, model.operator, model.mass]
        self.autonomous = not forced and not any(depends_on(f, model.clock) for f in self.forms)
        if restore_invariant and not self.conservative:
            raise ValueError(
                "restore_invariant=True needs an invariant, but this scheme has none, or H or the "
                "Dirichlet data depend on t. Leave the option out."
            )
        self._step = Step(model, scheme, options)

    @abstractmethod
    def started(self, levels: Levels, time: float, dt: float, before: State | None) -> State:
        """A state with no past, in which the first of `levels` is u."""

    @abstractmethod
    def completed(self, state: State) -> State:
        """The same state, with all that its invariant needs."""

    @abstractmethod
    def advanced(self, state: State) -> State:
        """The state one step later."""

    @abstractmethod
    def shortened(self, state: State, length: float) -> State:
        """The state after one shorter step, with dt and the invariant as before."""

    def levels(self, state: State) -> Levels:
        """The k levels of a completed state."""
        return state.levels

    def solver(self, state: State | None) -> Step:
        """What solves the steps from this state."""
        return self._step

    def refresh(self) -> None:
        """Catch up with the model's dt, and with the present values of all coefficients."""
        self._step.refresh()

    def value(self, state: State) -> float:
        """The invariant of a completed state."""
        return self.invariant.at(state.levels, state.oldest_time)

    def energy(self, values: np.ndarray, time: float) -> float:
        """The true Hamiltonian."""
        return self._energy.at([values], time)

    @cached_property
    def _energy(self) -> Invariant:
        return Invariant(self.model, 1, self.model.energy_form)

    def _corrected(self, levels: Levels, new: np.ndarray, target: float) -> np.ndarray:
        """`new`, from a loose solve, with its linear invariants and the invariant put right."""
        increment = self.model.linear_invariants.removed_from(new - levels[0])
        window = [*levels[1:], levels[0] + increment]
        ascent, reach = self._step.ascent(increment), self.model.norms(increment)
        new = (self.invariant.restored(window, self.k - 1, ascent, target, reach) or window)[-1]
        self._step.accept(new)
        return new

    def _is_due(self, state: State) -> bool:
        """Whether to check a state: often at first, and later too seldom to cost time."""
        early = state.steps < _INTERVAL and state.steps.bit_count() == 1
        return self.conservative and bool(state.start) and (early or state.steps % _INTERVAL == 0)

    def check_drift(self, state: State, value: float | None = None) -> None:
        """Warn if the invariant has moved more than round-off explains. Without `value`, if due."""
        if not (self.conservative and state.start) or self._warner.has_given("drift"):
            return
        if value is None and not self._is_due(state):
            return
        value = self.value(state) if value is None else value
        drift, tolerance = value - state.start.invariant, _DRIFT + _DRIFT_PER_STEP * state.steps
        if self.invariant.exceeds(drift, tolerance, value, state.levels[-1]):
            self._warner.once(
                "drift",
                f"The invariant has drifted by {drift:.2e} from {state.start.invariant:.6e} in "
                f"{state.steps} steps. {self._likely_cause_of_drift()}",
            )

    def _likely_cause_of_drift(self) -> str:
        if self._options.is_loose and not self._restore:
            return (
                "The tolerances in solver_parameters are too loose for conservation: tighten "
                "them, or pass restore_invariant=True."
            )
        return self._scheme.drift_advice or (
            "The cause is not known. It can be round-off in a solution that is blowing up, in a "
            "very stiff problem, or in terms of H that cancel. See whether it falls with dt."
        )


class OneLevelMethod(Method):
    """A scheme that needs nothing but u."""

    def started(self, levels: Levels, time: float, dt: float, before: State | None) -> State:
        return State(levels, time, dt)

    def completed(self, state: State) -> State:
        if state.start:
            return state
        value = self.value(state)
        return state._replace(start=Start(value, value))

    def advanced(self, state: State) -> State:
        return self._moved(self.completed(state), state.dt)

    def shortened(self, state: State, length: float) -> State:
        with self.model.step_of(length, self.refresh):
            return self._moved(self.completed(state), length)

    def _moved(self, state: State, length: float) -> State:
        assert state.start
        new = self._step(state.levels, state.time)
        if self._restore:
            new = self._corrected(state.levels, new, state.start.invariant)
        return state._replace(levels=[new], time=state.time + length, steps=state.steps + 1)

    @cached_property
    def _energy(self) -> Invariant:
        return self.invariant
