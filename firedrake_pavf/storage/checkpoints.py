"""Saving and resuming a run."""

import os
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from ..errors import warn
from ..running.trajectory import Snapshot, Trajectory
from ..stepping.state.budget import EnergyBudget
from ..stepping.state.memory import GuardState, Memory, RollbackPoint
from ..stepping.state.run_state import Motion, RunState, Start
from ..stepping.state.scale import Scale
from ..taping.saved_states import note_saved
from .file_format import read_record
from .stored_levels import read_levels, write_levels

Path = str | os.PathLike[str]


def save(trajectory: Trajectory, path: Path) -> None:
    """Write all that the future of the run depends on."""
    with trajectory.interrupts:
        snapshot = trajectory.snapshot()
        state = snapshot.state
        memory = snapshot.state.memory
        arrays = [
            *memory.past,
            *state.levels,
            *([memory.rollback_point.values] if memory.rollback_point else []),
        ]
        with stop_annotating():
            record = {"scheme": trajectory.describe_scheme(), **_record(snapshot)}
            space = trajectory.u.function_space()
            checksum = write_levels(path, space, arrays, record, trajectory.checksums)
        trajectory.checksums.add(checksum)
        note_saved(trajectory.u, checksum)


def load(trajectory: Trajectory, path: Path) -> None:
    """Continue from a checkpoint. A file that is refused changes nothing."""
    with trajectory.interrupts:
        record = read_record(path, trajectory.comm)
        scheme = trajectory.describe_scheme()
        if record["scheme"] != scheme:
            raise ValueError(
                f"{path} was written with another scheme: it has {record['scheme']}, but this "
                f"stepper has {scheme}. Build the stepper with the scheme that wrote the file."
            )
        with stop_annotating():
            stored = read_levels(path, record, trajectory.u.function_space())
        state = _state(record, stored, trajectory.level_count)
        others = {key: record[key] for key in ("t", "steps", "iterations", "fingerprint")}
        snapshot = Snapshot(state, rejected_steps=record.get("rejected_steps", 0), **others)
        trajectory.checksums.add(record["checksum"])
        if not trajectory.resume(snapshot, record["checksum"]):
            warn(
                "At the saved levels, the forms or the Dirichlet data have "
                f"other values than when {path} was written. If that is not intended, set their "
                "coefficients before load. The run starts afresh from the saved u, with the "
                "present forms."
            )


def _record(snapshot: Snapshot) -> dict[str, Any]:
    """These keys are part of the file format."""
    state = snapshot.state
    memory = snapshot.state.memory
    return {
        "t": snapshot.t,
        "dt": state.dt,
        "time": state.time,
        "past_levels": len(memory.past),
        "cursor": state.cursor,
        "steps_since_start": state.steps,
        "start": state.start and {"invariant": state.start.invariant, "energy": state.start.energy},
        "guard": memory.guard._asdict(),
        "sound_step": memory.rollback_point and memory.rollback_point.steps,
        "strain": memory.restart_rate,
        "fallen_back": memory.fallen_back,
        "offset": memory.offset,
        "stabilisation": memory.stabilisation,
        "ledger": {k: None if v is None else v.tolist() for k, v in state.budget._asdict().items()},
        "sound_total": memory.rollback_point and memory.rollback_point.total,
        "scale": {"fields": state.scale.fields, "energy": state.scale.energy},
        "motion": state.motion._asdict(),
        "steps": snapshot.steps,
        "rejected_steps": snapshot.rejected_steps,
        "restarts": memory.restarts,
        "iterations": snapshot.iterations,
        "fingerprint": snapshot.fingerprint,
    }


def _state(record: dict[str, Any], stored: list[np.ndarray], k: int) -> RunState:
    """The saved state. In format 1, u is the rollback point. Format 2 has no energy budget."""
    rollback_point = None
    if record.get("sound_step") is not None:
        rollback_point = RollbackPoint(
            stored.pop(), record["sound_step"], record.get("sound_total", (0, 0))
        )
    past = stored[: record["past_levels"]]
    levels = stored[record["past_levels"] :]
    if "sound_step" not in record and k > 1:
        rollback_point = RollbackPoint(levels[record["cursor"]], record["steps_since_start"])
    memory = Memory(
        guard=GuardState(**_entries(record, "guard")),
        past=past,
        rollback_point=rollback_point,
        restarts=record["restarts"],
        restart_rate=record.get("strain", 0),
        fallen_back=record.get("fallen_back", False),
        offset=record.get("offset", 0),
        stabilisation=tuple(record.get("stabilisation", ())),
    )
    entries = record.get("ledger", {}).items()
    return RunState(
        levels=levels,
        time=record["time"],
        dt=record["dt"],
        cursor=record["cursor"],
        steps=record["steps_since_start"],
        start=record["start"] and Start(**record["start"]),
        memory=memory,
        budget=EnergyBudget(
            **{key: np.array(value) for key, value in entries if value is not None}
        ),
        scale=Scale(**_entries(record, "scale")),
        motion=Motion(**_entries(record, "motion")),
    )


def _entries(record: dict[str, Any], key: str) -> dict[str, Any]:
    """The fields of a named tuple; none if the format is older than it."""
    items = record.get(key, {}).items()
    return {name: tuple(value) if isinstance(value, list) else value for name, value in items}
