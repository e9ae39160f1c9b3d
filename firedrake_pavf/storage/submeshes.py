"""Values on a submesh, which a file knows by their positions, as Firedrake cannot store them."""

import numpy as np
from firedrake import CheckpointFile, Function, SpatialCoordinate
from firedrake.functionspaceimpl import WithGeometry
from scipy.spatial import KDTree

from .. import roundoff
from ..backend.discontinuous import discontinuous_space
from ..backend.vectors import on_any_rank, read
from .file_format import read_whole_array


def positions(storage: WithGeometry) -> np.ndarray:
    """A row for each node of a discontinuous space. They lie inside the cells, so all differ."""
    mesh = storage.mesh()
    space = discontinuous_space(mesh, storage.ufl_element().degree(), (mesh.geometric_dimension,))
    return read(Function(space).interpolate(SpatialCoordinate(mesh))).reshape(
        -1, *space.value_shape
    )


def located(file: CheckpointFile, name: str, storage: WithGeometry) -> np.ndarray | None:
    """Where this rank's nodes are among the stored `positions` of that name, if they all are."""
    ours = positions(storage)
    theirs = read_whole_array(file, name).reshape(-1, ours.shape[1])
    distances, places = KDTree(theirs).query(ours)
    is_missed = (distances > roundoff.ASSEMBLY * abs(theirs).max()).any()
    return None if on_any_rank(storage.comm, is_missed) else places
