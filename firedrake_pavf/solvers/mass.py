"""Solves with the mass matrix, for the few things that need a gradient as a function."""

import numpy as np
from firedrake.petsc import PETSc
from ufl import Form

from ..backend.assembly import MatrixAssembler, Parameters
from ..backend.watching import Watch, inputs


class MassSolver:
    """Conjugate gradients on the unconstrained nodes. The matrix is scaled to a unit diagonal."""

    def __init__(self, mass: Form, free: np.ndarray, parameters: Parameters) -> None:
        self._assemble, self._free = MatrixAssembler(mass, mass, "aij", parameters), free
        self._watch, matrix = Watch(inputs([mass])), self._assemble.matrix
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._x, self._y = matrix.createVecs()
        self._ksp = PETSc.KSP().create(comm=matrix.comm)
        self._ksp.setType("cg")
        self._ksp.pc.setType("sor")
        self._ksp.setOperators(matrix)
        self._build()

    def _build(self) -> None:
        matrix = self._assemble()
        self.diagonal = matrix.getDiagonal().array_r.copy()
        self._x.array_w[:] = self._scale = self.diagonal**-0.5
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
