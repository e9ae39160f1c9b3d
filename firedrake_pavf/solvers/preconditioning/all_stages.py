"""The last resort: a factorisation of the exact Jacobian of all stages."""

import numpy as np
from firedrake import TrialFunction
from firedrake.petsc import PETSc
from scipy.sparse import bsr_matrix

from ...backend.assembly import MatrixAssembler
from ...symbolic.collocation import integration
from ...symbolic.forms import substitute, total
from ..factors.choices import MUMPS
from ..factors.factorisation import Factorisation
from ..plan import Plan
from ..problems.stage_operators import StageOperators
from .backoff import Backoff
from .stages import OfStages

_SLOW_KRYLOV = 4  # iterations, where exact factors need one


class AllStages(OfStages):
    """An LU of the Jacobian of all stages, which has an s × s block for each entry of one.

    Where it is needed the Jacobian changes quickly, so it is always due.
    """

    name = "MUMPS' LU of all stages"
    has_the_jacobian = True

    def __init__(self, operators: StageOperators, plan: Plan) -> None:
        super().__init__(operators, False, Backoff())
        problem = operators.problem
        parameters = plan.form_compiler_parameters
        self._problem = problem
        layout = problem.layout
        load = problem.structure.load
        if not load.empty():
            increment = layout.split(TrialFunction(layout.space))[0]
            load = substitute(load, {load.arguments()[1]: increment})
        jacobians = [term.jacobian(layout) for term in problem.terms]
        forms = [problem.structure.fixed, load, *(form for form, _ in jacobians)]
        self._fixed, self._load, *self._terms = (
            MatrixAssembler(form, total(forms), "aij", parameters) for form in forms
        )
        self._weights = [factors for _, factors in jacobians]
        self._factorisation: Factorisation | None = None

    def is_outrun(self, iterations: int, rebuilt: bool) -> bool:
        return iterations > _SLOW_KRYLOV

    @property
    def factors(self) -> list[PETSc.PC]:
        return [self._factorisation.pc] if self._factorisation else []

    def rebuild(self, unknown: np.ndarray) -> bool:
        operators = self._operators
        point = operators.point(operators.physical(unknown))
        s = self._problem.count
        single = self._fixed()
        starts, columns, values = single.getValuesCSR()
        blocks = np.multiply.outer(values, np.eye(s))
        blocks += np.multiply.outer(self._load().getValuesCSR()[2], integration(s))
        for term, assemble, factors in zip(
            self._problem.terms, self._terms, self._weights, strict=True
        ):
            for q in term.visit(*point):
                for k in range(s):
                    for factor, weight in zip(factors, term.sampling.mixing[q, :, k], strict=True):
                        factor.assign(weight)
                    values = assemble().getValuesCSR()[2]
                    blocks[:, :, k] += np.outer(values, term.sampling.weights[:, q])
        (local, size) = single.getSizes()[0]
        first = single.getOwnershipRange()[0]
        csr = bsr_matrix((blocks, columns, starts), shape=(local * s, size * s)).tocsr()
        entries = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
        if self._factorisation is None:
            sizes = ((local * s, size * s),) * 2
            matrix = PETSc.Mat().createAIJ(sizes, csr=entries, comm=single.comm)
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            self._factorisation = Factorisation(matrix, [MUMPS])
            self._x, self._y = matrix.createVecs()
        else:
            matrix = self._factorisation.matrix
            matrix.setValuesCSR(*entries)
            matrix.assemble()
        self._y.array_w[:] = np.repeat(operators.rows, s)
        self._x.array_w[:] = np.repeat(operators.units, s)
        matrix.diagonalScale(self._y, self._x)
        fixed = np.add.outer((operators.constrained + first) * s, np.arange(s))
        matrix.zeroRowsColumns(fixed.ravel().astype(PETSc.IntType))
        self._factorisation.set_up()
        return True

    def solve(self, residual: np.ndarray) -> np.ndarray:
        self._x.array_w[:] = residual.reshape(self._operators.shape).T.ravel()
        self.factors[0].apply(self._x, self._y)
        return self._y.array_r.reshape(-1, self._operators.count).T.ravel()
