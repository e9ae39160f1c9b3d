"""A scheme applied to a system: functions from one state to the next."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from firedrake import Constant, Function

from ..backend.watching import inputs
from ..backend.weak import weakly
from ..errors import Warner
from ..schemes.rule import StepRule
from ..solvers.planner import Planner
from ..symbolic.forms import depends_on
from .equation.forcing import Forcing
from .error.estimator import ErrorEstimator
from .error.relative import RelativeError
from .invariants.balance import Balance
from .invariants.drift import DriftCheck, is_due
from .invariants.energy_projection import EnergyProjection
from .invariants.further import FurtherInvariants
from .invariants.invariant import SUMMATION_NOISE, Invariant
from .invariants.symmetric_projection import symmetric_projection
from .manifold.manifold import Manifold
from .state.budget import EnergyBudget
from .state.memory import Verdict
from .state.run_state import Change, Impulse, Levels, RunState
from .state.trace import Balanced, Combined, Imposed, Pushed, Responded
from .step_kinds import step_for
from .steps.step import Step, TakenStep

_GLANCE = 4  # steps between looks at the scale: no peak that they resolve is narrower
_SOARING = 1.5  # growth over a few steps; any slower is well resolved
_SAME_DATA = 1e-12  # of a field: the round-off with which steps meet moving data
_MISFIT = 1e-3  # of u on Dirichlet nodes: more than the tail of a pulse that a boundary cuts off
_OFF_CONSTRAINTS = 5e-2  # of a field: more than interpolation leaves on a coarse mesh
_UNPROJECTED = 64  # exact steps in a row, whose round-off adds up to no more than that of H
_DROWNED = 100  # a budget this many times the energy takes two of its digits


class Integrator(ABC):
    """Maps one `RunState` to the next, for one scheme and system. It has no memory of a run."""

    binding: Verdict | None = None  # in a replay

    def __init__(
        self,
        manifold: Manifold,
        rule: StepRule,
        planner: Planner,
        warner: Warner,
    ) -> None:
        self.manifold = manifold
        system = manifold.system
        self.system = system
        self.k = rule.levels
        self.order = rule.order
        self.rule = rule
        self._planner = planner
        self.warner = warner
        self.invariant = Invariant(manifold, rule.levels, rule.invariant, rule.weighing)
        forced = system.has_unmetered_work or depends_on(self.invariant.form, system.clock)
        self.conservative = rule.conservative and not forced
        self._forms = [self.invariant.form, system.hamiltonian.whole, system.operator]
        self._forms += [system.mass, system.source]
        timed = any(depends_on(form, system.clock) for form in self._forms)
        self.autonomous = not (timed or system.boundary.moving)
        if planner.restore_invariant and not self.conservative:
            cause = "this scheme does not conserve H"
            if rule.conservative and system.has_unmetered_work:
                cause = "the work of these moving Dirichlet data is known only from the change in H"
            elif rule.conservative:
                cause = "H depends on t"
            raise ValueError(
                f"restore_invariant=True needs an invariant to restore, but {cause}. Leave the "
                "option out."
            )
        self.projects = self.conservative and bool(planner.restore_invariant or rule.composition)
        self.step = step_for(manifold, rule, planner)
        self._energy_projection = EnergyProjection(manifold, self.invariant, self.step)
        self._estimator: ErrorEstimator | None = None
        self._further = None
        if planner.conserve:
            self._further = FurtherInvariants(manifold, planner.conserve, self.invariant)
            self._forms += self._further.forms
        self._balance = Balance(manifold, self.invariant, self._further, weakly(self._ascent))
        loose = self.step.plan.loose and not self.projects
        self._drift = DriftCheck(self.invariant, self._further, rule, self.step, loose, warner)

    @abstractmethod
    def started(self, levels: Levels, time: float, dt: float, before: RunState | None) -> RunState:
        """A state with no past, in which the first of `levels` is u."""

    @abstractmethod
    def completed(self, state: RunState) -> RunState:
        """`state`, with all the levels and initial values that its invariant needs."""

    @abstractmethod
    def advanced(self, state: RunState) -> RunState:
        """The state one step later."""

    @abstractmethod
    def shortened(self, state: RunState, *lengths: float) -> RunState:
        """The state after a shorter step, in these parts, with dt and the invariant as before."""

    @abstractmethod
    def taken(self, before: RunState, after: RunState, length: float) -> TakenStep:
        """What is known of the step that has just been taken."""

    @abstractmethod
    def one_level_scheme(self) -> tuple[StepRule, Planner]:
        """The rule and the options for steps beside the run's: those of the scheme, or of AVF."""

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
        return RelativeError(self.system, self.hamiltonian, weakly(self.noise_scales))

    @cached_property
    def loads(self) -> Forcing:
        return Forcing(self.system)

    def begun(
        self,
        levels: Levels,
        time: float,
        dt: float,
        before: RunState | None,
        change: Change,
        warns: bool = True,
    ) -> RunState:
        """A fresh start from `levels`, which are first made to meet the data and constraints."""
        if before and change is Change.INPUTS and self._has_new_data(levels[0], time):
            return self.scaled(self._after_a_jump(levels[0], time, dt, before, warns))
        state = self.started(self.consistent(levels, time, warns), time, dt, before)
        if before and change is not Change.STATE and before.impulse and not before.impulse.duration:
            state = state._replace(impulse=before.impulse)
        if before and change is Change.DT:
            state = state._replace(scale=before.scale, motion=before.motion)
        return self.scaled(state)

    def _has_new_data(self, level: np.ndarray, time: float) -> bool:
        """Whether `level` may miss the Dirichlet data, or a source in the constraints."""
        system = self.system
        if self.manifold.constraints and self.manifold.constraints.do_work:
            return True
        jump = system.boundary.imposed(level, time) - level
        return bool((system.norms(jump) > _SAME_DATA * system.norms(level)).any())

    def _after_a_jump(
        self, level: np.ndarray, time: float, dt: float, before: RunState, warns: bool
    ) -> RunState:
        """The start from a `level` that met other data, with the work and impulse of the jump."""
        system = self.system
        imposed = self._imposed(level, time)
        if warns and self._differ(imposed, level, _MISFIT, system.boundary.given):
            self.warner.once(
                "boundary",
                "The Dirichlet data have been changed, so u's boundary values were replaced. Data "
                "that are assigned at every step give only first order. Write them in terms of t.",
            )
        if system.has_nonlocal_response:
            response = self.manifold.mass_solver.response(level, imposed - level)
            imposed = self.manifold.trace.note(imposed + response, Responded(time), level, imposed)
        new = self._settled(imposed, time)
        state = self.started([new], time, dt, before)
        work = self.energy(new, time) - self.energy(level, time)
        state = state._replace(budget=state.budget.adjusted(np.array([0, work])))
        if not (self.manifold.constraints and self.manifold.constraints.are_strict):
            return state
        impulse = self.manifold.trace.note(self.manifold.constraints.impulse.copy(), Pushed(), new)
        if before.impulse and not before.impulse.duration:
            impulse = self.manifold.trace.combined([1, 1], impulse, before.impulse.values)
        return state._replace(impulse=Impulse(impulse))

    def scaled(self, state: RunState) -> RunState:
        """`state`, with the size of u taken into its scale."""
        if state.steps > _GLANCE and state.steps % _GLANCE:
            return state
        system = self.system
        values = state.values
        scale = state.scale.raised_to(values, system.norms(values), system.fields)
        return state if scale is state.scale else state._replace(scale=scale)

    def is_drawn_out(self, state: RunState, older: np.ndarray, newer: np.ndarray) -> bool:
        """Whether a load is pulling the fields, whose norms these were and are, out of nothing.

        No dt resolves that, and none needs to: the scale is still to come.
        """
        soaring = (newer > _SOARING * older) & (newer >= state.scale.of_fields(newer))
        return bool(soaring.any()) and self.loads.are_rising(state.time, state.dt)

    def noise_scales(self) -> np.ndarray:
        """For each field, the norm of the terms whose round-off reaches it in a step."""
        return self.step.noise_scales

    def verdict(self, before: RunState, after: RunState) -> Verdict | None:
        """What any guard has decided in the move that has just been made."""
        return None

    def without_look_ahead(self, state: RunState) -> RunState:
        """`state`, without any levels beyond the end of the run that led to it."""
        return state

    def retaken(self, before: RunState, after: RunState) -> Iterator[RunState]:
        """After a fallback in the step between these states, those from the rollback point on.

        The last is at the time of `before`.
        """
        return iter(())

    def levels(self, state: RunState) -> Levels:
        """The k levels of a completed state."""
        return state.levels

    def solver(self, state: RunState | None) -> Step:
        """What solves the steps from this state."""
        return self.step

    def inputs(self) -> list[Constant | Function]:
        """All that the forms and the boundary data read, apart from u and t."""
        system = self.system
        ours = (system.u, system.t, system.clock, *self.invariant.fields)
        return [*inputs([*self._forms, *system.boundary.expressions], *ours), *system.extra_inputs]

    def consistent(self, levels: Levels, time: float, warns: bool = True) -> Levels:
        """Levels from `time` on that meet the data, the algebraic equations and the constraints."""
        system = self.system
        dt = self.system.step_size
        imposed = [self._imposed(x, time + j * dt) for j, x in enumerate(levels)]
        if warns and self._differ(imposed[0], levels[0], _MISFIT, system.boundary.given):
            self.warner.once(
                "boundary",
                "u does not meet the Dirichlet conditions, so its boundary values were replaced. "
                "Apply the conditions to u first, and write data that move in terms of t.",
            )
        settled = [self._settled(x, time + j * dt) for j, x in enumerate(imposed)]
        moved = settled[0], imposed[0]
        if (
            warns
            and self.manifold.constraints
            and self._differ(*moved, _OFF_CONSTRAINTS, system.stepped)
        ):
            self.warner.once(
                "constraints",
                "u is far from meeting the constraints, so it was projected onto them, which "
                "changes its energy. Check the initial data against them and the Dirichlet data.",
            )
        return settled

    def _imposed(self, values: np.ndarray, time: float) -> np.ndarray:
        return self.manifold.trace.note(
            self.system.boundary.imposed(values, time), Imposed(time), values
        )

    def _differ(self, new: np.ndarray, old: np.ndarray, share: float, nodes: np.ndarray) -> bool:
        system = self.system
        change = np.where(nodes & ~system.algebraic.dofs, new - old, 0)
        return bool((system.norms(change) > share * system.norms(old)).any())

    def _settled(self, values: np.ndarray, time: float) -> np.ndarray:
        system = self.system
        others = ~system.multipliers.dofs
        values = self.manifold.trace.note(np.where(others, values, 0), Combined([others]), values)
        values = self.manifold.solved(values, time)
        system.set_clock(time)
        system.check_mass_at(values)
        return (
            self.manifold.constraints.projected(values, time)
            if self.manifold.constraints
            else values
        )

    def with_unstepped_fields(self, values: np.ndarray, time: float) -> np.ndarray:
        """`values`, with nothing changed but the algebraic fields and the multipliers."""
        system = self.system
        shown = self.shown(self._settled(self._imposed(values, time), time), time)
        unstepped = (system.algebraic | system.multipliers).dofs
        result = np.where(unstepped, shown, values)
        return self.manifold.trace.note(result, Combined([unstepped, ~unstepped]), shown, values)

    def shown(self, level: np.ndarray, time: float, impulse: Impulse | None = None) -> np.ndarray:
        """A level as the user sees it, with its multipliers and the mean force of an `impulse`."""
        constraints = self.manifold.constraints
        shown = constraints.with_multipliers(level, time) if constraints else level
        return shown + impulse.values / impulse.duration if impulse and impulse.duration else shown

    def follow_coefficients(self) -> bool:
        """Prepare for new values of the inputs. False means that a new integrator is needed."""
        return self.manifold.try_to_refresh()

    def use_step_size(self, dt: float) -> None:
        self.system.set_step_size(dt)
        self.refresh()

    def change_step_size(self, dt: float) -> None:
        """Use another dt, given that no coefficient has changed."""
        if dt != self.system.step_size:
            self.system.set_step_size(dt)
            self.follow_step_size()

    def follow_step_size(self) -> None:
        self.step.follow_step_size()

    def refresh(self) -> None:
        """Catch up with the system's dt, and with the present values of all coefficients."""
        self.step.refresh()
        if self._estimator:
            self._estimator.expire()
        if self._further:
            self._further.refresh()
        if "loads" in vars(self):
            self.loads.refresh()

    def value(self, state: RunState) -> float:
        """The invariant of a completed state."""
        return self.invariant.at(state.levels, state.oldest_time) + state.budget.net

    def checked_value(self, state: RunState) -> float:
        """The invariant of a completed state, with a warning if it has drifted."""
        value = self.value(state)
        if self.conservative:
            self._drift.check(state, value)
        return value

    def columns(self, state: RunState) -> list[float]:
        """The invariant, the true energy, and what was dissipated and supplied."""
        value = self.checked_value(state)
        same = self.k == 1 and not (self.system.exchanges_energy or state.budget.net)
        energy = value if same else self.energy(state.values, state.time)
        return [value, energy, *state.budget.reported.tolist()]

    def energy(self, values: np.ndarray, time: float) -> float:
        """The true Hamiltonian."""
        return self.hamiltonian.at([values], time)

    @cached_property
    def hamiltonian(self) -> Invariant:
        """The true energy, as a function of one level."""
        return self._balance.energy

    def _next_level(self, state: RunState) -> tuple[np.ndarray, EnergyBudget]:
        """The level after those of a completed state, corrected as the user asked."""
        assert state.start
        levels = state.levels
        further = state.start.further
        solved = self._solved(levels, state.oldest_time)
        budget, target = self._booked(state, solved)
        new = solved
        if self.manifold.trace and target is not None:
            self._note_target(target, levels, solved)
        if self.projects and not (self.step.was_exact and state.steps % _UNPROJECTED):
            assert target is not None
            corrected = self._energy_projection(levels, solved, target)
            if corrected is None and self.step.plan.inexact:
                solved = self.step.to_round_off(levels, state.oldest_time)
                budget, target = self._booked(state, solved)
                assert target is not None
                corrected = self._energy_projection(levels, solved, target)
            new = solved if corrected is None else corrected
        window: Levels = [*levels[1:], new]
        hold = partial(self._balance.held, before=levels[-1], further=further, target=target)
        if self._further:
            window = hold(window)
        if self.system.algebraic:
            first = self.k - 1
            time = state.oldest_time + self.system.step_size
            if window[-1] is not solved:
                window = self._balance.solved(window, first, time)
            if self.k == 1:
                step = levels[0], self.step.stages()[0], time
                window = [self._balance.closed(window[0], *step, further, target)]
            else:
                window = self._balance.settled(window, first, time, target, hold)
        self.manifold.trace.corrected(window[-1], solved)
        if self.manifold.constraints:
            time = state.oldest_time + self.k * self.system.step_size
            window, work = self._balance.constrained(window, levels[-1], time, further, target)
            budget = budget.adjusted(np.array([0, work])) if work else budget
        self.step.accept(window[-1])
        return window[-1], budget

    def _note_target(self, target: float, levels: Levels, solved: np.ndarray) -> None:
        """Have the trace follow the shifts that even exact solves need."""
        system = self.system
        step = self.step
        if self.rule.composition and not step.was_exact:
            self.manifold.trace.aim_at(
                target, self.manifold.trace.note(np.array([target]), Balanced(), solved)
            )
        elif not self.projects and (system.algebraic or self.manifold.constraints):
            is_settled = self.k > 1 or not system.algebraic
            window = [*levels[1:], solved if is_settled else step.unsolved]
            self.manifold.trace.aim_at(target, self.invariant.noted(window))

    def _solved(self, levels: Levels, time: float) -> np.ndarray:
        new = self.step.unprojected(levels, time)
        constraints = self.manifold.constraints
        if not (constraints and constraints.are_curved and self.conservative and self.k == 1):
            return new
        if constraints.do_work or self.step.plan.inexact or self.step.plan.loose:
            return new
        return symmetric_projection(self.manifold, self.invariant, self.step, levels[0], new, time)

    def _booked(self, state: RunState, new: np.ndarray) -> tuple[EnergyBudget, float | None]:
        """The budget after the step just solved, and the energy that its levels must have."""
        assert state.start
        transfer = self._balance.transfer(self.step, state.levels, new, state.oldest_time)
        budget = state.budget.moved(transfer, self.k)
        if not self.conservative:
            return budget, None
        target = state.start.invariant - budget.net
        if transfer is not None and budget.size > _DROWNED * abs(target):
            # The little energy that is left would drown in the round-off of the budget.
            target = self.invariant(state.levels) - transfer[0] + transfer[1]
        return budget, target

    def _ascent(self, change: np.ndarray) -> np.ndarray:
        return self.step.ascent(change)

    def _with_further(self, state: RunState) -> RunState:
        """`state`, with the values of the further invariants, which no checkpoint holds."""
        if not (self._further and state.start) or state.start.further:
            return state
        return state._replace(start=state.start._replace(further=self._further.begin(state.values)))

    def check_drift(self, state: RunState) -> None:
        """Now and then, warn if an invariant has moved more than round-off explains."""
        if is_due(state):
            self._drift.check_further(state)
            if self.conservative:
                assert state.start
                self._drift.check(state, value := self.value(state))
                drift = value - state.start.invariant
                size = abs(value) + state.budget.size
                if abs(drift) > SUMMATION_NOISE * size:
                    self.step.tighten()
