"""A scheme applied to a system: functions from one state to the next."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from firedrake import Constant, Function

from ..backend.vectors import summed
from ..backend.watching import inputs
from ..errors import Warner
from ..schemes.rule import StepRule
from ..solvers.options import SolverOptions
from ..structure.checks import Probe
from ..symbolic.forms import depends_on
from .clocked_system import ClockedSystem
from .correction import Correction
from .further_invariants import FurtherInvariants
from .invariant import Invariant
from .multistage import MultistageSolver
from .single_stage import SingleStageSolver
from .state import Levels, RunState, Start
from .step_solver import StepSolver

Fingerprint = list[tuple[float, ...]]
_INTERVAL = 32
_DRIFT = 1e-10
_DRIFT_PER_STEP = 1e-15


class Propagator(ABC):
    """What one-level and multistep schemes have in common. It has no memory of a run."""

    def __init__(
        self,
        system: ClockedSystem,
        rule: StepRule,
        options: SolverOptions,
        warner: Warner,
    ) -> None:
        self.system, self.k = system, rule.levels
        self._rule, self._options, self._warner = rule, options, warner
        self._restore = options.restore_invariant
        self.invariant = Invariant(system, rule.levels, rule.invariant)
        forced = system.boundary.moving or depends_on(self.invariant.form, system.clock)
        self.conservative = rule.conservative and not forced
        self._forms = [self.invariant.form, system.hamiltonian.whole, system.operator, system.mass]
        self.autonomous = not forced and not any(depends_on(f, system.clock) for f in self._forms)
        if self._restore and not self.conservative:
            raise ValueError(
                "restore_invariant=True needs an invariant, but this scheme has none, or H or the "
                "Dirichlet data depend on t. Leave the option out."
            )
        kind = MultistageSolver if rule.stages else SingleStageSolver
        self._step: StepSolver = kind(system, rule, options)
        self._correction = Correction(system, self.invariant, self._step)
        self._further = None
        if options.conserve:
            self._further = FurtherInvariants(system, options.conserve, self.invariant)
            self._forms += self._further.forms

    @abstractmethod
    def started(self, levels: Levels, time: float, dt: float, before: RunState | None) -> RunState:
        """A state with no past, in which the first of `levels` is u."""

    @abstractmethod
    def completed(self, state: RunState) -> RunState:
        """The same state, with all that its invariant needs."""

    @abstractmethod
    def advanced(self, state: RunState) -> RunState:
        """The state one step later."""

    @abstractmethod
    def shortened(self, state: RunState, length: float) -> RunState:
        """The state after one shorter step, with dt and the invariant as before."""

    def levels(self, state: RunState) -> Levels:
        """The k levels of a completed state."""
        return state.levels

    def solver(self, state: RunState | None) -> StepSolver:
        """What solves the steps from this state."""
        return self._step

    def inputs(self) -> list[Constant | Function]:
        """All that the forms and the boundary data read, apart from u and t."""
        system = self.system
        ours = (system.u, system.t, system.clock, *self.invariant.fields)
        return [*inputs([*self._forms, *system.boundary.expressions], *ours), *system.extra_inputs]

    def boundary_data_replaced(self) -> bool:
        return self.system.boundary.replaced()

    def with_boundary_data(self, levels: Levels, time: float) -> Levels:
        """Levels from `time` on, with the Dirichlet data imposed."""
        system, dt = self.system, self.system.step_size
        imposed = [system.boundary.imposed(x, time + j * dt) for j, x in enumerate(levels)]
        if (system.norms(imposed[0] - levels[0]) > 1e-3 * system.norms(levels[0])).any():
            self._warner.once(
                "boundary",
                "u does not meet the Dirichlet conditions, so its boundary values were replaced. "
                "Apply the conditions to u first, and write data that move in terms of t.",
            )
        return imposed

    def follow_coefficients(self) -> bool:
        """Prepare for new values of the inputs. False means that a new propagator is needed."""
        return self.system.refresh()

    def use_step_size(self, dt: float) -> None:
        self.system.set_step_size(dt)
        self.refresh()

    def refresh(self) -> None:
        """Catch up with the system's dt, and with the present values of all coefficients."""
        self._step.refresh()
        if self._further:
            self._further.refresh()

    def value(self, state: RunState) -> float:
        """The invariant of a completed state."""
        return self.invariant.at(state.levels, state.oldest_time)

    def checked_value(self, state: RunState) -> float:
        """The same, with a warning if it has drifted."""
        value = self.value(state)
        self.check_drift(state, value)
        return value

    def invariant_and_energy(self, state: RunState) -> tuple[float, float]:
        value = self.checked_value(state)
        return value, value if self.k == 1 else self.energy(state.values, state.time)

    def fingerprint(self, state: RunState) -> Fingerprint:
        """Numbers that change if the equation does, each with the scale of its round-off."""
        system, values = self.system, state.values
        energy = self.invariant.at([values] * self.k, state.time - (self.k - 1) / 2 * state.dt)
        prints: Fingerprint = [(energy, self.invariant.magnitude(values))]
        for form in (system.operator, system.mass):
            # Values of the forms do not depend on how the mesh is numbered, as matrix entries do.
            probe = Probe(form, system.u, system.boundary.free, system.parameters)
            terms = probe(state.levels[0]) * state.levels[-1]
            prints.append(tuple(summed(system.comm, [terms.sum(), abs(terms).sum()]).tolist()))
        misfit = system.norms(system.boundary.imposed(values, state.time) - values)
        return [*prints, *zip(misfit.tolist(), system.norms(values).tolist(), strict=True)]

    def energy(self, values: np.ndarray, time: float) -> float:
        """The true Hamiltonian."""
        return self._energy.at([values], time)

    @cached_property
    def _energy(self) -> Invariant:
        return Invariant(self.system, 1, self.system.energy_form)

    def _next_level(self, state: RunState) -> np.ndarray:
        """The level after those of a completed state, corrected as the user asked."""
        assert state.start
        new, levels = self._step(state.levels, state.oldest_time), state.levels
        if self._restore:
            new = self._correction(levels, new, state.start.invariant)
        new = self._held([*levels[1:], new], levels[-1], state.start)
        self._step.accept(new)
        return new

    def _held(self, levels: Levels, before: np.ndarray, start: Start) -> np.ndarray:
        """The last of k `levels`, with all the invariants as at `start`."""
        if not self._further:
            return levels[-1]
        invariant = start.invariant if self.conservative else None
        new = self._further.held(levels, before, start.further, invariant)
        if invariant is None:
            return new
        # The scheme's own comes first, should the others be out of reach.
        change, window = new - before, [*levels[:-1], new]
        ascent, reach = self._ascent(change), self.system.norms(change)
        return (self.invariant.restored(window, self.k - 1, ascent, invariant, reach) or window)[-1]

    def _ascent(self, change: np.ndarray) -> np.ndarray:
        return self._step.ascent(change)

    def _with_further(self, state: RunState) -> RunState:
        """The same state, with the further invariants' values, which no checkpoint holds."""
        if not (self._further and state.start) or state.start.further:
            return state
        return state._replace(start=state.start._replace(further=self._further.begin(state.values)))

    def _is_due(self, state: RunState) -> bool:
        """Whether to check a state: often at first, and later too seldom to cost time."""
        early = state.steps < _INTERVAL and state.steps.bit_count() == 1
        return bool(state.start) and (early or state.steps % _INTERVAL == 0)

    def check_drift(self, state: RunState, value: float | None = None) -> None:
        """Warn if the invariant has moved more than round-off explains. Without `value`, if due."""
        if value is None and self._further and self._is_due(state):
            self._check_further(state)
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

    def _check_further(self, state: RunState) -> None:
        assert self._further and state.start
        self.system.set_clock(state.time)
        self._further.check(state.values)
        for index in self._further.drifted(state.values, state.start.further):
            self._warner.once(
                "further",
                f"conserve[{index}] could not be held at t = {state.time:.6g} by a shift as small "
                "as the error of a step should be. Lower dt.",
            )

    def _likely_cause_of_drift(self) -> str:
        if self._options.is_loose and not self._restore:
            return (
                "The tolerances in solver_parameters are too loose for conservation: tighten "
                "them, or pass restore_invariant=True."
            )
        return self._rule.drift_advice or (
            "The cause is not known. It can be round-off in a solution that is blowing up, in a "
            "very stiff problem, or in terms of H that cancel. See whether it falls with dt."
        )


class OneLevelPropagator(Propagator):
    """A scheme that needs nothing but u."""

    def started(self, levels: Levels, time: float, dt: float, before: RunState | None) -> RunState:
        return RunState(levels, time, dt)

    def completed(self, state: RunState) -> RunState:
        if not state.start:
            value = self.value(state)
            state = state._replace(start=Start(value, value))
        return self._with_further(state)

    def advanced(self, state: RunState) -> RunState:
        return self._moved(self.completed(state), state.dt)

    def shortened(self, state: RunState, length: float) -> RunState:
        with self.system.step_of(length, self.refresh):
            return self._moved(self.completed(state), length)

    def _moved(self, state: RunState, length: float) -> RunState:
        new = self._next_level(state)
        return state._replace(levels=[new], time=state.time + length, steps=state.steps + 1)

    @cached_property
    def _energy(self) -> Invariant:
        return self.invariant
