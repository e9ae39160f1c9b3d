"""The state of a run, kept consistent with whatever the user does between steps."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
from firedrake import Constant, ConvergenceError, Function
from firedrake.petsc import PETSc

from .guard import STENCIL, inspect
from .method import Method
from .monitor import Monitor
from .schemes import Scheme
from .solvers.options import SolverOptions
from .state import Start, State
from .system import HamiltonianSystem, check_finite
from .vectors import on_any_rank, read, scalar, write
from .watching import Watch

GUARD = PETSc.Log.Event("PAVFGuard")
_LOST = 0.1  # a parasitic part of this relative size cannot be removed


def checked_step_size(dt: float) -> float:
    if dt == 0 or not math.isfinite(dt):
        raise ValueError(f"dt must be finite and not zero, but is {dt}. Assign it a step size.")
    return dt


class Integrator:
    """Moves u along, and starts afresh from u whenever an input has changed."""

    def __init__(
        self,
        system: HamiltonianSystem,
        scheme: Scheme,
        t: Constant | Function,
        dt: Constant | Function,
        options: SolverOptions,
        restore_invariant: bool,
    ) -> None:
        self.system, self.scheme, self.t, self.dt = system, scheme, t, dt
        self._options, self._restore = options, restore_invariant
        self.state: State | None = None
        self.steps = self.restarts = 0
        self.earlier_iterations = np.zeros(2, dtype=int)
        self._monitor = Monitor()
        self._build()

    def _build(self) -> None:
        dt = checked_step_size(scalar(self.dt))
        method = Method(self.system, self.scheme, self.t, dt, self._options)
        if self._restore and not method.conservative:
            raise ValueError(
                "restore_invariant=True needs an invariant, but this scheme has none, or H or the "
                "Dirichlet data depend on t. Leave the option out."
            )
        self.method, self._watch = method, Watch(method.inputs)

    @property
    def iterations(self) -> np.ndarray:
        """Nonlinear and linear iterations so far."""
        return self.earlier_iterations + self.method.iterations

    def synchronise(self, stepping: bool = False) -> State:
        """The state, started afresh if the user has changed u, dt, t or a coefficient."""
        state, dt, now = self.state, checked_step_size(scalar(self.dt)), scalar(self.t)
        if not math.isfinite(now):
            raise ValueError(f"t must be finite, but is {now}. Assign it the time of u.")
        values, model = read(self.system.u), self.method.model
        if state is None:
            return self.start([values], now, dt)
        if state.steps and not stepping and _same_time(now, state.time - state.dt, state.dt):
            now = state.time  # The caller has yet to move t after the last step.
        changed = (
            dt != state.dt
            or not (self.method.autonomous or _same_time(now, state.time, dt))
            or model.boundary.replaced()
            or self._watch.changed_here()
            or not np.array_equal(values, state.levels[state.cursor])
        )
        if on_any_rank(model.comm, changed):
            return self.start([values], now, dt)
        return state._replace(time=now) if now != state.time else state

    def start(self, levels: Sequence[np.ndarray], time: float, dt: float) -> State:
        """Forget the past, and continue from `levels`, the first of which becomes u."""
        for level in levels:
            check_finite(self.system.u, level)
        self.refresh(dt)
        model = self.method.model
        imposed = [model.boundary.imposed(x, time + j * dt) for j, x in enumerate(levels)]
        if (model.norms(imposed[0] - levels[0]) > 1e-3 * model.norms(levels[0])).any():
            self._monitor.warn_once(
                "boundary",
                "u does not meet the Dirichlet conditions, so its boundary values were replaced. "
                "Apply the conditions to u first, and write data that move in terms of t.",
            )
        return self.commit(State(imposed, time, dt))

    def refresh(self, dt: float) -> None:
        """Bring the solvers up to date. The caller must then commit a state."""
        if not self.method.model.refresh():
            iterations = self.method.iterations
            self._build()
            self.earlier_iterations += iterations
        self.state = None
        self.method.set_step_size(dt)
        self._watch.accept()

    def commit(self, state: State) -> State:
        self.state = state
        write(self.system.u, state.levels[state.cursor])
        return state

    def completed(self, state: State) -> State:
        """The same state with all k levels."""
        if state.start is None:
            with self._reporting(state):
                levels = self.method.extended(state.levels, state.oldest_time, self.method.k)
            start = Start(
                self.method.value(levels, state.oldest_time),
                self.method.energy(levels[0], state.oldest_time),
            )
            self.state = state = state._replace(levels=levels, start=start)
        return state

    def invariant(self) -> float:
        state = self.completed(self.synchronise())
        value = self.method.value(state.levels, state.oldest_time)
        self._monitor.check_invariant(self.method, state, value)
        return value

    def energy(self) -> float:
        state = self.synchronise()
        return self.method.energy(state.levels[state.cursor], state.time)

    def advance(self) -> None:
        state = self.synchronise(stepping=True)
        if state.cursor + 1 < self.method.k:
            with self._reporting(state):
                levels = self.method.extended(state.levels, state.oldest_time, state.cursor + 2)
            new = state._replace(levels=levels, cursor=state.cursor + 1)
        else:
            state = self.completed(state)
            with self._reporting(state):
                new = self._stepped(state)
        new = new._replace(time=state.time + state.dt, steps=state.steps + 1)
        self._monitor.after_step(self.method, new)
        self.commit(new)
        self.steps += 1

    def advance_part(self, length: float) -> None:
        """Take one shorter step, after which dt and the invariant are as before."""
        state, method = self.completed(self.synchronise(stepping=True)), self.method
        assert state.start
        with self._reporting(state):
            current = [state.levels[state.cursor]]
            try:
                method.set_step_size(length)
                new = method.one_step(current, state.time)
            finally:
                method.set_step_size(state.dt)
            if method.k > 1:
                levels = self._restarted(new, state.time + length, state, keep_first=True)
            else:
                levels = [
                    method.corrected(current, new, state.start.invariant) if self._restore else new
                ]
        guard = state.guard.after_restart(state.guard.lifetime)
        self.commit(
            State(levels, state.time + length, state.dt, 0, state.steps + 1, state.start, guard)
        )
        self.steps += 1

    def _stepped(self, state: State) -> State:
        """The state one step of the scheme itself later, but for its time and step count."""
        method = self.method
        new = method.step(state.levels, state.oldest_time)
        if self._restore:
            assert state.start
            new = method.corrected(state.levels, new, state.start.invariant)
        if method.k == 1:
            return state._replace(levels=[new])
        recent = [*state.past, *state.levels, new]
        after = state._replace(levels=recent[-method.k :], past=recent[1 - STENCIL : -method.k])
        if "parasitic" in self._monitor.given:
            return after
        with GUARD:
            return self._guarded(state, after, recent)

    def _guarded(self, before: State, after: State, recent: list[np.ndarray]) -> State:
        """`after`, or a fresh start in its place if a parasitic mode has grown."""
        method, time = self.method, before.time + before.dt
        defects = partial(method.defects, after.levels, before.oldest_time + before.dt)
        restart = getattr(self.scheme, "restart", True)
        # A needless restart does no harm, but a needless warning does.
        patience = 1 if restart else 4
        guard, parasite = inspect(
            before.guard, recent, method.k, defects, method.model.norms, patience
        )
        if parasite is None:
            return after._replace(guard=guard)
        if not restart:
            self._monitor.warn_once(
                "parasitic",
                f"A parasitic mode of the multistep scheme is growing (t = {time:.6g}). It can "
                "destroy the solution while the invariant stays exact. Use restart=True, another "
                "theta, or AVF().",
            )
            return after
        if parasite.relative_size > _LOST:
            raise ConvergenceError("a parasitic mode has outgrown the solution")
        unwanted = method.alternation(recent[-3:], time) if parasite.alternates else parasite.values
        levels = self._restarted(recent[-1] - unwanted, time, before, keep_first=False)
        self.restarts += 1
        return after._replace(
            levels=levels, past=(), cursor=0, guard=guard.after_restart(guard.age)
        )

    def _restarted(
        self, values: np.ndarray, time: float, before: State, keep_first: bool
    ) -> list[np.ndarray]:
        target = self.method.value(before.levels, before.oldest_time)
        levels, restored = self.method.restarted(values, time, target, keep_first)
        if not restored:
            self._monitor.warn_once(
                "drift",
                f"The invariant could not be kept through a restart at t = {time:.6g}. dt is "
                "probably too large for the solution: lower it.",
            )
        return levels

    @contextmanager
    def _reporting(self, state: State) -> Iterator[None]:
        try:
            yield
        except ConvergenceError as error:
            raise ConvergenceError(
                f"Step {self.steps + 1}, from t = {state.time:.12g} with dt = {state.dt:.6g}, "
                f"failed: {error}. u and the stored levels are unchanged. Lower dt, or change "
                "solver_parameters, and go on."
            ) from error


def _same_time(first: float, second: float, dt: float) -> bool:
    return abs(first - second) <= 1e-6 * abs(dt) + 4 * math.ulp(second)
