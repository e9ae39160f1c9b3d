"""One sparse matrix from the nested one that Firedrake makes where a field is in the Real space."""

from collections.abc import Iterator

import numpy as np
from firedrake import Argument, as_vector
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from ufl import Form

from ..symbolic.forms import substitute
from .internals import dense_row
from .vectors import field_slices, is_mixed, is_real

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and values


def with_plain_numbers(form: Form) -> Form:
    """`form`, with no argument in a mixed space of one Real field, for which there is no matrix."""
    spaces = {x: x.function_space() for x in (() if form.empty() else form.arguments())}
    plain = {
        x: as_vector([Argument(space[0].collapse(), x.number())])
        for x, space in spaces.items()
        if len(space) == 1 and is_mixed(space) and is_real(space[0])
    }
    return substitute(form, plain)


class Merged:
    """A nested matrix as one `matrix`, with a dense row and column for each Real field.

    Each call copies the present values.
    """

    def __init__(self, nest: PETSc.Mat, rows: WithGeometry, columns: WithGeometry) -> None:
        self._nest = nest
        self._spaces = (rows, columns)
        self._numbers = [_global_numbers(space) for space in self._spaces]
        sizes = [(field_slices(space)[-1].stop, None) for space in self._spaces]
        self.matrix = PETSc.Mat().create(comm=nest.comm)
        self.matrix.setSizes(sizes)
        self.matrix.setType("aij")
        i, j, _ = self._entries()
        self.matrix.setPreallocationCOO(i.astype(PETSc.IntType), j.astype(PETSc.IntType))
        self()

    def __call__(self) -> None:
        self.matrix.setValuesCOO(self._entries()[2], PETSc.InsertMode.INSERT_VALUES)

    def _entries(self) -> Entries:
        i, j, values = map(np.concatenate, zip(*self._blocks(), strict=True))
        return i, j, values

    def _blocks(self) -> Iterator[Entries]:
        for i, (test, (own_rows, all_rows)) in enumerate(
            zip(self._spaces[0], self._numbers[0], strict=True)
        ):
            for j, (trial, (own_columns, all_columns)) in enumerate(
                zip(self._spaces[1], self._numbers[1], strict=True)
            ):
                is_nest = self._nest.getType() == "nest"
                part = self._nest.getNestSubMatrix(i, j) if is_nest else self._nest
                if is_real(trial):
                    ones, values = part.createVecs()
                    ones.set(1)
                    part.mult(ones, values)
                    yield own_rows, all_columns.repeat(len(own_rows)), values.array.copy()
                elif is_real(test):
                    yield all_rows.repeat(len(own_columns)), own_columns, dense_row(part)
                else:
                    starts, columns, values = part.getValuesCSR()
                    yield own_rows.repeat(np.diff(starts)), all_columns[columns], values


def _global_numbers(space: WithGeometry) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each field, the places in the whole vector of this rank's entries and of all."""
    comm = space.comm
    slices = field_slices(space)
    first = comm.exscan(slices[-1].stop) or 0
    own = [first + np.arange(part.start, part.stop) for part in slices]
    return [(x, np.concatenate(comm.allgather(x))) for x in own]
