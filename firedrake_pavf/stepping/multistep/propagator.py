"""Start-up, restarts, and knowing when to give up."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ...schemes import AVF
from ...solvers.outcome import OptionsError
from ..propagator import Propagator
from ..single_stage import SingleStageSolver
from ..state import Levels, RunState, Start
from ..step_solver import StepSolver
from .fallback import Fallback
from .guard import STENCIL, Gauges, Parasite, alternating_part, inspect
from .memory import Memory, Sound

STARTUP, GUARD = PETSc.Log.Event("PAVFStartUp"), PETSc.Log.Event("PAVFGuard")
_LOST = 0.1  # a parasitic part of this relative size cannot be removed
_ENERGY_ERROR = 0.1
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

    def started(self, levels: Levels, time: float, dt: float, before: RunState | None) -> RunState:
        old = before.memory if before else Memory()
        memory = Memory(sound=Sound(levels[0], 0), restarts=old.restarts)
        # What the run has shown about the scheme outlasts a change, but not levels set by hand.
        if len(levels) == 1:
            memory = memory._replace(strain=old.strain, fallen_back=old.fallen_back)
        return RunState(levels, time, dt, memory=memory)

    def completed(self, state: RunState) -> RunState:
        return self._either(self._completed, lambda s: self._fallback.completed(s), state)

    def advanced(self, state: RunState) -> RunState:
        return self._either(self._advanced, lambda s: self._fallback.advanced(s), state)

    def shortened(self, state: RunState, length: float) -> RunState:
        own = partial(self._shortened, length=length)
        return self._either(own, lambda s: self._fallback.shortened(s, length), state)

    def levels(self, state: RunState) -> Levels:
        return self._fallback.levels(state) if state.memory.fallen_back else state.levels

    def solver(self, state: RunState | None) -> StepSolver:
        return self._fallback.solver if state and state.memory.fallen_back else self._step

    def value(self, state: RunState) -> float:
        if state.memory.fallen_back:
            return self.energy(state.values, state.time) + state.memory.offset
        return super().value(state)

    def refresh(self) -> None:
        super().refresh()
        for name in ("_starter", "_fallback"):
            if name in vars(self):
                vars(self)[name].refresh()

    @cached_property
    def _starter(self) -> SingleStageSolver:
        avf = AVF()._rule(self.system.hamiltonian)
        assert isinstance(self._step, SingleStageSolver)
        options = replace(self._options.for_startup(), restore_invariant=False)
        return SingleStageSolver(self.system, avf, options, lender=self._step)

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
            value = super().value(state) if state.start else None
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

    def _extended(self, levels: Levels, time: float, count: int) -> list[np.ndarray]:
        """`levels`, the oldest of which is at `time`, continued until there are `count`."""
        levels = list(levels)
        while len(levels) < count:
            with STARTUP:
                newest = time + (len(levels) - 1) * self.system.step_size
                new = self._starter(levels[-1:], newest)
                if self._further:
                    held = self._further.values(levels[0]).tolist()
                    new = self._further.held([new], levels[-1], held, None)
                levels.append(new)
        return levels

    def _completed(self, state: RunState) -> RunState:
        if state.start:
            return self._with_further(state)
        state = state._replace(levels=self._extended(state.levels, state.oldest_time, self.k))
        energy = self.energy(state.levels[0], state.oldest_time)
        return self._with_further(state._replace(start=Start(self.value(state), energy)))

    def _advanced(self, state: RunState) -> RunState:
        if state.cursor + 1 < self.k:
            levels = self._extended(state.levels, state.oldest_time, state.cursor + 2)
            new = self._with_further(state)._replace(levels=levels, cursor=state.cursor + 1)
            return new._replace(time=state.time + state.dt, steps=state.steps + 1)
        new = self._stepped(self._completed(state))
        if self.conservative and self._is_due(new) and self._energy_is_off(new, _ENERGY_ERROR):
            assert new.start
            energy = self.energy(new.levels[-1], new.time)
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
        error = energy - state.start.energy
        return self.invariant.exceeds(error, tolerance, energy, state.levels[-1])

    def _shortened(self, state: RunState, length: float) -> RunState:
        state = self._completed(state)
        self._starter.borrow(state.values, state.time)  # before dt changes
        with self.system.step_of(length, self._starter.refresh):
            new = self._starter([state.values], state.time)
        time, guard = state.time + length, state.memory.guard
        levels = self._restarted(new, time, state, keep_first=True)
        after = state._replace(levels=levels, time=time, cursor=0, steps=state.steps + 1)
        return after.remembering(
            guard=guard.after_restart(guard.lifetime), past=(), sound=Sound(new, after.steps)
        )

    def _stepped(self, state: RunState) -> RunState:
        new, memory = self._next_level(state), state.memory
        recent = [*memory.past, *state.levels, new]
        strain = max(0, memory.strain - 1 / _STEPS_PER_RESTART)
        memory = memory._replace(past=recent[1 - STENCIL : -self.k], strain=strain)
        after = state._replace(
            levels=recent[-self.k :],
            time=state.time + state.dt,
            steps=state.steps + 1,
            memory=memory,
        )
        if self._warner.has_given("parasitic"):
            return after
        with GUARD:
            return self._guarded(state, after, recent)

    def _guarded(self, before: RunState, after: RunState, recent: Levels) -> RunState:
        """`after`, or a fresh start in its place if a parasitic mode has grown."""
        defects = partial(self._defects, after)
        gauges = Gauges(self.system.norms, defects, self._noise_scales, not self.conservative)
        restart = self._rule.restarts
        # A needless restart does no harm, but a needless warning does.
        guard, parasite = inspect(before.memory.guard, recent, self.k, gauges, 1 if restart else 4)
        after = after.remembering(guard=guard)
        if parasite is None:
            passed = guard.checked == guard.age >= _SOUND_AGE and not after.memory.strain
            return self._marked_sound(after) if passed else after
        if restart:
            return self._cleaned(before, after, recent, parasite)
        self._warner.once(
            "parasitic",
            f"A parasitic mode of the multistep scheme is growing (t = {after.time:.6g}). It can "
            "destroy the solution while the invariant stays exact. Use restart=True, another "
            "theta, or Furihata().",
        )
        return after

    def _marked_sound(self, state: RunState) -> RunState:
        assert state.memory.sound
        overdue = state.steps - state.memory.sound.steps > _LONGEST_RETAKE
        if self.conservative and not overdue and self._energy_is_off(state, _SOUND_ENERGY_ERROR):
            return state
        return state.remembering(sound=Sound(state.values, state.steps))

    def _cleaned(
        self, before: RunState, after: RunState, recent: Levels, parasite: Parasite
    ) -> RunState:
        memory = after.memory
        # A jump in the forcing leaves a mode as large as the young solution, but only once.
        if parasite.relative_size > _LOST and (self.conservative or memory.strain > 1):
            raise ConvergenceError("a parasitic mode has outgrown the solution")
        if memory.strain + 1 > _TOLERATED_STRAIN:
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
        levels = self._restarted(recent[-1] - unwanted, after.time, before, keep_first=False)
        return after._replace(levels=levels, cursor=0).remembering(
            guard=memory.guard.after_restart(memory.guard.age),
            past=(),
            restarts=memory.restarts + 1,
            strain=min(memory.strain + 1, _TOLERATED_STRAIN),
        )

    def _ascent(self, change: np.ndarray) -> np.ndarray:
        solved = self._step if self._step.mu is not None else self._starter
        return solved.ascent(change)

    def _noise_scales(self) -> np.ndarray:
        return np.maximum(self._step.noise_scales, self._starter.noise_scales)

    def _defects(self, state: RunState) -> list[np.ndarray]:
        """How far each level is from an AVF step off the one before."""
        found = []
        with self.system.work.uncounted():  # These steps only measure.
            for j, (old, new) in enumerate(zip(state.levels, state.levels[1:], strict=False)):
                guess = ((new - old) * self.system.boundary.free, self._step.mu)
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

    def _restarted(
        self, values: np.ndarray, time: float, before: RunState, keep_first: bool
    ) -> list[np.ndarray]:
        """k fresh levels from `values`, with the invariant of `before`."""
        assert before.start
        if self._further:
            values = self._further.held([values], before.values, before.start.further, None)
        if not self.conservative:
            return self._extended([values], time, self.k)
        if self._further:
            levels = self._extended([values], time, self.k)
            return [*levels[:-1], self._held(levels, levels[-2], before.start)]
        target, first = self.value(before), int(keep_first)
        path = self._extended([values], time, max(self.k, 3))
        levels = path[: self.k]
        # A difference of levels keeps the boundary values and every linear invariant. Along the
        # second difference, H changes at the rate −d²H(δ, δ), which is seldom near zero.
        curvature = path[2] - 2 * path[1] + path[0]
        reach = self.system.norms(curvature)
        shifted = self.invariant.restored(levels, first, curvature, target, reach)
        if shifted is None:
            change = path[1] - path[0]
            reach = np.maximum(4 * reach, self.system.norms(change) / 16)
            shifted = self.invariant.restored(
                levels, first, self._starter.ascent(change), target, reach
            )
        if shifted is None:
            self._complain(
                "drift",
                "its invariant could not be kept through a restart",
                f"The invariant could not be kept through a restart at t = {time:.6g}. Lower dt, "
                "or use Furihata(), which needs no restarts.",
            )
        return shifted or levels
