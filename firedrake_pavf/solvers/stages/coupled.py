"""The last resort: a factorisation of the exact Jacobian of all stages."""

import numpy as np
import petsctools
from firedrake import TrialFunction
from firedrake.petsc import PETSc
from scipy.sparse import bsr_matrix

from ...backend.assembly import MatrixAssembler, Parameters
from ...symbolic.collocation import integration
from ...symbolic.forms import substitute, total
from .problem import StageProblem

_OPTIONS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}


class CoupledFactors:
    """Its matrix has a dense block over the stages for each entry of a single stage's."""

    def __init__(self, problem: StageProblem, parameters: Parameters) -> None:
        self._problem, layout, load = problem, problem.layout, problem.structure.load
        if not load.empty():
            increment = layout.split(TrialFunction(layout.space))[0]
            load = substitute(load, {load.arguments()[1]: increment})
        jacobians = [term.jacobian(layout) for term in problem.terms]
        forms = [problem.structure.fixed, load, *(form for form, _ in jacobians)]
        self._fixed, self._load, *self._terms = (
            MatrixAssembler(form, total(forms), "aij", parameters) for form in forms
        )
        self._factors = [factors for _, factors in jacobians]
        self._manager = petsctools.OptionsManager(_OPTIONS, None, "pavf_coupled")
        self.pc = PETSc.PC().create(comm=layout.space.comm)
        self._manager.set_from_options(self.pc)
        self._matrix: PETSc.Mat | None = None

    def rebuild(self, point: tuple[np.ndarray, ...], rows: np.ndarray, units: np.ndarray) -> None:
        """Factorise at `point`, with one stage's equations and unknowns scaled by these factors."""
        s, single = self._problem.count, self._fixed()
        starts, columns, values = single.getValuesCSR()
        blocks = np.multiply.outer(values, np.eye(s))
        blocks += np.multiply.outer(self._load().getValuesCSR()[2], integration(s))
        for term, assemble, factors in zip(
            self._problem.terms, self._terms, self._factors, strict=True
        ):
            for q in term.visit(*point):
                for k in range(s):
                    for factor, weight in zip(factors, term.sampling.mixing[q, :, k], strict=True):
                        factor.assign(weight)
                    values = assemble().getValuesCSR()[2]
                    blocks[:, :, k] += np.outer(values, term.sampling.weights[:, q])
        (local, size), first = single.getSizes()[0], single.getOwnershipRange()[0]
        csr = bsr_matrix((blocks, columns, starts), shape=(local * s, size * s)).tocsr()
        entries = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
        if self._matrix is None:
            sizes = ((local * s, size * s),) * 2
            self._matrix = PETSc.Mat().createAIJ(sizes, csr=entries, comm=single.comm)
            self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self._matrix.setOptionsPrefix(self._manager.options_prefix)
            self._x, self._y = self._matrix.createVecs()
            self.pc.setOperators(self._matrix, self._matrix)
        else:
            self._matrix.setValuesCSR(*entries)
            self._matrix.assemble()
        self._y.array_w[:], self._x.array_w[:] = np.repeat(rows, s), np.repeat(units, s)
        self._matrix.diagonalScale(self._y, self._x)
        fixed = np.add.outer((self._problem.layout.constrained + first) * s, np.arange(s))
        self._matrix.zeroRowsColumns(fixed.ravel().astype(PETSc.IntType))
        with self._manager.inserted_options():
            self.pc.setUp()

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Both arrays have a row for each stage."""
        self._x.array_w[:] = residual.T.ravel()
        self.pc.apply(self._x, self._y)
        return self._y.array_r.reshape(-1, len(residual)).T
