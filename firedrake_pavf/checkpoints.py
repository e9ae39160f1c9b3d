"""Saving and resuming a run."""

import os
from typing import Any

import numpy as np

from .checkpoint_format import read_record
from .errors import warn
from .guard import GuardState
from .integrator import Integrator
from .state import Memory, Sound, Start, State
from .stored_levels import read_levels, write_levels
from .structure import Probe
from .vectors import scalar, summed

Path = str | os.PathLike[str]


def save(integrator: Integrator, path: Path) -> None:
    """Write all that the future of the run depends on."""
    state, space = integrator.synchronise(), integrator.method.model.space
    memory = state.memory
    arrays = [*memory.past, *state.levels, *([memory.sound.values] if memory.sound else [])]
    record = {
        "scheme": _describe_scheme(integrator),
        "t": scalar(integrator.t),
        "dt": state.dt,
        "time": state.time,
        "past_levels": len(memory.past),
        "cursor": state.cursor,
        "steps_since_start": state.steps,
        "start": state.start and state.start._asdict(),
        "guard": memory.guard._asdict(),
        "sound_step": memory.sound and memory.sound.steps,
        "strain": memory.strain,
        "fallen_back": memory.fallen_back,
        "offset": memory.offset,
        "steps": integrator.steps,
        "restarts": memory.restarts,
        "iterations": integrator.iterations.tolist(),
        "fingerprint": _fingerprint(integrator, state),
    }
    write_levels(path, space, arrays, record)


def load(integrator: Integrator, path: Path) -> None:
    """Continue from a checkpoint. A file that is refused changes nothing."""
    space = integrator.method.model.space
    record = read_record(path, space.comm)
    ours = {"scheme": _describe_scheme(integrator)}
    for key, description in ours.items():
        if record[key] != description:
            raise ValueError(
                f"{path} was written with another {key}: it has {record[key]}, but this stepper "
                f"has {description}. Build the stepper with the {key} that wrote the file."
            )
    state = _state(record, read_levels(path, record, space), integrator.method.k)
    integrator.resume(state, record["t"], record["steps"], record["iterations"])
    pairs = zip(_fingerprint(integrator, state), record["fingerprint"], strict=True)
    if any(abs(now - then) > 1e-9 * max(scale, size) for (now, scale), (then, size) in pairs):
        integrator.start([state.values], state.time, state.dt)
        warn(
            "At the saved levels, H, the operator, the mass form or the Dirichlet data have other "
            f"values than when {path} was written. If that is not intended, set their coefficients "
            "before load. The run starts afresh from the saved u, with the present forms."
        )


def _state(record: dict[str, Any], stored: list[np.ndarray], k: int) -> State:
    """The saved state. Format 1 knew no fallback, and its u counts as sound."""
    sound = None
    if record.get("sound_step") is not None:
        sound = Sound(stored.pop(), record["sound_step"])
    past, levels = stored[: record["past_levels"]], stored[record["past_levels"] :]
    if "sound_step" not in record and k > 1:
        sound = Sound(levels[record["cursor"]], record["steps_since_start"])
    guard: dict[str, Any] = {
        key: tuple(value) if isinstance(value, list) else value
        for key, value in record["guard"].items()
    }
    fallback = {key: record[key] for key in ("strain", "fallen_back", "offset") if key in record}
    return State(
        levels=levels,
        time=record["time"],
        dt=record["dt"],
        cursor=record["cursor"],
        steps=record["steps_since_start"],
        start=record["start"] and Start(**record["start"]),
        memory=Memory(GuardState(**guard), past, sound, record["restarts"], **fallback),
    )


def _describe_scheme(integrator: Integrator) -> dict[str, Any]:
    """What the stored levels depend on. These keys are part of the file format."""
    scheme = integrator.scheme
    description = {"name": type(scheme).__name__, "levels": integrator.method.k}
    if getattr(scheme, "polarisation", None):
        description["polarisation"] = "symmetrised" if getattr(scheme, "symmetric", 0) else "user"
    elif hasattr(scheme, "theta"):
        description["theta"] = float(scheme.theta)
    return description


def _fingerprint(integrator: Integrator, state: State) -> list[tuple[float, ...]]:
    """Numbers that change if the equation does, each with the scale of its round-off."""
    method, model = integrator.method, integrator.method.model
    values = state.values
    energy = method.invariant.at([values] * method.k, state.time - (method.k - 1) / 2 * state.dt)
    prints: list[tuple[float, ...]] = [(energy, method.invariant.magnitude(values))]
    for form in (model.operator, model.mass):
        # Values of the forms do not depend on how the mesh is numbered, as matrix entries do.
        terms = Probe(form, model.u, model.boundary.free, model.parameters)(state.levels[0])
        terms = terms * state.levels[-1]
        prints.append(tuple(summed(model.comm, [terms.sum(), abs(terms).sum()]).tolist()))
    misfit = model.norms(model.boundary.imposed(values, state.time) - values)
    return [*prints, *zip(misfit.tolist(), model.norms(values).tolist(), strict=True)]
