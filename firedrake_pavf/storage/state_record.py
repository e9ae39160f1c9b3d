"""A `RunState` as arrays and a record for JSON. The keys are part of the file format."""

import numpy as np

from ..stepping.state.budget import EnergyBudget
from ..stepping.state.memory import GuardState, Memory, RollbackPoint
from ..stepping.state.run_state import Motion, Onset, RunState, Start
from ..stepping.state.scale import Scale


def to_record(state: RunState) -> tuple[dict, list[np.ndarray]]:
    memory = state.memory
    point = memory.rollback_point
    record = {
        "dt": state.dt,
        "time": state.time,
        "past_levels": len(memory.past),
        "cursor": state.cursor,
        "steps_since_start": state.steps,
        "start": state.start and {"invariant": state.start.invariant, "energy": state.start.energy},
        "guard": _plain(memory.guard._asdict()),
        "sound_step": point and point.steps,
        "strain": memory.restart_rate,
        "fallen_back": memory.fallen_back,
        "offset": memory.offset,
        "stabilisation": memory.stabilisation,
        "ledger": _plain(state.budget._asdict()),
        "sound_total": point and point.total,
        "scale": _plain({"fields": state.scale.fields, "energy": state.scale.energy}),
        "motion": _plain(state.motion._asdict()),
        "onset": _plain(state.onset._asdict()),
        "restarts": memory.restarts,
    }
    return record, [*memory.past, *state.levels, *([point.values] if point else [])]


def from_record(record: dict, stored: list[np.ndarray], k: int) -> RunState:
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
    return RunState(
        levels=levels,
        time=record["time"],
        dt=record["dt"],
        cursor=record["cursor"],
        steps=record["steps_since_start"],
        start=record["start"] and Start(**record["start"]),
        memory=memory,
        budget=EnergyBudget(**_entries(record, "ledger")),
        scale=Scale(**_entries(record, "scale")),
        motion=Motion(**_entries(record, "motion")),
        onset=Onset(**_entries(record, "onset") or {"is_pending": not record["steps_since_start"]}),
    )


def _plain(entries: dict) -> dict:
    """The entries with arrays as lists. One that is still `UNKNOWN` is an empty list."""
    return {
        name: (value.tolist() if value.ndim else []) if isinstance(value, np.ndarray) else value
        for name, value in entries.items()
    }


def _entries(record: dict, key: str) -> dict:
    """The fields of a named tuple; none if the format is older than it."""
    items = ((name, value) for name, value in record.get(key, {}).items() if value != [])
    return {name: np.array(value) if isinstance(value, list) else value for name, value in items}
