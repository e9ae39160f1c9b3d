"""The Jacobian of a problem with one stage as a matrix, with its fixed part assembled once."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from firedrake.petsc import PETSc
from ufl import Form

from ...backend.assembly import MatrixAssembler, Parameters, VectorAssembler
from ...backend.combination import Call
from ...backend.products import times, without_zeros
from ...backend.vectors import Writer, on_any_rank
from ...symbolic.forms import differentiate, total
from .equilibration import Equilibration
from .formulation import SplitProblem


def _between_cells(form: Form) -> bool:
    return any(x.integral_type().startswith("interior_facet") for x in form.integrals())


class Jacobian:
    """Assembles the derivative of a `SplitProblem`. It is `constant` if no part of it varies."""

    def __init__(self, problem: SplitProblem, mat_type: str, parameters: Parameters) -> None:
        self.problem = problem
        self._mat_type = mat_type
        self._parameters = parameters
        self._varying = problem.varying_jacobian()
        self.constant = self._varying.empty()
        self._pattern = total([problem.fixed, self._varying])
        self._fixed = MatrixAssembler(problem.fixed, self._pattern, mat_type, parameters)
        self.reassemble()
        self.move_to = Writer(problem.unknown)
        self._constrained = problem.layout.constrained
        self._has_bcs = on_any_rank(problem.layout.space.comm, self._constrained.size)

    def on_cells(self) -> "Jacobian | None":
        """This Jacobian without the varying terms between cells, if no others couple cells."""
        problem = self.problem
        if _between_cells(problem.fixed) or not _between_cells(self._varying):
            return None
        kept = [x for x in problem.varying.integrals() if not _between_cells(Form([x]))]
        return Jacobian(replace(problem, varying=Form(kept)), self._mat_type, self._parameters)

    @cached_property
    def _assembler(self) -> MatrixAssembler:
        return MatrixAssembler(self._varying, self._pattern, self._mat_type, self._parameters)

    @property
    def matrix(self) -> PETSc.Mat:
        """The matrix that `assemble` fills. It takes no memory until it is asked for."""
        return self._assembler.matrix

    @property
    def fixed(self) -> PETSc.Mat:
        """The matrix of the fixed part."""
        return self._fixed.matrix

    def reassemble(self) -> None:
        """Take the present values of the coefficients in the fixed part."""
        self._fixed()
        self._compact: PETSc.Mat | None = None

    def times_fixed(self, x: np.ndarray, y: np.ndarray) -> Call:
        """A call that sets `y` to the fixed part times `x`, until the next `reassemble`.

        The fixed part has room for the entries of the varying one. With terms between cells, as in
        shallow water, those zeros would add half to the time of a step.
        """
        full = self._fixed.matrix
        if self._compact is None:
            copy = without_zeros(full)
            entries, stored = (each.getInfo()["nz_used"] for each in (copy, full))
            # An entry takes 12 bytes with its index, and at least 8 in a block.
            self._compact = copy if 12 * entries < 8 * stored else full
        sizes = full.getSizes()[0]
        vectors = (PETSc.Vec().createWithArray(each, sizes, comm=full.comm) for each in (x, y))
        return partial(self._compact.mult, *vectors)

    def assemble(self, unknown: np.ndarray) -> PETSc.Mat:
        """The Jacobian at `unknown`, in the user's units and without boundary conditions."""
        self.move_to(unknown)
        self._assembler().axpy(1, self._fixed.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return self.matrix

    def constrain(self, scaling: Equilibration) -> None:
        """Scale the assembled matrix, and give it the rows of the identity on constrained nodes."""
        matrix = self.matrix
        if scaling.is_active:
            scale(matrix, scaling.weights, scaling.units)
        if self._has_bcs:
            rows = self._constrained + matrix.getOwnershipRange()[0]
            matrix.zeroRowsColumns(rows.astype(PETSc.IntType))

    def action(self, direction: np.ndarray) -> np.ndarray:
        """The Jacobian times `direction`, at the unknown of `move_to`. It leaves `matrix` alone."""
        set_direction, varying = self._action
        set_direction(direction)
        return times(self.fixed, direction) + varying()

    @cached_property
    def _action(self) -> tuple[Writer, VectorAssembler]:
        direction = self.problem.layout.function()
        form = differentiate(self.problem.varying, self.problem.unknown, direction)
        return Writer(direction), VectorAssembler(form, self._parameters)


def scale(matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> None:
    """Multiply the rows and the columns of a square matrix by these factors."""
    left, right = matrix.createVecs()
    left.array_w[:] = rows
    right.array_w[:] = columns
    matrix.diagonalScale(left, right)
