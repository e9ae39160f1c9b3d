"""Products of a fixed matrix with several vectors at once."""

from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_matrix
from ufl import Form

from .assembly import MatrixAssembler, Parameters
from .combination import Call
from .vectors import open_vector


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy of `matrix` that stores no zeros."""
    starts, columns, values = matrix.getValuesCSR()
    sizes = (rows, _), (_, width) = matrix.getSizes()
    local = csr_matrix((values, columns, starts), shape=(rows, width))
    local.eliminate_zeros()
    entries = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType))
    return PETSc.Mat().createAIJ(sizes, csr=(*entries, local.data), comm=matrix.comm)


class Product:
    """Multiplies each row of an array by the matrix of a form.

    Products are bound by memory traffic. So the zeros that stand in the blocks of a mass or a
    canonical matrix are dropped, and all rows share one pass over the rest.
    """

    def __init__(self, form: Form, parameters: Parameters) -> None:
        self._form = form
        self._parameters = parameters
        self._assembler: MatrixAssembler | None = None
        self._assembled = False
        self.assemble()

    def assemble(self) -> None:
        """Take the present values of the coefficients."""
        assembler = self._assembler or MatrixAssembler(
            self._form, self._form, "aij", self._parameters
        )
        # Its matrix takes memory, so it is kept only for a form that is seen to change.
        self._assembler = assembler if self._assembled else None
        self._assembled = True
        full = assembler()
        self.matrix = without_zeros(full)
        if self._assembler is None:
            full.destroy()  # Python would free it only when it next collects cycles.
        self._prepared: dict[int, tuple[np.ndarray, Call, np.ndarray]] = {}

    def prepared(self, count: int) -> tuple[np.ndarray, Call, np.ndarray]:
        """`count` rows to fill, a call that multiplies them, and the products, until `assemble`."""
        if count not in self._prepared:
            self._prepared[count] = self._prepare(count)
        return self._prepared[count]

    def _prepare(self, count: int) -> tuple[np.ndarray, Call, np.ndarray]:
        matrix = self.matrix
        if count == 1:
            (x, given), (y, found) = map(open_vector, matrix.createVecs())
            return given[None], partial(matrix.mult, x, y), found[None]
        sizes = matrix.getSizes()[1]
        given = np.zeros((count, sizes[0]))
        x = PETSc.Mat().createDense((sizes, (None, count)), array=given.ravel(), comm=matrix.comm)
        y = matrix.matMult(x)
        return given, partial(matrix.matMult, x, y), y.getDenseArray(readonly=True).T

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The products, in an array that the next call may overwrite."""
        given, multiply, found = self.prepared(len(rows))
        given[:] = rows
        multiply()
        return found
