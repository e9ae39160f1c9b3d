"""Acting on what the guard finds: removing a parasitic mode, and starting again."""

from functools import partial

import numpy as np
from firedrake import ConvergenceError

from ..integrator import Integrator
from ..state.memory import GuardState
from ..state.run_state import Levels, RunState
from ..state.trace import Combined
from .guard import (
    ALTERNATION,
    Measures,
    Parasite,
    alternating_part,
    defect_weights,
    inspect,
)
from .restart_energy import restart_energy
from .stabiliser import Stabiliser
from .start_up import StartUp
from .true_energy import (
    check_true_energy,
    complain,
    rollback_point,
    with_jump_discounted,
    with_rollback_point,
)

_LOST = 0.1  # a parasitic part of this relative size cannot be removed
# A restart costs about ten steps. Beyond one in this many, a one-level scheme is the faster.
STEPS_PER_RESTART = 25
_TOLERATED_RESTART_RATE = (
    3.5  # three restarts in a row may follow one jump in a load; a fourth may not
)
_ROLLBACK_AGE = 16  # steps after a start, before a check that passes means much
_PATIENCE = 4  # with a mode's size, where a needless warning would take a harmless restart's place
_CURE = 1.1  # the rise in a stabilising weight that is more than the noise of measuring it


class Restarts:
    """Watches one step of a `scheme`. All that it remembers is in the state."""

    def __init__(
        self, scheme: Integrator, start_up: StartUp, stabiliser: Stabiliser | None
    ) -> None:
        system = scheme.system
        self._manifold = scheme.manifold
        self._start_up = start_up
        self._stabiliser = stabiliser
        self._is_driven = system.boundary_mu.active or not (
            scheme.conservative and system.source.empty()
        )
        self.has_removed_alternation = False
        self._scheme = scheme
        self._system = scheme.system
        self._k = scheme.k
        self._found: list[np.ndarray] = []  # the defects

    def guarded(self, before: RunState, after: RunState, recent: Levels) -> RunState:
        """`after`, or a fresh start in its place if a parasitic mode has grown."""
        defects = partial(self._defects, after)
        measures = Measures(
            self._system.norms,
            defects,
            self._scheme.noise_scales,
            after.scale,
            self._is_driven,
            not self._system.dissipation.empty(),
        )
        restart = self._scheme.rule.restarts
        verdict = self._scheme.binding
        guard = before.memory.guard
        patience = 1 if restart and not verdict else _PATIENCE
        if is_bound_to := bool(verdict and verdict.restarts):
            guard = guard._replace(due=0)
            patience = 0
        guard, parasite = inspect(guard, recent, self._k, measures, patience)
        after = after.remembering(guard=guard)
        if parasite is None and verdict:
            return (
                after.remembering(rollback_point=rollback_point(after))
                if verdict.is_rollback_point
                else after
            )
        if parasite is None:
            passed = guard.checked == guard.age >= _ROLLBACK_AGE and not after.memory.restart_rate
            return with_rollback_point(self._scheme, after) if passed else after
        if verdict and is_bound_to:
            parasite = parasite._replace(alternates=verdict.alternates)
        elif self._is_drawn_out(after, recent):
            return after.remembering(guard=GuardState(lifetime=guard.lifetime))
        if restart:
            return self._cleaned(before, after, recent, parasite)
        self._scheme.warner.once(
            "parasitic",
            f"A parasitic mode of the multistep scheme is growing (t = {after.time:.6g}). It can "
            "destroy the solution while the invariant stays exact. Use restart=True, another "
            "theta, or Furihata().",
        )
        return after

    def _is_drawn_out(self, state: RunState, recent: Levels) -> bool:
        older, newer = map(self._system.norms, (recent[0], recent[-1]))
        return self._scheme.is_drawn_out(state, older, newer)

    def _cleaned(
        self, before: RunState, after: RunState, recent: Levels, parasite: Parasite
    ) -> RunState:
        memory = after.memory
        # A jump in the forcing leaves a mode as large as the young solution, but only once.
        if parasite.relative_size > _LOST and (not self._is_driven or memory.restart_rate > 1):
            raise ConvergenceError("a parasitic mode has outgrown the solution")
        weights = memory.stabilisation
        verdict = self._scheme.binding
        if verdict and verdict.restarts:
            weights = verdict.stabilisation
        elif self._stabiliser:
            weights = self._stabiliser.against(parasite.values, recent[-1], self._scheme.invariant)
        # A restart that comes with a cure is not held against the scheme.
        cured = weights and (np.array(weights) > _CURE * np.array(memory.stabilisation or 0)).any()
        restart_rate = memory.restart_rate + (not cured)
        if restart_rate > _TOLERATED_RESTART_RATE:
            cause = f"it needs a restart more often than every {STEPS_PER_RESTART} steps"
            complain(
                self._scheme,
                "restarts",
                cause,
                f"The multistep scheme does not suit this problem at this dt: by t = "
                f"{after.time:.6g} {cause}, which costs time and accuracy. Use Furihata().",
            )
        unwanted = self._manifold.trace.note(
            parasite.values, Combined(defect_weights(self._k)), *self._found
        )
        self.has_removed_alternation = parasite.alternates
        if parasite.alternates:
            unwanted = self._alternation(recent[-3:], after)
        cleaned = self._manifold.trace.combined([1, -1], recent[-1], unwanted)
        budget = after.budget.from_level(self._k - 1)
        fresh = after._replace(levels=[cleaned], cursor=0, budget=budget)
        fresh = fresh.remembering(
            guard=memory.guard.after_restart(memory.guard.age),
            past=(),
            restarts=memory.restarts + 1,
            restart_rate=min(restart_rate, _TOLERATED_RESTART_RATE),
            stabilisation=weights,
        )
        return self.restarted(fresh, before, after, keep_first=False)

    def _defects(self, state: RunState) -> list[np.ndarray]:
        """How far each level is from an AVF step off the one before."""
        self._found = found = []
        with self._system.work.uncounted():  # These steps only measure.
            for j, (old, new) in enumerate(zip(state.levels, state.levels[1:], strict=False)):
                guess = (
                    (new - old)[None] * self._system.boundary.free,
                    self._scheme.step.stages()[1],
                )
                stepped = self._start_up.starter([old], state.oldest_time + j * state.dt, guess)
                found.append(self._manifold.trace.combined([1, -1], new, stepped))
        return found

    def _alternation(self, latest: Levels, state: RunState) -> np.ndarray:
        """What has period 2 in the last of three levels, found by looking two steps ahead."""
        path = list(latest)
        for ahead in (-1, 0):
            time = state.horizon.latest(state.time + ahead * state.dt, 2 * state.dt)
            path.append(self._scheme.step(path[-2:], time))
        free = self._system.boundary.free
        part = self._manifold.trace.note(alternating_part(path), Combined(ALTERNATION), *path)
        part = self._manifold.trace.combined([free], part)
        # Loose solves leave their error in integrals such as ∫u.
        return self._manifold.trace.corrected(
            self._system.linear_invariants.removed_from(part), part
        )

    def restarted(
        self, fresh: RunState, before: RunState, replaced: RunState, keep_first: bool
    ) -> RunState:
        """A state of one level, completed so that it has the invariant of `before`.

        Its level and its energy budget come from the u of the state that it has `replaced`.
        """
        scheme = self._scheme
        value = scheme.value(before) if scheme.conservative else None
        aim = None
        if self._manifold.trace and value is not None and len(replaced.levels) == self._k:
            self._stabilise(replaced)
            aim = restart_energy(scheme, self._start_up, replaced, keep_first)
        self._stabilise(fresh)
        fresh = fresh.remembering(provisional=None)
        fresh, kept = self._start_up.restarted(fresh, before, value, keep_first, aim)
        if value is None and len(replaced.levels) == self._k:
            fresh = with_jump_discounted(scheme, fresh, replaced)
            check_true_energy(scheme, fresh)
        if not kept:
            complain(
                self._scheme,
                "drift",
                "its invariant could not be kept through a restart",
                f"The invariant could not be kept through a restart at t = {fresh.time:.6g}. Lower "
                "dt, or use Furihata(), which needs no restarts.",
            )
        return fresh

    def _stabilise(self, state: RunState) -> None:
        if self._stabiliser:
            self._stabiliser.use(state.memory.stabilisation)
