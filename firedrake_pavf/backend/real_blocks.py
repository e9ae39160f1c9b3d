"""One sparse matrix from the nested one that Firedrake makes where a field is in the Real space."""

import numpy as np
from firedrake import Argument, as_vector
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy.sparse import csr_matrix, hstack, vstack
from ufl import Form

from ..symbolic.forms import substitute
from .internals import dense_row
from .vectors import field_slices, is_mixed, is_real


def with_plain_numbers(form: Form) -> Form:
    """`form`, with no argument in a mixed space of one Real field, for which there is no matrix."""
    spaces = {x: x.function_space() for x in (() if form.empty() else form.arguments())}
    plain = {
        x: as_vector([Argument(space[0].collapse(), x.number())])
        for x, space in spaces.items()
        if len(space) == 1 and is_mixed(space) and is_real(space[0])
    }
    return substitute(form, plain)


def merged(nest: PETSc.Mat, rows: WithGeometry, columns: WithGeometry) -> csr_matrix:
    """This rank's rows of a nested matrix, with a dense row and column for each Real field."""
    comm = rows.comm
    is_nest = nest.getType() == "nest"
    numbers = _global_numbers(columns)
    lines = []
    for i, (test, own) in enumerate(zip(rows, field_slices(rows), strict=True)):
        count = own.stop - own.start
        blocks = []
        for j, trial in enumerate(columns):
            part = nest.getNestSubMatrix(i, j) if is_nest else nest
            width = len(numbers[j])
            if is_real(trial):
                ones, values = part.createVecs()
                ones.set(1)
                part.mult(ones, values)
                blocks.append(_dense(values.array[:count], count, width))
            elif is_real(test):
                row = np.concatenate(comm.gather(dense_row(part)) or [np.empty(0)])
                blocks.append(_dense(row, count, width))
            else:
                blocks.append(csr_matrix(part.getValuesCSR()[::-1], shape=(count, width)))
        lines.append(hstack(blocks, format="csr"))
    matrix = vstack(lines, format="csr")
    matrix.indices[:] = np.concatenate(numbers)[matrix.indices]
    matrix.has_sorted_indices = False
    matrix.sort_indices()
    return matrix


def _dense(values: np.ndarray, count: int, width: int) -> csr_matrix:
    """A block that keeps its zeros, so that all matrices of one form have the same pattern."""
    entries = values, np.tile(np.arange(width), count), width * np.arange(count + 1)
    return csr_matrix(entries, shape=(count, width))


def _global_numbers(space: WithGeometry) -> list[np.ndarray]:
    """For each field, the places in the whole vector of its entries on all ranks."""
    comm = space.comm
    slices = field_slices(space)
    first = comm.exscan(slices[-1].stop) or 0
    own = (first + np.arange(part.start, part.stop) for part in slices)
    return [np.concatenate(comm.allgather(x)) for x in own]
