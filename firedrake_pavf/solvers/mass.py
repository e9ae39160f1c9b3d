"""Products and solves with some rows and columns of a matrix, for explicit steps."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from ufl import Form

from ..backend.products import Product
from ..structure.probes import is_diagonal
from .factors.factorisation import Factorisation, bytes_of_factors
from .options import Manager
from .outcome import OptionsError
from .plan import Plan


class Submatrix:
    """The matrix of a symmetric form, on this rank's degrees of freedom with these `indices`."""

    def __init__(self, form: Form, indices: np.ndarray, plan: Plan) -> None:
        whole = Product(form, plan.form_compiler_parameters).matrix
        rows = (indices + whole.getOwnershipRange()[0]).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(rows, comm=whole.comm)
        self.matrix = whole.createSubMatrix(chosen, chosen)
        whole.destroy()
        self._x, self._y = self.matrix.createVecs()
        self.diagonal = self.matrix.getDiagonal().array.copy()
        self.is_diagonal = False
        self.is_diagonal = is_diagonal(self, indices.size, self.matrix.comm.tompi4py())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.is_diagonal:
            return self.diagonal * values
        result = np.empty_like(values)
        self._x.placeArray(values)
        self._y.placeArray(result)
        try:
            self.matrix.mult(self._x, self._y)
        finally:
            self._x.resetArray()
            self._y.resetArray()
        return result


class MassMatrix(Submatrix):
    """`solve` gives zero where a degree of freedom is not `free`, and tells `count` its work."""

    def __init__(
        self,
        form: Form,
        indices: np.ndarray,
        free: np.ndarray,
        plan: Plan,
        count: Callable[[int, int], None],
    ) -> None:
        super().__init__(form, indices, plan)
        self._free = free
        self._plan = plan
        self._count = count
        # PETSc takes small pivots for zeros, so the diagonal is scaled to 1.
        self._weights = free * self.diagonal ** (-1.0 if self.is_diagonal else -0.5)

    @cached_property
    def snes(self) -> PETSc.SNES:
        """Only its KSP is used."""
        snes = PETSc.SNES().create(comm=self.matrix.comm)
        self._manager = Manager(self._plan.usage, self._plan.iteration, self._plan.prefix, "pavf")
        self._manager.set_from_options(snes)
        return snes

    @cached_property
    def _factorisation(self) -> Factorisation:
        matrix = self.matrix.copy()
        plan = self._plan
        self._x.array_w[:] = self._weights
        matrix.diagonalScale(self._x, self._x)
        self._x.array_w[:] = ~self._free
        matrix.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        factorisation = Factorisation(matrix, plan.exact_factors, plan.prefix, plan.usage)
        factorisation.set_up()
        return factorisation

    def memory(self) -> float:
        return bytes_of_factors(self._factorisation.pc) if "_factorisation" in vars(self) else 0

    def solve(self, load: np.ndarray) -> np.ndarray:
        if self.is_diagonal:
            return load * self._weights
        ksp = self.snes.ksp
        factors = self._factorisation
        np.multiply(load, self._weights, out=self._x.array_w)
        if self._plan.at_once and factors.is_complete:
            factors.pc.apply(self._x, self._y)
            self._count(0, 1)
            return self._y.array_r * self._weights
        # The norms of a Krylov method could underflow.
        size = self._x.norm(PETSc.NormType.INFINITY)
        if not 0 < size < np.inf:
            return self._x.array_r * self._weights
        self._x.array_w[:] /= size
        self._y.zeroEntries()
        ksp.setPC(factors.pc)
        with self._manager.inserted_options(), factors.active():
            ksp.solve(self._x, self._y)
        self._count(0, ksp.its)
        if ksp.getConvergedReason() < 0:
            if factors.move_on("a solve has failed"):
                factors.set_up()
                return self.solve(load)
            error = ConvergenceError if self._plan.direct else OptionsError
            raise error(f"a solve with the mass matrix has failed after {ksp.its} iterations")
        return self._y.array_r * self._weights * size
