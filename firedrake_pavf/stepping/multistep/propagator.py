"""Steps of a multistep scheme: when to restart, and when to give up."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from firedrake import Constant, ConvergenceError, Function
from firedrake.petsc import PETSc

from ...errors import Warner
from ...schemes import AVF
from ...schemes.rule import StepRule
from ...solvers.options import SolverOptions
from ...solvers.outcome import OptionsError
from ..clocked_system import ClockedSystem
from ..drift import is_due
from ..error.estimator import ErrorEstimator
from ..ledger import Ledger
from ..one_level import OneLevelPropagator
from ..propagator import Propagator
from ..single_stage import SingleStageSolver
from ..state import Levels, RunState, Start
from ..step_solver import StepSolver, TakenStep
from .fallback import Fallback
from .guard import STENCIL, Gauges, GuardState, Parasite, alternating_part, inspect
from .memory import Memory, Sound
from .stabiliser import Stabiliser, needs_stabiliser
from .start_up import StartUp

GUARD = PETSc.Log.Event("PAVFGuard")
_LOST = 0.1  # a parasitic part of this relative size cannot be removed
_ENERGY_ERROR = 0.1
_STEPS_OF_DOUBT = 4  # where all the energy has come in the last step, Hp holds a quarter of it
# A restart costs about ten steps. Beyond one in this many, a one-level scheme is the faster.
_STEPS_PER_RESTART = 25
_TOLERATED_STRAIN = 3.5
_SOUND_AGE = 16  # steps after a start, before a check that passes means much
_SOUND_ENERGY_ERROR = 0.01
_LONGEST_RETAKE = 1000  # steps, after which any level that the guard passes counts as sound


class _Unreliable(ConvergenceError):
    """The scheme could go on, but should not."""


class MultistepPropagator(Propagator):
    """A k-level scheme, started by AVF steps and watched by the guard."""

    def __init__(
        self, system: ClockedSystem, rule: StepRule, options: SolverOptions, warner: Warner
    ) -> None:
        stabiliser = Stabiliser(system, rule.levels) if needs_stabiliser(system, rule) else None
        super().__init__(system, stabiliser.added_to(rule) if stabiliser else rule, options, warner)
        self._stabiliser = stabiliser
        self._driven = system.walls.active or not (self.conservative and system.source.empty())

    def inputs(self) -> list[Constant | Function]:
        ours = self._stabiliser.roots if self._stabiliser else []
        return [item for item in super().inputs() if not any(item is root for root in ours)]

    def _stabilise(self, state: RunState) -> None:
        if self._stabiliser:
            self._stabiliser.use(state.memory.stabilisation)

    def started(self, levels: Levels, time: float, dt: float, before: RunState | None) -> RunState:
        old = before.memory if before else Memory()
        ledger = before.ledger.from_level(before.cursor) if before else Ledger()
        memory = Memory(sound=Sound(levels[0], 0, ledger.total(0).tolist()), restarts=old.restarts)
        # What the run has shown about the scheme outlasts a change, but not levels set by hand.
        if len(levels) == 1:
            memory = memory._replace(
                strain=old.strain, fallen_back=old.fallen_back, stabilisation=old.stabilisation
            )
        return RunState(levels, time, dt, memory=memory, ledger=ledger)

    def completed(self, state: RunState) -> RunState:
        return self._either(self._completed, lambda s: self._fallback.completed(s), state)

    def advanced(self, state: RunState) -> RunState:
        return self._either(self._advanced, lambda s: self._fallback.advanced(s), state)

    def shortened(self, state: RunState, *lengths: float) -> RunState:
        own = partial(self._shortened, lengths=lengths)
        return self._either(own, lambda s: self._fallback.shortened(s, *lengths), state)

    def levels(self, state: RunState) -> Levels:
        return self._fallback.levels(state) if state.memory.fallen_back else state.levels

    def solver(self, state: RunState | None) -> StepSolver:
        return self._fallback.solver if state and state.memory.fallen_back else self._step

    def value(self, state: RunState) -> float:
        if state.memory.fallen_back:
            return self.energy(state.values, state.time) + state.memory.offset + state.ledger.net
        self._stabilise(state)
        return super().value(state)

    def refresh(self) -> None:
        super().refresh()
        for name in ("_starter", "_fallback"):
            if name in vars(self):
                vars(self)[name].refresh()

    def follow_step_size(self) -> None:
        super().follow_step_size()
        for name in ("_starter", "_fallback"):
            if name in vars(self):
                vars(self)[name].follow_step_size()

    def taken(self, before: RunState, after: RunState, length: float) -> TakenStep:
        # After a fallback, u has jumped to the result of other steps than those that were seen.
        start = (
            after.memory.past[-1]
            if after.memory.fallen_back and after.memory.past
            else before.values
        )
        return TakenStep(start, after.values, before.time, length, (after.values - start)[None])

    def estimator(self, state: RunState) -> ErrorEstimator:
        return (
            self._fallback.estimator(state)
            if state.memory.fallen_back
            else super().estimator(state)
        )

    def companion(self) -> OneLevelPropagator:
        avf, options = AVF()._rule(self.system.hamiltonian), self._options.for_startup()
        # Its solves are those of start-up, so that a step that it has located can be taken again.
        options = replace(options, restore_invariant=False)
        return OneLevelPropagator(self.system, avf, options, self._warner)

    def _new_estimator(self) -> ErrorEstimator:
        avf, options = AVF()._rule(self.system.hamiltonian), self._options.for_startup()
        return ErrorEstimator(self.system, avf, options, self._step, foreign=True)

    @cached_property
    def _starter(self) -> SingleStageSolver:
        avf = AVF()._rule(self.system.hamiltonian)
        options = replace(self._options.for_startup(), restore_invariant=False)
        return SingleStageSolver(self.system, avf, options, lender=self._step)

    @cached_property
    def _start_up(self) -> StartUp:
        return StartUp(self.system, self.invariant, self._balance, self._starter)

    @cached_property
    def _fallback(self) -> Fallback:
        return Fallback(self.system, self.k, self._options, self._warner)

    def _either(
        self,
        own: Callable[[RunState], RunState],
        other: Callable[[RunState], RunState],
        state: RunState,
    ) -> RunState:
        """The result of the scheme itself, or else that of the fallback."""
        if state.memory.fallen_back:
            return other(state)
        self._stabilise(state)
        try:
            return own(state)
        except ConvergenceError as error:
            # Options must not change the answer, so their failure is no reason for another scheme.
            if isinstance(error, OptionsError) and not state.memory.strain:
                raise
            if not self._rule.falls_back:
                raise ConvergenceError(f"{error}; {self._rule.one_level_advice}") from error
            cause = str(error)
        assert state.memory.sound
        retaken = state.steps - state.memory.sound.steps
        try:
            value = self.value(state) if state.start else None
            new = other(self._fallback.taken_over(state, value))
        except ConvergenceError as error:
            message = f"{cause}, and Furihata() could not take over: {error}"
            raise type(error)(message) from error
        self._warner.once(
            "fallback",
            f"PAVF gave up at t = {state.time:.6g}, because {cause}. The run goes on with "
            f"Furihata() from its last sound state, at t = {state.time - retaken * state.dt:.6g}; "
            "what was recorded since then is less accurate. Write Furihata() in place of PAVF() "
            "to use it from the start, or PAVF(fallback=False) to forbid the change.",
        )
        return new

    def _complain(self, topic: str, cause: str, warning: str) -> None:
        """Give up if there is a fallback, and otherwise warn."""
        if self._rule.falls_back:
            raise _Unreliable(cause)
        self._warner.once(topic, warning)

    def _completed(self, state: RunState) -> RunState:
        if state.start:
            return self._with_further(state)
        state = self._start_up.extended(state, self.k)
        state = state._replace(ledger=state.ledger.opened())
        energy = self.energy(state.levels[0], state.oldest_time) + state.ledger.net_at(0)
        return self._with_further(state._replace(start=Start(self.value(state), energy)))

    def _advanced(self, state: RunState) -> RunState:
        if state.cursor + 1 < self.k:
            new = self._with_further(self._start_up.extended(state, state.cursor + 2))
            time, steps = state.time + state.dt, state.steps + 1
            return new._replace(cursor=state.cursor + 1, time=time, steps=steps)
        new = self._stepped(self._completed(state))
        if self.conservative and is_due(new) and self._energy_is_off(new, _ENERGY_ERROR):
            assert new.start
            energy = self.energy(new.levels[-1], new.time) + new.ledger.net_at(self.k - 1)
            change = f"true energy has gone from {new.start.energy:.4g} to {energy:.4g}"
            self._complain(
                "energy",
                f"the {change}",
                f"The {change} by t = {new.time:.6g}, so the solution is wrong whatever the "
                "invariant says. A parasitic mode has grown, or dt is too large. Lower dt, raise "
                "theta, or use Furihata().",
            )
        return new

    def _energy_is_off(self, state: RunState, tolerance: float) -> bool:
        """The guard cannot see an unstable mode that is also stiff, but the true energy does."""
        assert state.start
        energy = self.energy(state.levels[-1], state.time)
        error = energy + state.ledger.net_at(self.k - 1) - state.start.energy
        # The ledger places the work of a source only to within a few steps.
        recent = abs(state.ledger.total(self.k - 1) - state.ledger.total(0))[1]
        error = max(abs(error) - _STEPS_OF_DOUBT * recent, 0)
        size = abs(energy) + state.ledger.size
        return self.invariant.is_alarming(error, tolerance, size, state.levels[-1], state.scale)

    def _shortened(self, state: RunState, lengths: Sequence[float]) -> RunState:
        state = self._completed(state)
        self._starter.borrow(state.values, state.time)  # before dt changes
        new, time, ledger = state.values, state.time, state.ledger.from_level(state.cursor)
        for length in lengths:
            with self.system.step_of(length, self._starter.follow_step_size):
                new, time = self._starter([new], time), time + length
                ledger = ledger.extended(self._balance.transfer(self._starter, new)).from_level(1)
        steps, guard = state.steps + 1, state.memory.guard
        fresh = state._replace(levels=[new], time=time, cursor=0, steps=steps, ledger=ledger)
        guard = guard.after_restart(guard.lifetime)
        fresh = fresh.remembering(guard=guard, past=(), sound=_sound(fresh))
        return self._restarted(fresh, state, keep_first=True)

    def _stepped(self, state: RunState) -> RunState:
        (new, ledger), memory = self._next_level(state), state.memory
        recent = [*memory.past, *state.levels, new]
        strain = max(0, memory.strain - 1 / _STEPS_PER_RESTART)
        memory = memory._replace(past=recent[1 - STENCIL : -self.k], strain=strain)
        after = state._replace(
            levels=recent[-self.k :],
            time=state.time + state.dt,
            steps=state.steps + 1,
            memory=memory,
            ledger=ledger,
        )
        if self._warner.has_given("parasitic"):
            return after
        with GUARD:
            return self._guarded(state, after, recent)

    def _guarded(self, before: RunState, after: RunState, recent: Levels) -> RunState:
        """`after`, or a fresh start in its place if a parasitic mode has grown."""
        defects = partial(self._defects, after)
        gauges = Gauges(
            self.system.norms,
            defects,
            self.noise_scales,
            after.scale,
            self._driven,
            not self.system.dissipation.empty(),
        )
        restart = self._rule.restarts
        # A needless restart does no harm, but a needless warning does.
        guard, parasite = inspect(before.memory.guard, recent, self.k, gauges, 1 if restart else 4)
        after = after.remembering(guard=guard)
        if parasite is None:
            passed = guard.checked == guard.age >= _SOUND_AGE and not after.memory.strain
            return self._marked_sound(after) if passed else after
        if self._is_drawn_out(after, recent):
            return after.remembering(guard=GuardState(lifetime=guard.lifetime))
        if restart:
            return self._cleaned(before, after, recent, parasite)
        self._warner.once(
            "parasitic",
            f"A parasitic mode of the multistep scheme is growing (t = {after.time:.6g}). It can "
            "destroy the solution while the invariant stays exact. Use restart=True, another "
            "theta, or Furihata().",
        )
        return after

    def _is_drawn_out(self, state: RunState, recent: Levels) -> bool:
        older, newer = map(self.system.norms, (recent[0], recent[-1]))
        return self.is_drawn_out(state, older, newer)

    def _marked_sound(self, state: RunState) -> RunState:
        assert state.memory.sound
        overdue = state.steps - state.memory.sound.steps > _LONGEST_RETAKE
        if self.conservative and not overdue and self._energy_is_off(state, _SOUND_ENERGY_ERROR):
            return state
        return state.remembering(sound=_sound(state))

    def _cleaned(
        self, before: RunState, after: RunState, recent: Levels, parasite: Parasite
    ) -> RunState:
        memory = after.memory
        # A jump in the forcing leaves a mode as large as the young solution, but only once.
        if parasite.relative_size > _LOST and (not self._driven or memory.strain > 1):
            raise ConvergenceError("a parasitic mode has outgrown the solution")
        weights = memory.stabilisation
        if self._stabiliser:
            weights = self._stabiliser.against(parasite.values, recent[-1], self.invariant)
        # A restart that comes with a cure is not held against the scheme.
        cured = weights and (np.array(weights) > 1.1 * np.array(memory.stabilisation or 0)).any()
        strain = memory.strain + (not cured)
        if strain > _TOLERATED_STRAIN:
            cause = f"it needs a restart more often than every {_STEPS_PER_RESTART} steps"
            self._complain(
                "restarts",
                cause,
                f"The multistep scheme does not suit this problem at this dt: by t = "
                f"{after.time:.6g} {cause}, which costs time and accuracy. Use Furihata().",
            )
        unwanted = parasite.values
        if parasite.alternates:
            unwanted = self._alternation(recent[-3:], after.time)
        ledger = after.ledger.from_level(self.k - 1)
        fresh = after._replace(levels=[recent[-1] - unwanted], cursor=0, ledger=ledger)
        fresh = fresh.remembering(
            guard=memory.guard.after_restart(memory.guard.age),
            past=(),
            restarts=memory.restarts + 1,
            strain=min(strain, _TOLERATED_STRAIN),
            stabilisation=weights,
        )
        return self._restarted(fresh, before, keep_first=False)

    def _ascent(self, change: np.ndarray) -> np.ndarray:
        solved = self._step if self._step.mu is not None else self._starter
        return solved.ascent(change)

    def noise_scales(self) -> np.ndarray:
        return np.maximum(self._step.noise_scales, self._starter.noise_scales)

    def _defects(self, state: RunState) -> list[np.ndarray]:
        """How far each level is from an AVF step off the one before."""
        found = []
        with self.system.work.uncounted():  # These steps only measure.
            for j, (old, new) in enumerate(zip(state.levels, state.levels[1:], strict=False)):
                guess = ((new - old)[None] * self.system.boundary.free, self._step.stages()[1])
                found.append(new - self._starter([old], state.oldest_time + j * state.dt, guess))
        return found

    def _alternation(self, latest: Levels, now: float) -> np.ndarray:
        """What has period 2 in the last of three levels, found by looking two steps ahead."""
        path = list(latest)
        for ahead in (-1, 0):
            path.append(self._step(path[-2:], now + ahead * self.system.step_size))
        part = alternating_part(path)
        # Loose solves leave their error in integrals such as ∫u.
        return self.system.linear_invariants.removed_from(part * self.system.boundary.free)

    def _restarted(self, fresh: RunState, before: RunState, keep_first: bool) -> RunState:
        """A state of one level, completed so that it has the invariant of `before`."""
        value = self.value(before) if self.conservative else None
        self._stabilise(fresh)
        fresh, kept = self._start_up.restarted(fresh, before, value, keep_first)
        if not kept:
            self._complain(
                "drift",
                "its invariant could not be kept through a restart",
                f"The invariant could not be kept through a restart at t = {fresh.time:.6g}. Lower "
                "dt, or use Furihata(), which needs no restarts.",
            )
        return fresh


def _sound(state: RunState) -> Sound:
    return Sound(state.values, state.steps, state.ledger.total(state.cursor).tolist())
