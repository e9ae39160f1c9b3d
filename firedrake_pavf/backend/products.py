"""Products of a fixed matrix with several vectors at once."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_matrix
from ufl import Form

from .assembly import MatrixAssembler, Parameters
from .vectors import open_vector


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy that does not store them."""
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
        self._form, self._parameters = form, parameters
        self._assembler: MatrixAssembler | None = None
        self._assembled = False
        self.assemble()

    def assemble(self) -> None:
        """Take the present values of the coefficients."""
        assembler = self._assembler or MatrixAssembler(
            self._form, self._form, "aij", self._parameters
        )
        # Its matrix takes memory, so it is kept only for a form that is seen to change.
        self._assembler, self._assembled = assembler if self._assembled else None, True
        full = assembler()
        self.matrix = without_zeros(full)
        if self._assembler is None:
            full.destroy()  # Python would free it only when it next collects cycles.
        (self._x, self._given), (self._y, self._found) = map(open_vector, self.matrix.createVecs())
        self._dense: dict[int, tuple[np.ndarray, PETSc.Mat, PETSc.Mat]] = {}

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The products, in an array that the next call may overwrite."""
        count = len(rows)
        if count == 1:
            self._given[:] = rows[0]
            self.matrix.mult(self._x, self._y)
            return self._found[None]
        if count not in self._dense:
            values = np.zeros(rows.shape)
            sizes = (self._x.getSizes(), (None, count))
            given = PETSc.Mat().createDense(sizes, array=values.ravel(), comm=self.matrix.comm)
            self._dense[count] = values, given, self.matrix.matMult(given)
        values, given, result = self._dense[count]
        values[:] = rows
        self.matrix.matMult(given, result)
        return result.getDenseArray(readonly=True).T
