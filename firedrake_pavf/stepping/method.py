"""A scheme applied to a system: its step, its invariant, and the projections between them."""

from dataclasses import replace
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np

from .. import roundoff
from ..errors import Warner
from ..schedule import INTERVAL, is_due
from ..schemes import AVF
from ..schemes.rule import StepRule
from ..solvers.planner import Planner
from ..symbolic.forms import depends_on
from .equation.forcing import Forcing
from .invariants.drift import DriftCheck
from .invariants.further import FurtherInvariants
from .invariants.invariant import SUMMATION_NOISE, Invariant
from .invariants.projection import Goal, Projection
from .invariants.symmetric_projection import symmetric_projection
from .invariants.transfer import transfer
from .manifold.manifold import Manifold
from .state.budget import EnergyBudget
from .state.run_state import Levels, RunState
from .state.trace import Balanced
from .step_kinds import step_for
from .steps.implicit import ImplicitStep
from .steps.step import Step


class NextLevel(NamedTuple):
    """A new level, the budget up to it, and the step that knows its stages."""

    level: np.ndarray
    budget: EnergyBudget
    step: Step


class Method:
    """Computes the level that follows k others, and evaluates what that conserves."""

    def __init__(
        self, manifold: Manifold, rule: StepRule, planner: Planner, warner: Warner
    ) -> None:
        system = manifold.system
        self.manifold = manifold
        self.system = system
        self.rule = rule
        self.planner = planner
        self.warner = warner
        self.k = rule.levels
        self.invariant = Invariant(manifold, rule.levels, rule.invariant, rule.weighing)
        forced = system.has_unmetered_work or depends_on(self.invariant.form, system.time.clock)
        self.conservative = rule.conservative and not forced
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
        self._variants: dict[float, Method] = {}
        self.further = None
        if planner.conserve:
            self.further = FurtherInvariants(manifold, planner.conserve, self.invariant)
        self._projection = Projection(manifold, self.invariant, self.further, self.step)
        loose = self.step.plan.loose and not self.projects
        self._drift = DriftCheck(
            manifold, self.invariant, self.further, rule, self.step, loose, warner
        )

    @cached_property
    def one_level(self) -> tuple[StepRule, Planner]:
        """The rule and the options for steps beside the run's: those of the scheme, or of AVF."""
        if self.k == 1:
            return self.rule, self.planner
        planner = self.planner.for_start_up(self.step.plan)
        return AVF()._rule(self.system.hamiltonian), planner.with_exact_solves()

    @cached_property
    def starter(self) -> Step:
        """The step that needs only one level."""
        if self.k == 1:
            return self.step
        assert isinstance(self.step, ImplicitStep)
        return step_for(self.manifold, *self.one_level, self.step)

    def with_rho_inf(self, rho_inf: float) -> "Method":
        """The `one_level` scheme with another damping, and with solvers of its own."""
        if rho_inf not in self._variants:
            rule, planner = self.one_level
            # A stiff source in u must be read at the damped state. Otherwise the undamped one
            # serves, and keeps quadratic Casimirs such as a helicity.
            damps_state = depends_on(self.system.forms.source, self.system.u)
            rule = replace(rule, rho_inf=rho_inf, damps_state=damps_state)
            planner = planner.with_exact_solves()
            self._variants[rho_inf] = Method(self.manifold, rule, planner, self.warner)
        return self._variants[rho_inf]

    @property
    def noise_scales(self) -> np.ndarray:
        """For each field, the norm of the terms whose round-off reaches it in a step."""
        return np.maximum(self.step.noise_scales, self.starter.noise_scales)

    @cached_property
    def loads(self) -> Forcing:
        return Forcing(self.system)

    @cached_property
    def hamiltonian(self) -> Invariant:
        """The true energy, as a function of one level."""
        if self.k == 1:
            return self.invariant
        return Invariant(self.manifold, 1, self.system.forms.energy_form)

    def energy(self, state: RunState) -> float:
        """The true energy of the state's u."""
        return self.hamiltonian.at([state.values], state.time)

    def weigh(self, state: RunState) -> None:
        """Give the rule's stabilising term, if it has one, the weights of `state`."""
        for root, weight in zip(
            self.rule.weighing, state.memory.stabilisation or repeat(0), strict=False
        ):
            root.dat.data_wo[0] = weight**0.5

    def value(self, state: RunState) -> float:
        """The invariant of a completed state."""
        if state.start and len(state.levels) < self.k:
            return state.start.invariant
        self.weigh(state)
        time = state.oldest_time
        if state.memory.provisional:
            time = state.memory.provisional.latest(time, (self.k - 1) * state.dt)
        return self.invariant.at(state.levels, time) + state.budget.net + state.memory.offset

    def checked_value(self, state: RunState) -> float:
        """The invariant of a completed state, with a warning if it has drifted."""
        value = self.value(state)
        if self.conservative:
            self._drift.check(state, value)
        return value

    def check_drift(self, state: RunState) -> None:
        """Now and then, warn if an invariant has moved more than round-off explains."""
        if state.start and is_due(state.steps):
            self._drift.check_further(state)
            if self.conservative:
                assert state.start
                value = self.checked_value(state)
                size = abs(value) + state.budget.size
                if abs(value - state.start.invariant) > SUMMATION_NOISE * size:
                    self.step.tighten()

    def with_further(self, state: RunState) -> RunState:
        """`state`, with the values of the further invariants, which no checkpoint holds."""
        further = self.further
        if not (further and state.start) or state.start.further:
            return state
        return state._replace(start=state.start._replace(further=further.begin(state.values)))

    def next_level(self, state: RunState) -> NextLevel:
        """The level after those of a completed state, corrected as the user asked.

        Where H is not convex, damping can add energy. If that outweighs the dissipation, the step
        is taken undamped.
        """
        levels = state.levels
        solved = self._solved(levels, state.oldest_time)
        budget, goal = self._booked(state, solved)
        if self.step.removed < 0 and budget.reported[0] < state.budget.reported[0]:
            undamped = self.with_rho_inf(1.0).next_level(state)
            self.step.accept(undamped.level)
            return undamped
        if self.manifold.trace and goal.energy is not None:
            self._note_target(goal.energy, levels, solved)
        new = None
        # The round-off of a few exact steps adds up to no more than that of H.
        if self.projects and not (self.step.was_exact and state.steps % INTERVAL):
            new = self._projection.restored(levels, solved, goal)
            if new is None and self.step.plan.inexact:
                solved = self.step.to_round_off(levels, state.oldest_time)
                budget, goal = self._booked(state, solved)
                new = self._projection.restored(levels, solved, goal)
        (*_, new), work = self._projection([*levels[1:], solved if new is None else new], goal)
        self.step.accept(new)
        return NextLevel(new, budget.adjusted(np.array([0, work])) if work else budget, self.step)

    def _note_target(self, target: float, levels: Levels, solved: np.ndarray) -> None:
        """Have the trace follow the shifts that even exact solves need."""
        system = self.system
        step = self.step
        if self.rule.composition and not step.was_exact:
            self.manifold.trace.aim_at(
                target, self.manifold.trace.note(np.array([target]), Balanced(), solved)
            )
        elif not self.projects and (system.has_algebraic_values or self.manifold.constraints):
            is_settled = self.k > 1 or not system.algebraic
            if system.boundary_mu.binds_u:
                is_settled = system.boundary_mu.open  # Then `transfer` books the change.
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

    def _booked(self, state: RunState, new: np.ndarray) -> tuple[EnergyBudget, Goal]:
        """The budget after the step just solved, and what its level must meet."""
        assert state.start
        levels = state.levels
        booked = transfer(self.system, self.step, self.invariant, levels, new, state.oldest_time)
        budget = state.budget.moved(booked, self.k, self.step.removed)
        target = state.start.invariant - budget.net - state.memory.offset
        if (
            self.conservative
            and booked is not None
            and abs(target) < roundoff.CANCELLED * budget.size
        ):
            # The little energy that is left would drown in the round-off of the budget.
            target = self.invariant(levels) - booked[0] + booked[1]
        time = state.oldest_time + self.k * self.system.time.step_size
        energy = target if self.conservative else None
        return budget, Goal(levels[-1], time, state.start.further, energy)
