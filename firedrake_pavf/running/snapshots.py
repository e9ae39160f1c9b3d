"""Taking a run's state for a checkpoint, and going on from one."""

from typing import NamedTuple

import numpy as np

from .. import roundoff
from ..backend.vectors import has_real, read, scalar
from ..stepping.invariants.fingerprint import Fingerprint, agree, fingerprint
from ..stepping.state.horizon import same_time
from ..stepping.state.run_state import Change, RunState
from ..stepping.state.scale import Scale
from ..taping.saved_states import saved_copy
from .keepers import Keepers
from .run import NO_END
from .step_check import StepCheck
from .stepping import Stepping


class Snapshot(NamedTuple):
    """All that another run needs to go on in the same way."""

    state: RunState
    t: float
    steps: int
    iterations: tuple[int, int]
    fingerprint: Fingerprint
    rejected_steps: int


def snapshot(stepping: Stepping) -> Snapshot:
    run = stepping.run
    with run.protected():
        state = run.current()
        method = run.discretisation.method
        energy = state.scale.of_energy(method.invariant.size)
        state = run.commit(state._replace(scale=Scale(state.scale.fields, energy)))
        state = state.without_look_ahead()
        prints = fingerprint(method.system, method.invariant, state)
        stepping.must_forget = stepping.remembers
        levels = list(state.levels)
        levels[state.cursor] = read(run.u)
        return Snapshot(
            state._replace(levels=levels),
            scalar(run.t),
            run.steps,
            run.discretisation.work.iterations,
            prints,
            stepping.rejected_steps,
        )


def resume(stepping: Stepping, saved: Snapshot, checksum: str) -> bool:
    """Go on from a `saved` state. False means from its u alone, because the forms differ."""
    run = stepping.run
    discretisation = run.discretisation
    multipliers = discretisation.system.multipliers.dofs
    state = saved.state._replace(levels=[np.where(multipliers, 0, x) for x in saved.state.levels])
    with run.protected():
        run.refresh(state.dt)
        run.t.assign(saved.t)
        run.dt.assign(state.dt)
        run.steps = saved.steps
        run.clock.forget()
        run.horizon = NO_END
        stepping.keepers = Keepers()
        stepping.check = StepCheck()
        stepping.rejected_steps = saved.rejected_steps
        stepping.must_forget = stepping.remembers
        discretisation.work.resume(saved.iterations)
        discretisation.has_budget |= bool(state.budget.size)
        if not has_real(run.u.function_space()):  # A checkpoint leaves those fields out.
            run.known_u = state.values, saved.state.values
        run.commit(state)
        method = discretisation.method
        agrees = agree(fingerprint(method.system, method.invariant, state), saved.fingerprint)
        if not agrees:
            state = run.start(RunState([state.values], state.time, state.dt), Change.STATE)
        run.changes.is_initial = not state.steps
        is_ahead = not same_time(saved.t, state.time, state.dt, roundoff.SINGLE)
        run.clock.note_step(np.zeros_like(state.values), state.values, state.dt, is_ahead)
        run.recorder.loaded(saved_copy(checksum))
        return agrees
