"""The last resort: a factorisation of the exact Jacobian of all stages."""

from functools import cached_property

import numpy as np
from firedrake import TrialFunction
from firedrake.petsc import PETSc
from scipy.sparse import bsr_matrix

from ...backend.assembly import MatrixAssembler
from ...backend.constants import Constant
from ...symbolic.forms import total
from ..factors.choices import MUMPS
from ..factors.factorisation import Factorisation
from ..plan import Plan
from ..problems.formulation import applied
from ..problems.jacobian import scale
from ..problems.operators import Operators
from ..problems.stages import StageEquations
from .backoff import Backoff
from .base import Preconditioner
from .inner import FEW_ITERATIONS


class AllStages(Preconditioner):
    """An LU of the Jacobian of all stages, which has an s × s block for each entry of one.

    Where it is needed the Jacobian changes quickly, so it is built for every solve.
    """

    name = "MUMPS' LU of all stages"
    has_the_jacobian = True
    may_be_stationary = False

    def __init__(self, operators: Operators, plan: Plan) -> None:
        super().__init__(operators, False, Backoff())
        self._parameters = plan.form_compiler_parameters
        self._factorisation: Factorisation | None = None

    @cached_property
    def _assemblers(self) -> tuple[list[MatrixAssembler], list[list[Constant]]]:
        """For the fixed part, the load and each term, with the factors of that term's inputs."""
        problem = self.operators.problem
        layout = problem.layout
        load = applied(problem.structure.load, layout.split(TrialFunction(layout.space))[0])
        jacobians = [term.jacobian(layout) for term in problem.terms]
        forms = [problem.structure.fixed, load, *(form for form, _ in jacobians)]
        assemblers = [MatrixAssembler(x, total(forms), "aij", self._parameters) for x in forms]
        return assemblers, [factors for _, factors in jacobians]

    def is_outrun(self, iterations: int, rebuilt: bool) -> bool:
        return iterations > FEW_ITERATIONS

    @property
    def factors(self) -> list[PETSc.PC]:
        return [self._factorisation.pc] if self._factorisation else []

    def rebuild(self, x: np.ndarray) -> bool:
        operators = self.operators
        problem = operators.problem
        assert isinstance(operators.equations, StageEquations)
        point = operators.equations.point(operators.physical(x))
        s = problem.count
        (fixed, load, *assemblers), weights = self._assemblers
        single = fixed()
        starts, columns, values = single.getValuesCSR()
        blocks = np.multiply.outer(values, np.eye(s))
        blocks += np.multiply.outer(load().getValuesCSR()[2], problem.X)
        for term, assemble, factors in zip(problem.terms, assemblers, weights, strict=True):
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
        scale(
            matrix, np.repeat(operators.scaling.weights, s), np.repeat(operators.scaling.units, s)
        )
        rows = np.add.outer((problem.layout.constrained + first) * s, np.arange(s))
        matrix.zeroRowsColumns(rows.ravel().astype(PETSc.IntType))
        self._factorisation.set_up()
        return True

    def solve(self, residual: np.ndarray) -> np.ndarray:
        self._x.array_w[:] = residual.reshape(self.operators.layout.shape).T.ravel()
        self.factors[0].apply(self._x, self._y)
        return self._y.array_r.reshape(-1, self.operators.problem.count).T.ravel()
