"""Products and solves with the matrix of a symmetric form, on some degrees of freedom."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc
from ufl import Form

from ..backend.assembly import Parameters
from ..backend.products import Product, submatrix
from ..backend.vectors import compact
from ..backend.watching import Watch, inputs
from ..structure.probes import is_diagonal
from .factors.choices import MUMPS, PETSC_LU
from .factors.factorisation import Factorisation, bytes_of_factors
from .options import Manager, Options, Usage
from .outcome import OptionsError
from .problems.jacobian import scale


class MassOptions(NamedTuple):
    """How to solve. Each of the `factors` is tried if the one before fails."""

    factors: Sequence[Options]
    iteration: Options = {}  # noqa: RUF012
    at_once: bool = True  # whether complete factors may do without the iteration
    is_robust: bool = True  # whether a failure cannot be the fault of the user's options
    prefix: str | None = None
    usage: Usage = Usage(())


PIVOTING = MassOptions([MUMPS])


def factorised(ranks: int) -> MassOptions:
    """For a definite matrix that seldom changes."""
    return MassOptions([PETSC_LU]) if ranks == 1 else PIVOTING


def conjugate_gradients(tolerance: float) -> MassOptions:
    return MassOptions(
        [{"pc_type": "sor"}], {"ksp_type": "cg", "ksp_rtol": tolerance, "ksp_atol": 0}
    )


class MassSolver:
    """Solves with a symmetric form on the `free` degrees of freedom, and gives zero on the others.

    Arrays hold the degrees of freedom with these `indices`, or else all. The coefficients count as
    they were at the last `refresh`. `count` is told the nonlinear and linear iterations.
    """

    def __init__(
        self,
        form: Form,
        free: np.ndarray,
        parameters: Parameters,
        method: MassOptions,
        indices: np.ndarray | None = None,
        count: Callable[[int, int], object] = lambda *_: None,
    ) -> None:
        self.product = Product(form, parameters)
        self._watch = Watch(inputs([form]))
        self._free = free
        self._places = compact(np.flatnonzero(free))
        self._indices = np.arange(free.size) if indices is None else indices
        self._method = method
        self._count = count
        self._comm = self.product.matrix.comm.tompi4py()
        self._factors: Factorisation | None = None
        self._measure()

    def _measure(self) -> None:
        diagonal = self.product.matrix.getDiagonal().array
        self.is_diagonal = is_diagonal(
            lambda x: self.product(x[None]).copy(), diagonal.size, self._comm
        )
        self.diagonal = np.where(diagonal == 0, 1, diagonal)[self._indices]
        self._inverse = self._free / self.diagonal
        # PETSc takes small pivots for zeros, so the diagonal is scaled to 1.
        self._scales = abs(self.diagonal[self._places]) ** -0.5
        self._is_factorised = False

    def refresh(self) -> None:
        """Take the present values of the coefficients."""
        if self._watch.changed(self._comm):
            self.product.assemble()
            self._measure()
            self._watch.accept()

    @cached_property
    def snes(self) -> PETSc.SNES:
        """A SNES of which only the KSP is used."""
        method = self._method
        snes = PETSc.SNES().create(comm=self.product.matrix.comm)
        self._manager = Manager(method.usage, method.iteration, method.prefix, "pavf")
        self._manager.set_from_options(snes)
        return snes

    def _factorisation(self) -> Factorisation:
        if self._factors and self._is_factorised:
            return self._factors
        method = self._method
        matrix = submatrix(self.product.matrix, self._indices[self._places])
        self._x, self._y = matrix.createVecs()
        scale(matrix, self._scales, self._scales)
        self._factors = self._factors or Factorisation(
            matrix, method.factors, method.prefix, method.usage
        )
        self._factors.take(matrix)
        self._is_factorised = True
        return self._factors

    def memory(self) -> float:
        return bytes_of_factors(self._factors.pc) if self._factors else 0

    def __call__(self, load: np.ndarray) -> np.ndarray:
        if self.is_diagonal:
            return load * self._inverse
        result = np.zeros_like(load)
        result[self._places] = self._solved(load[self._places] * self._scales) * self._scales
        return result

    def _solved(self, load: np.ndarray) -> np.ndarray:
        factors = self._factorisation()
        self._x.array_w[:] = load
        if self._method.at_once and factors.is_complete:
            factors.pc.apply(self._x, self._y)
            self._count(0, 1)
            return self._y.array_r
        # The norms of a Krylov method could underflow.
        size = self._x.norm(PETSc.NormType.INFINITY)
        if not 0 < size < np.inf:
            return load
        self._x.array_w[:] = load / size
        self._y.zeroEntries()
        ksp = self.snes.ksp
        ksp.setPC(factors.pc)
        with self._manager.inserted_options(), factors.active():
            ksp.solve(self._x, self._y)
        self._count(0, ksp.its)
        if ksp.getConvergedReason() >= 0:
            return self._y.array_r * size
        if factors.move_on("a solve has failed"):
            factors.set_up()
            return self._solved(load)
        error = ConvergenceError if self._method.is_robust else OptionsError
        raise error(f"a solve with the mass matrix has failed after {ksp.its} iterations")
