"""Saving and resuming a run."""

import os

import numpy as np
from pyadjoint import stop_annotating

from .. import roundoff
from ..backend.vectors import has_real, read, scalar
from ..errors import warn
from ..running.run import NO_END, Run
from ..running.stepping import Stepping
from ..stepping.invariants.fingerprint import agree, fingerprint
from ..stepping.state.horizon import same_time
from ..stepping.state.run_state import Change, RunState
from ..stepping.state.scale import Scale
from ..taping.saved_states import note_saved, saved_copy
from .file_format import read_record
from .state_record import from_record, to_record
from .stored_levels import read_levels, write_levels

Path = str | os.PathLike[str]


def save(stepping: Stepping, path: Path) -> None:
    """Write all that the future of the run depends on."""
    run = stepping.run
    with run.interrupts:
        with run.protected():
            state = run.current()
            method = run.discretisation.method
            energy = state.scale.of_energy(method.invariant.size)
            state = run.commit(state._replace(scale=Scale(state.scale.fields, energy)))
            state = state.without_look_ahead()
            prints = fingerprint(method.system, method.invariant, state)
            stepping.must_forget = stepping.remembers
        record, arrays = to_record(state.with_u(read(run.u)))
        record |= {
            "scheme": _described(run),
            "t": scalar(run.t),
            "steps": run.steps,
            "rejected_steps": stepping.rejected_steps,
            "iterations": run.discretisation.work.iterations,
            "fingerprint": prints,
        }
        with stop_annotating():
            checksum = write_levels(path, run.u.function_space(), arrays, record, run.checksums)
        run.checksums.add(checksum)
        note_saved(run.u, checksum)


def load(stepping: Stepping, path: Path) -> None:
    """Continue from a checkpoint. A file that is refused changes nothing."""
    run = stepping.run
    discretisation = run.discretisation
    space = run.u.function_space()
    with run.interrupts:
        record = read_record(path, run.comm)
        if record["scheme"] != (scheme := _described(run)):
            raise ValueError(
                f"{path} was written with another scheme: it has {record['scheme']}, but this "
                f"stepper has {scheme}. Build the stepper with the scheme that wrote the file."
            )
        with stop_annotating():
            saved = from_record(record, read_levels(path, record, space), discretisation.method.k)
        state = saved.with_u(np.where(discretisation.system.multipliers.dofs, 0, saved.values))
        run.checksums.add(record["checksum"])
        with run.protected():
            run.refresh(state.dt)
            run.t.assign(record["t"])
            run.dt.assign(state.dt)
            run.steps = record["steps"]
            run.clock.forget()
            run.horizon = NO_END
            stepping.resume(record.get("rejected_steps", 0))
            discretisation.work.resume(record["iterations"])
            discretisation.has_budget |= bool(state.budget.size)
            if "real_values" in record or not has_real(space):
                run.known_u = state.values, saved.values
            run.commit(state)
            method = discretisation.method
            agrees = agree(
                fingerprint(method.system, method.invariant, state), record["fingerprint"]
            )
            if not agrees:
                state = run.start(RunState([state.values], state.time, state.dt), Change.STATE)
            run.changes.is_initial = not state.steps
            is_ahead = not same_time(record["t"], state.time, state.dt, roundoff.SINGLE)
            run.clock.note_step(np.zeros_like(state.values), state.values, state.dt, is_ahead)
            run.recorder.loaded(saved_copy(record["checksum"]))
        if not agrees:
            warn(
                "At the saved levels, the forms or the Dirichlet data have "
                f"other values than when {path} was written. If that is not intended, set their "
                "coefficients before load. The run starts afresh from the saved u, with the "
                "present forms."
            )


def _described(run: Run) -> dict[str, object]:
    return {**run.discretisation.scheme._describe(), "levels": run.discretisation.method.k}
