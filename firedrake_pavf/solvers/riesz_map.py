"""Turning a gradient into a function, by an inner product such as the mass form."""

import numpy as np
from firedrake.petsc import PETSc
from ufl import Form

from ..backend.assembly import MatrixAssembler, Parameters
from ..backend.watching import Watch, inputs


class RieszMap:
    """Solves on the unconstrained nodes: by conjugate gradients, or if `stiff` by LU.

    An `indefinite` form needs a factorisation that pivots.
    """

    def __init__(
        self,
        form: Form,
        free: np.ndarray,
        parameters: Parameters,
        stiff: bool = False,
        indefinite: bool = False,
    ) -> None:
        self._assemble = MatrixAssembler(form, form, "aij", parameters)
        self._free = free
        self._watch = Watch(inputs([form]))
        matrix = self._assemble.matrix
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._x, self._y = matrix.createVecs()
        self._ksp = PETSc.KSP().create(comm=matrix.comm)
        self._ksp.setType("preonly" if stiff else "cg")
        self._ksp.pc.setType("lu" if stiff else "sor")
        if indefinite or (stiff and matrix.comm.size > 1):
            self._ksp.pc.setFactorSolverType("mumps")
        self._ksp.setOperators(matrix)
        self._build()

    def _build(self) -> None:
        matrix = self._assemble()
        diagonal = abs(matrix.getDiagonal().array_r)
        self._x.array_w[:] = self._scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
        matrix.diagonalScale(self._x, self._x)
        rows = np.flatnonzero(~self._free) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType))

    def refresh(self) -> None:
        if self._watch.changed(self._x.comm.tompi4py()):
            self._build()
            self._watch.accept()

    def __call__(self, load: np.ndarray, tolerance: float) -> np.ndarray:
        self._x.array_w[:] = load * self._free * self._scale
        self._ksp.setTolerances(rtol=tolerance, atol=0)
        self._ksp.solve(self._x, self._y)
        return self._y.array_r * self._scale
