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


def submatrix(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray | None = None) -> PETSc.Mat:
    """A copy of some `rows`, and of the same or other `columns`, as each rank numbers its own."""
    if matrix.getType().endswith("baij"):  # Its blocks could only be taken whole.
        matrix = matrix.convert("aij", PETSc.Mat())
    starts = matrix.getOwnershipRange()[0], matrix.getOwnershipRangeColumn()[0]
    places = (
        PETSc.IS().createGeneral((own + start).astype(PETSc.IntType), matrix.comm)
        for own, start in zip((rows, rows if columns is None else columns), starts, strict=True)
    )
    return matrix.createSubMatrix(*places)


def times(matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
    """One product, in a new array."""
    return MatrixProduct(matrix)(values[None])[0]


class MatrixProduct:
    """Multiplies each row of an array by `matrix`. All rows share one pass over its entries."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._prepared: dict[int, tuple[np.ndarray, Call, np.ndarray]] = {}

    def prepared(self, count: int) -> tuple[np.ndarray, Call, np.ndarray]:
        """`count` rows to fill, a call that multiplies them, and the products."""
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


class Product(MatrixProduct):
    """A `MatrixProduct` with the matrix of a form.

    Products are bound by memory traffic. So the zeros that stand in the blocks of a mass or a
    canonical matrix are dropped.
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
        super().__init__(without_zeros(full))
        if self._assembler is None:
            full.destroy()  # Python would free it only when it next collects cycles.
