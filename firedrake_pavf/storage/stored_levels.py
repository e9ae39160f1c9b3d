"""The time levels in a checkpoint: exact for every element, or refused."""

import os
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from firedrake import CheckpointFile, Function
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from ufl import AbstractFiniteElement

from ..backend.internals import (
    discontinuous_embedding,
    most_nodes_on_an_entity,
    owned_cell_nodes,
    owned_size,
    saved_ranks,
)
from ..backend.vectors import (
    added,
    as_function,
    field_slices,
    is_real,
    main_mesh,
    on_any_rank,
    read,
)
from .elements import LAGRANGE, describe, is_nodal
from .embedding import Embedding, storage_degree, storage_space
from .file_format import open_file, origins, read_array, read_whole_array, write_file
from .submeshes import located, positions

Path = str | os.PathLike[str]
Stored = tuple[WithGeometry, list[np.ndarray]]  # a space, and each level's values in it


def write_levels(
    path: Path,
    space: WithGeometry,
    arrays: Sequence[np.ndarray],
    record: dict,
    replaceable: Collection[str],
) -> str:
    """Write a checkpoint of `arrays`, adding to `record` what is needed to read them again.

    Returns its checksum. Only a file with one of the `replaceable` checksums is overwritten.
    """
    functions = {}
    raw = {}
    degrees = []
    numbers = {}
    mesh = main_mesh(space)
    for index, (field, part) in enumerate(zip(_fields(space), field_slices(space), strict=True)):
        is_whole = field.mesh() is mesh
        is_plain = is_real(field) or (is_whole and is_nodal(field.ufl_element()))
        degree = None if is_plain else storage_degree(field)
        degrees.append(degree)
        embedding = None if degree is None else Embedding(field, storage_space(field, degree))
        if embedding and not is_whole:
            raw[_positions(index)] = positions(embedding.storage).ravel()
        for level, values in enumerate(arrays):
            name = _name(level, index)
            if is_real(field):
                numbers[name] = added(space.comm, values[part].sum())
            elif embedding is None:
                functions[name] = as_function(field, values[part])
            elif is_whole:
                functions[name] = as_function(embedding.storage, embedding(values[part]))
            else:
                raw[_embedded(name)] = embedding(values[part])
            if embedding:
                raw[name] = values[part]
    record.update(
        space=_describe(space, version=2),
        stored_levels=len(arrays),
        storage_degrees=degrees,
        real_values=numbers,
        ranks=space.comm.size,
    )
    return write_file(path, mesh, functions, record, raw, replaceable)


def read_levels(path: Path, record: dict[str, Any], space: WithGeometry) -> list[np.ndarray]:
    """The arrays in a checkpoint. Another space or mesh raises `ValueError` on all ranks."""
    ours = _describe(space, record["version"])
    if record["space"] != ours:
        raise _another_space(path, record["space"], ours)
    mesh = main_mesh(space)
    with open_file(path, "r", mesh.comm) as file:
        # Firedrake loads only onto a mesh from the same file. Another copy will do if it is
        # numbered in the same way, as it is on the same number of ranks.
        source = mesh if origins.get(mesh) == record["checksum"] else file.load_mesh(record["mesh"])
        same = np.array_equal(read(source.coordinates), read(mesh.coordinates))
        _require_same_mesh(path, source.coordinates, mesh.coordinates.function_space(), same)
        reader = _Reader(path, record, file, source)
        fields = [reader.levels(i, x, x.mesh() is mesh) for i, x in enumerate(_fields(space))]
    return [np.concatenate(level) for level in zip(*fields, strict=True)]


class _Reader:
    """Reads the fields of an open checkpoint, in their order."""

    def __init__(
        self, path: Path, record: dict[str, Any], file: CheckpointFile, mesh: MeshGeometry
    ) -> None:
        self._path = path
        self._record = record
        self._file = file
        self._mesh = mesh
        self._is_old = record["version"] == 1
        self._ranks = saved_ranks(file) if self._is_old else record["ranks"]
        self._seen: set[object] = set()

    def levels(self, index: int, field: WithGeometry, is_whole: bool) -> list[np.ndarray]:
        """Unless it `is_whole`, the field is on a submesh."""
        names = [_name(level, index) for level in range(self._record["stored_levels"])]
        if is_real(field):  # Before format 5 it was a multiplier, which is found again.
            numbers = self._record.get("real_values", {})
            return [np.full(field_slices(field)[0].stop, numbers.get(x, 0.0)) for x in names]
        storage, stored = (self._on_the_mesh if is_whole else self._on_a_submesh)(
            index, field, names
        )
        if storage is field:
            return stored
        embedding = Embedding(field, storage)
        if not self._is_old and self._ranks == field.comm.size:
            size = owned_size(field)
            raw = [read_array(self._file, name, size, field.comm) for name in names]
            # This fails only if Firedrake has changed its numbering or its basis since.
            if all(map(embedding.matches, raw, stored)):
                return raw
        recovered = [embedding.recover(data) for data in stored]
        if embedding.is_invertible() and all(map(embedding.matches, recovered, stored)):
            return recovered
        if self._is_old or self._ranks == field.comm.size:
            raise ValueError(
                f"{self._path} was written with another space, or by a release that did not store "
                f"{describe(field.ufl_element())} exactly. Use the space that wrote the file; if "
                "this is it, the run must be repeated."
            )
        raise self._needs_its_ranks(field)

    def _on_the_mesh(self, index: int, field: WithGeometry, names: Sequence[str]) -> Stored:
        functions = [self._file.load_function(self._mesh, name) for name in names]
        storage = self._storage(index, field, functions[0].ufl_element())
        _require_same_mesh(self._path, functions[0], storage)
        return storage, list(map(read, functions))

    def _on_a_submesh(self, index: int, field: WithGeometry, names: Sequence[str]) -> Stored:
        degree = self._record["storage_degrees"][index]
        storage = storage_space(field, degree or 0)
        places = None if degree is None else located(self._file, _positions(index), storage)
        if places is None:
            raise ValueError(
                f"{self._path} has field {index} on another submesh. Cut the submeshes as the run "
                "that wrote the file did, from the mesh of firedrake_pavf.load_mesh(path)."
            )
        arrays = (read_whole_array(self._file, _embedded(name)) for name in names)
        return storage, [x.reshape(-1, storage.block_size)[places].ravel() for x in arrays]

    def _storage(
        self, index: int, field: WithGeometry, theirs: AbstractFiniteElement
    ) -> WithGeometry:
        """The space of the stored functions, on the mesh of `field`."""
        if not self._is_old:
            degree = self._record["storage_degrees"][index]
            return field if degree is None else storage_space(field, degree)
        # Firedrake keeps only the first of several elements that differ just in their variant.
        is_shown = theirs not in self._seen
        ours = field.ufl_element()
        self._seen.add(theirs)
        if ours.family() not in LAGRANGE:
            return discontinuous_embedding(field)
        if is_shown and describe(theirs) != describe(ours):
            raise _another_space(self._path, describe(theirs), describe(ours))
        # The order of several nodes on an edge, face or cell depends on its orientation.
        turns = not is_nodal(ours) and most_nodes_on_an_entity(field) > 1
        if turns and self._ranks != field.comm.size:
            raise self._needs_its_ranks(field)
        return field

    def _needs_its_ranks(self, field: WithGeometry) -> ValueError:
        return ValueError(
            f"{self._path} cannot give {describe(field.ufl_element())} exactly on another number "
            "of ranks, because the element depends on how each cell is oriented. Resume with "
            f"mpiexec -n {self._ranks}."
        )


def _fields(space: WithGeometry) -> list[WithGeometry]:
    return [field if field.index is None else field.collapse() for field in space]


def _name(level: int, field: int) -> str:
    return f"level_{level}_field_{field}"


def _embedded(name: str) -> str:
    return f"{name}_embedded"


def _positions(field: int) -> str:
    return f"positions_field_{field}"


def _describe(space: WithGeometry, version: int) -> list[dict[str, object]]:
    """What `load` compares. These keys are part of the file format."""

    def facts(element: AbstractFiniteElement) -> dict[str, object]:
        if version == 1:
            return {"family": element.family(), "degree": np.ravel(element.degree()).tolist()}
        return {"element": describe(element)}

    return [
        {**facts(field.ufl_element()), "shape": list(field.value_shape), "size": int(field.dim())}
        for field in space
    ]


def _another_space(path: Path, theirs: object, ours: object) -> ValueError:
    return ValueError(
        f"{path} was written with another space: it has {theirs}, but this stepper has {ours}. "
        "Build the stepper with the space that wrote the file."
    )


def _require_same_mesh(path: Path, theirs: Function, ours: WithGeometry, same: bool = True) -> None:
    numbers = owned_cell_nodes(theirs.function_space()), owned_cell_nodes(ours)
    if on_any_rank(ours.comm, not (same and np.array_equal(*numbers))):
        raise ValueError(
            f"{path} was written on another mesh, or on another number of ranks. Build the system "
            "on the mesh from firedrake_pavf.load_mesh(path)."
        )
