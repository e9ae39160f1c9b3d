"""Acting on what the guard finds: removing a parasitic mode, and starting again."""

from functools import partial

import numpy as np
from firedrake import ConvergenceError

from ...magnitudes import WRONG
from ..method import Method
from ..state.memory import GuardState
from ..state.run_state import Levels, RunState
from .guard import ALTERNATION, Measures, Parasite, inspect
from .restart_energy import restart_energy
from .stabiliser import weights_against
from .start_up import BOOKED_SHARE, StartUp
from .true_energy import check_true_energy, complain, is_fit_for_rollback

# A restart costs about ten steps. Beyond one in this many, a one-level scheme is the faster.
STEPS_PER_RESTART = 25
_MOST_RESTARTS = 3.5  # three in a row may follow one jump in a load; a fourth may not
_PATIENCE = 4  # with a mode's size, where a needless warning would take a harmless restart's place
_CURE = 1.1  # the rise in a stabilising weight that is more than the noise of measuring it


class Restarts:
    """Inspects the steps of a multistep `method`, and restarts it.

    A replay restarts where the recorded run did, and elsewhere only if it must.
    """

    def __init__(self, method: Method) -> None:
        system = method.system
        self._method = method
        self._system = system
        self._trace = method.manifold.trace
        self.start_up = StartUp(method)
        self._is_damped = not system.forms.dissipation.empty()
        self._is_unforced = method.conservative and system.forms.source.empty()

    @property
    def _is_driven(self) -> bool:
        return self._system.boundary_mu.active or not self._is_unforced

    def guarded(self, before: RunState, after: RunState, recent: Levels) -> RunState:
        """`after`, or a fresh start in its place if a parasitic mode has grown."""
        method = self._method
        norms = self._system.norms
        measures = Measures(
            norms,
            partial(self._defects, after),
            lambda: method.noise_scales,
            after.scale,
            self._is_driven,
            self._is_damped,
        )
        binding = before.binding
        guard = before.memory.guard
        patience = 1 if method.rule.restarts and not binding else _PATIENCE
        if binding and binding.restarts:
            guard = guard._replace(due=0)
            patience = 0
        guard, parasite = inspect(guard, recent, method.k, measures, patience)
        after = after.remembering(guard=guard)
        if parasite is None:
            if binding:
                return after.as_rollback_point() if binding.is_rollback_point else after
            # A check that passes means little until the start has lasted.
            passed = (
                guard.checked == guard.age >= STEPS_PER_RESTART and not after.memory.restart_rate
            )
            is_fit = passed and is_fit_for_rollback(method, after)
            return after.as_rollback_point() if is_fit else after
        if binding and binding.restarts:
            parasite = parasite._replace(alternates=binding.alternates)
            return self._cleaned(before, after, recent, parasite, binding.stabilisation)
        is_soaring = after.scale.is_soaring(norms(recent[0]), norms(recent[-1]))
        if is_soaring and method.loads.are_rising(after.time, after.dt):
            # No dt resolves fields that a load pulls out of nothing, and none needs to.
            return after.remembering(guard=GuardState(lifetime=guard.lifetime))
        if method.rule.restarts:
            return self._cleaned(before, after, recent, parasite, None)
        method.warner.once(
            "parasitic",
            f"A parasitic mode of the multistep scheme is growing (t = {after.time:.6g}). It can "
            "destroy the solution while the invariant stays exact. Use restart=True, another "
            "theta, or Furihata().",
        )
        return after

    def _cleaned(
        self,
        before: RunState,
        after: RunState,
        recent: Levels,
        parasite: Parasite,
        weights: tuple[float, ...] | None,
    ) -> RunState:
        """A restart without the `parasite`, with these stabilising `weights` or suitable ones."""
        method = self._method
        memory = after.memory
        # A jump in the forcing leaves a mode as large as the young solution, but only once.
        if parasite.relative_size > WRONG and (not self._is_driven or memory.restart_rate > 1):
            raise ConvergenceError("a parasitic mode has outgrown the solution")
        # Each defect is a difference of neighbouring parasitic parts, and the k parts sum to 0.
        unwanted = self._trace.combined(
            [j / method.k for j in range(1, method.k)], *parasite.defects
        )
        if weights is None:
            weights = weights_against(method, after, unwanted) if method.rule.weighing else ()
        # A restart that comes with a cure is not held against the scheme.
        cured = weights and (np.array(weights) > _CURE * np.array(memory.stabilisation or 0)).any()
        restart_rate = memory.restart_rate + (not cured)
        if restart_rate > _MOST_RESTARTS:
            cause = f"it needs a restart more often than every {STEPS_PER_RESTART} steps"
            complain(
                method,
                "restarts",
                cause,
                f"The multistep scheme does not suit this problem at this dt: by t = "
                f"{after.time:.6g} {cause}, which costs time and accuracy. Use Furihata().",
            )
        if parasite.alternates:
            unwanted = self._alternation(recent[-3:], after)
        fresh = after.from_level(self._trace.combined([1, -1], after.values, unwanted)).remembering(
            guard=memory.guard.after_restart(memory.guard.age),
            past=(),
            restarts=memory.restarts + 1,
            restart_rate=min(restart_rate, _MOST_RESTARTS),
            stabilisation=weights,
            alternated=parasite.alternates,
        )
        return self.restarted(fresh, before, after, keep_first=False)

    def _defects(self, state: RunState) -> list[np.ndarray]:
        """How far each level is from an AVF step off the one before."""
        method = self._method
        found = []
        with self._system.work.uncounted():  # These steps only measure.
            for j, (old, new) in enumerate(zip(state.levels, state.levels[1:], strict=False)):
                guess = (new - old)[None] * self._system.boundary.free, method.step.stages()[1]
                stepped = method.starter([old], state.oldest_time + j * state.dt, guess)
                found.append(self._trace.combined([1, -1], new, stepped))
        return found

    def _alternation(self, latest: Levels, state: RunState) -> np.ndarray:
        """What has period 2 in the last of three levels, found by looking two steps ahead."""
        path = list(latest)
        for ahead in (-1, 0):
            time = state.horizon.latest(state.time + ahead * state.dt, 2 * state.dt)
            path.append(self._method.step(path[-2:], time))
        free = self._system.boundary.free
        part = self._trace.combined([weight * free for weight in ALTERNATION], *path)
        # Loose solves leave their error in integrals such as ∫u.
        return self._trace.corrected(
            self._system.properties.linear_invariants.removed_from(part), part
        )

    def restarted(
        self,
        fresh: RunState,
        before: RunState,
        replaced: RunState,
        keep_first: bool,
        share: float = BOOKED_SHARE,
    ) -> RunState:
        """A state of one level, completed so that it has the invariant of `before`.

        Its level and its energy budget come from the u of the state that it has `replaced`.
        """
        method = self._method
        value = method.value(before) if method.conservative else None
        is_whole = len(replaced.levels) == method.k
        aim = None
        if self._trace and method.conservative and is_whole:
            aim = restart_energy(method, self.start_up, replaced, keep_first)
        method.weigh(fresh)
        fresh = fresh.remembering(provisional=None)
        fresh, kept = self.start_up.restarted(fresh, before, value, keep_first, aim, share)
        if is_whole and not method.conservative:
            # The jump in Hp must not count as the work of the loads.
            assert fresh.start
            self._system.time.set_clock(fresh.time)
            old, new = (method.invariant(x.levels) + x.budget.net for x in (replaced, fresh))
            start = fresh.start._replace(invariant=fresh.start.invariant + new - old)
            fresh = fresh._replace(start=start)
            check_true_energy(method, fresh)
        if not kept:
            complain(
                method,
                "drift",
                "its invariant could not be kept through a restart",
                f"The invariant could not be kept through a restart at t = {fresh.time:.6g}. Lower "
                "dt, or use Furihata(), which needs no restarts.",
            )
        return fresh
