"""Saving and resuming a run."""

import os
from typing import Any

import numpy as np
from firedrake import CheckpointFile

from .checkpoint_format import origins, read_record, write_file
from .embedding import embed, recover, storage_space
from .errors import warn
from .guard import GuardState
from .integrator import Integrator
from .internals import owned_cell_nodes
from .state import Memory, Sound, Start, State
from .structure import Probe
from .vectors import as_function, on_any_rank, read, scalar, summed

Path = str | os.PathLike[str]


def save(integrator: Integrator, path: Path) -> None:
    """Write all that the future of the run depends on."""
    state, space = integrator.synchronise(), integrator.method.model.space
    memory = state.memory
    arrays = [*memory.past, *state.levels, *([memory.sound.values] if memory.sound else [])]
    functions = {
        _name(level, index): embed(field)
        for level, values in enumerate(arrays)
        for index, field in enumerate(as_function(space, values).subfunctions)
    }
    record = {
        "scheme": _describe_scheme(integrator),
        "space": _describe_space(space),
        "t": scalar(integrator.t),
        "dt": state.dt,
        "time": state.time,
        "stored_levels": len(arrays),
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
    write_file(path, space.mesh().unique(), functions, record)


def load(integrator: Integrator, path: Path) -> None:
    """Continue from a checkpoint. A file that is refused changes nothing."""
    space = integrator.method.model.space
    record = read_record(path, space.comm)
    ours = {"scheme": _describe_scheme(integrator), "space": _describe_space(space)}
    for key, description in ours.items():
        if record[key] != description:
            raise ValueError(
                f"{path} was written with another {key}: it has {record[key]}, but this stepper "
                f"has {description}. Build the stepper with the {key} that wrote the file."
            )
    state = _state(record, _read_levels(path, record, space), integrator.method.k)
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


def _name(level: int, field: int) -> str:
    return f"level_{level}_field_{field}"


def _describe_scheme(integrator: Integrator) -> dict[str, Any]:
    """What the stored levels depend on. These keys are part of the file format."""
    scheme = integrator.scheme
    description = {"name": type(scheme).__name__, "levels": integrator.method.k}
    if getattr(scheme, "polarisation", None):
        description["polarisation"] = "symmetrised" if getattr(scheme, "symmetric", 0) else "user"
    elif hasattr(scheme, "theta"):
        description["theta"] = float(scheme.theta)
    return description


def _describe_space(space: Any) -> list[dict[str, Any]]:
    return [
        {
            "family": field.ufl_element().family(),
            "degree": np.ravel(field.ufl_element().degree()).tolist(),
            "shape": list(field.value_shape),
            "size": int(field.dim()),
        }
        for field in space
    ]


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


def _read_levels(path: Path, record: dict[str, Any], space: Any) -> list[np.ndarray]:
    mesh = space.mesh().unique()
    with CheckpointFile(os.fspath(path), "r", comm=mesh.comm) as file:
        # Firedrake loads only onto a mesh from the same file. Another copy will do if it is
        # numbered in the same way, as it is on the same number of ranks.
        source = mesh if origins.get(mesh) == record["checksum"] else file.load_mesh(record["mesh"])
        stored = [
            [file.load_function(source, _name(level, index)) for index in range(len(space))]
            for level in range(record["stored_levels"])
        ]
    spaces = [(source.coordinates.function_space(), mesh.coordinates.function_space())]
    spaces += [
        (f.function_space(), storage_space(V)) for f, V in zip(stored[0], space, strict=True)
    ]
    same = np.array_equal(read(source.coordinates), read(mesh.coordinates)) and all(
        np.array_equal(owned_cell_nodes(theirs), owned_cell_nodes(ours)) for theirs, ours in spaces
    )
    if on_any_rank(mesh.comm, not same):
        raise ValueError(
            f"{path} was written on another mesh, or on another number of ranks. Build the system "
            "on the mesh from firedrake_pavf.load_mesh(path)."
        )
    return [
        np.concatenate([recover(read(f), V.collapse()) for f, V in zip(fields, space, strict=True)])
        for fields in stored
    ]
