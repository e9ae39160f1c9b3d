"""A scheme applied to a system: functions from one state to the next."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake import Constant, Function

from ..backend.assembly import VectorAssembler
from ..backend.vectors import summed
from ..backend.watching import inputs
from ..errors import Warner
from ..schemes.rule import StepRule
from ..solvers.options import SolverOptions
from ..structure.probes import Probe
from ..symbolic.forms import depends_on
from .clocked_system import ClockedSystem
from .correction import Correction
from .error.estimator import ErrorEstimator
from .error.relative import RelativeError
from .further_invariants import FurtherInvariants
from .invariant import Invariant
from .ledger import Ledger
from .multistage import MultistageSolver
from .power import NegativeDissipation
from .single_stage import SingleStageSolver
from .state import Levels, RunState, Start
from .step_solver import StepSolver, TakenStep

Fingerprint = list[tuple[float, ...]]
_INTERVAL = 32
_DRIFT = 1e-10
_DRIFT_PER_STEP = 1e-15
_SETTLED, _SETTLING_ROUNDS = 3e-15, 20


class Propagator(ABC):
    """What one-level and multistep schemes have in common. It has no memory of a run."""

    def __init__(
        self,
        system: ClockedSystem,
        rule: StepRule,
        options: SolverOptions,
        warner: Warner,
    ) -> None:
        self.system, self.k, self.order = system, rule.levels, rule.order
        self._rule, self._options, self._warner = rule, options, warner
        self._restore = options.restore_invariant
        self.invariant = Invariant(system, rule.levels, rule.invariant)
        forced = system.boundary.moving or depends_on(self.invariant.form, system.clock)
        self.conservative = rule.conservative and not forced
        self._forms = [self.invariant.form, system.hamiltonian.whole, system.operator, system.mass]
        self._forms.append(system.source)
        self.autonomous = not forced and not any(depends_on(f, system.clock) for f in self._forms)
        if self._restore and not self.conservative:
            raise ValueError(
                "restore_invariant=True needs an invariant, but this scheme has none, or H or the "
                "Dirichlet data depend on t. Leave the option out."
            )
        kind = MultistageSolver if rule.stages else SingleStageSolver
        self._step: StepSolver = kind(system, rule, options)
        self._correction = Correction(system, self.invariant, self._step)
        self._estimator: ErrorEstimator | None = None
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

    def tried(self, state: RunState, length: float, allowed: np.ndarray, frugal: bool) -> RunState:
        """A step of any length; see `StepSolver.allow`. Only matched solves use `allowed`."""
        raise NotImplementedError

    @abstractmethod
    def taken(self, before: RunState, after: RunState, length: float) -> TakenStep:
        """What is known of the step that has just been taken."""

    @abstractmethod
    def _new_estimator(self) -> ErrorEstimator: ...

    def estimator(self, state: RunState) -> ErrorEstimator:
        """What measures the errors of steps from this state."""
        self._estimator = self._estimator or self._new_estimator()
        return self._estimator

    def drop_estimator(self) -> None:
        """Free its memory."""
        self._estimator = None

    @cached_property
    def relative_error(self) -> RelativeError:
        return RelativeError(self.system, self._energy, self._noise_scales)

    def _noise_scales(self) -> np.ndarray:
        return self._step.noise_scales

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

    def consistent(self, levels: Levels, time: float) -> Levels:
        """Levels from `time` on, with the Dirichlet data imposed and the algebraic fields right."""
        system, dt = self.system, self.system.step_size
        imposed = [system.boundary.imposed(x, time + j * dt) for j, x in enumerate(levels)]
        misfit = np.where(system.algebraic.dofs, 0, imposed[0] - levels[0])
        if (system.norms(misfit) > 1e-3 * system.norms(levels[0])).any():
            self._warner.once(
                "boundary",
                "u does not meet the Dirichlet conditions, so its boundary values were replaced. "
                "Apply the conditions to u first, and write data that move in terms of t.",
            )
        return [system.solved(x, time + j * dt) for j, x in enumerate(imposed)]

    def with_algebraic_fields(self, values: np.ndarray, time: float) -> np.ndarray:
        """`values`, with nothing changed but those."""
        system = self.system
        solved = system.solved(system.boundary.imposed(values, time), time)
        return np.where(system.algebraic.dofs, solved, values)

    def follow_coefficients(self) -> bool:
        """Prepare for new values of the inputs. False means that a new propagator is needed."""
        return self.system.refresh()

    def use_step_size(self, dt: float) -> None:
        self.system.set_step_size(dt)
        self.refresh()

    def change_step_size(self, dt: float) -> None:
        """The same, if nothing else has changed."""
        if dt != self.system.step_size:
            self.system.set_step_size(dt)
            self.follow_step_size()

    def follow_step_size(self) -> None:
        self._step.follow_step_size()

    def refresh(self) -> None:
        """Catch up with the system's dt, and with the present values of all coefficients."""
        self._step.refresh()
        if self._estimator:
            self._estimator.expire()
        if self._further:
            self._further.refresh()

    def value(self, state: RunState) -> float:
        """The invariant of a completed state."""
        return self.invariant.at(state.levels, state.oldest_time) + state.ledger.net

    def checked_value(self, state: RunState) -> float:
        """The same, with a warning if it has drifted."""
        value = self.value(state)
        self.check_drift(state, value)
        return value

    def invariant_and_energy(self, state: RunState) -> tuple[float, float]:
        value = self.checked_value(state)
        same = self.k == 1 and not self.system.exchanges_energy
        return value, value if same else self.energy(state.values, state.time)

    def fingerprint(self, state: RunState) -> Fingerprint:
        """Numbers that change if the equation does, each with the scale of its round-off."""
        system, values = self.system, state.values
        energy = self.invariant.at([values] * self.k, state.time - (self.k - 1) / 2 * state.dt)
        prints: Fingerprint = [(energy, self.invariant.magnitude(values))]
        # Values of the forms do not depend on how the mesh is numbered, as matrix entries do.
        images = [
            Probe(form, system.u, system.boundary.free, system.parameters)(state.levels[0])
            for form in (system.operator, system.mass, system.dissipation)
            if not form.empty()
        ]
        if not system.source.empty():
            images.append(VectorAssembler(system.source, system.parameters)())
        for image in images:
            terms = image * state.levels[-1]
            prints.append(tuple(summed(system.comm, [terms.sum(), abs(terms).sum()]).tolist()))
        misfit = system.norms(system.boundary.imposed(values, state.time) - values)
        return [*prints, *zip(misfit.tolist(), system.norms(values).tolist(), strict=True)]

    def energy(self, values: np.ndarray, time: float) -> float:
        """The true Hamiltonian."""
        return self._energy.at([values], time)

    @cached_property
    def _energy(self) -> Invariant:
        return Invariant(self.system, 1, self.system.energy_form)

    def _next_level(self, state: RunState) -> tuple[np.ndarray, Ledger]:
        """The level after those of a completed state, corrected as the user asked."""
        assert state.start
        levels, further = state.levels, state.start.further
        solved = self._step(levels, state.oldest_time)
        ledger, target = self._balance(state, solved)
        new = solved
        if self._restore:
            assert target is not None
            corrected = self._correction(levels, solved, target)
            if corrected is None and self._options.matched:
                solved = self._step.to_round_off(levels, state.oldest_time)
                ledger, target = self._balance(state, solved)
                assert target is not None
                corrected = self._correction(levels, solved, target)
            new = solved if corrected is None else corrected
        window: Levels = [*levels[1:], new]
        if self._further:
            window = self._held(window, levels[-1], further, target)
        if self.system.algebraic:
            time = state.oldest_time + self.system.step_size
            first = self.k - 1
            if window[-1] is not solved:
                window = self._solved(window, first, time)
            window = self._settled(
                window, first, time, target, lambda w: self._held(w, levels[-1], further, target)
            )
        self._step.accept(window[-1])
        return window[-1], ledger

    def _balance(self, state: RunState, new: np.ndarray) -> tuple[Ledger, float | None]:
        """The ledger after the step just solved, and the energy that its levels must have."""
        assert state.start
        transfer = self._transfer(self._step, new)
        ledger = state.ledger.moved(transfer, self.k)
        if not self.conservative:
            return ledger, None
        target = state.start.invariant - ledger.net
        if transfer is not None and ledger.size > 100 * abs(target):
            # The little energy that is left would drown in the round-off of the ledger.
            target = self.invariant(state.levels) - transfer[0] + transfer[1]
        return ledger, target

    def _transfer(self, solver: StepSolver, level: np.ndarray) -> np.ndarray | None:
        transfer = solver.transfer()
        if transfer is not None and transfer[0] * self.system.step_size < 0:
            if self.invariant.exceeds(transfer[0], 1e-13, 0, level):
                raise NegativeDissipation(
                    f"The dissipation is negative: it would feed {abs(transfer[0]):.3g} of energy "
                    "into this step. Check the sign of its coefficients; where they depend on u, "
                    "bound them with max_value(..., 0). u and the stored levels are unchanged."
                )
            transfer[0] = 0
        return transfer

    def _held(
        self, levels: Levels, before: np.ndarray, further: tuple[float, ...], target: float | None
    ) -> Levels:
        """k `levels`, the last of them shifted onto the further invariants and the scheme's own."""
        if self._further:
            levels = [*levels[:-1], self._further.held(levels, before, further, target)]
        if target is None:
            return levels
        # The scheme's own comes first, should the others be out of reach.
        change = levels[-1] - before
        ascent, reach = self._ascent(change), self.system.norms(change)
        return self.invariant.restored(levels, self.k - 1, ascent, target, reach) or levels

    def _solved(self, levels: Levels, first: int, time: float) -> Levels:
        """Levels from `time` on, with the algebraic fields right from `first` on."""
        system = self.system
        return [
            x if j < first else system.solved(x, time + j * system.step_size)
            for j, x in enumerate(levels)
        ]

    def _settled(
        self,
        levels: Levels,
        first: int,
        time: float,
        target: float | None,
        shift: Callable[[Levels], Levels],
    ) -> Levels:
        """Shift levels and solve for their algebraic fields in turn, until both are right.

        A step finds those fields only in the mean, and making them right can move the invariant.
        """
        previous = np.inf
        for _ in range(_SETTLING_ROUNDS if target is not None else 0):
            assert target is not None
            error = abs(self.invariant(levels) - target)
            if error > previous / 2 or not self.invariant.exceeds(
                error, _SETTLED, target, levels[-1]
            ):
                break
            levels, previous = self._solved(shift(levels), first, time), error
        return levels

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
        if self.invariant.exceeds(
            drift, tolerance, abs(value) + state.ledger.size, state.levels[-1]
        ):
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
        return RunState(levels, time, dt, ledger=before.ledger if before else Ledger())

    def completed(self, state: RunState) -> RunState:
        if not state.start:
            value = self.value(state)
            state = state._replace(start=Start(value, value))
        return self._with_further(state)

    def advanced(self, state: RunState) -> RunState:
        return self._moved(self.completed(state), state.dt)

    def shortened(self, state: RunState, length: float) -> RunState:
        with self.system.step_of(length, self.follow_step_size):
            return self._moved(self.completed(state), length)

    def tried(self, state: RunState, length: float, allowed: np.ndarray, frugal: bool) -> RunState:
        self.change_step_size(length)
        self._step.allow(allowed if self._options.matched else None, frugal)
        try:
            return self._moved(state, length)
        finally:
            self._step.allow(None)

    def taken(self, before: RunState, after: RunState, length: float) -> TakenStep:
        return TakenStep(before.values, after.values, before.time, length, *self._step.stages())

    def _new_estimator(self) -> ErrorEstimator:
        return ErrorEstimator(self.system, self._rule, self._options, self._step)

    def _moved(self, state: RunState, length: float) -> RunState:
        new, ledger = self._next_level(state)
        time, steps = state.time + length, state.steps + 1
        return state._replace(levels=[new], time=time, steps=steps, ledger=ledger)

    @cached_property
    def _energy(self) -> Invariant:
        return self.invariant
