"""The residual and Jacobian of a problem, with the fixed parts assembled once."""

from functools import cached_property, partial

from firedrake.petsc import PETSc

from ..backend.assembly import MatrixAssembler, Parameters, VectorAssembler
from ..backend.products import Product
from ..backend.vectors import Writer, on_any_rank, read
from ..backend.watching import Watch, inputs
from ..symbolic.forms import differentiate, substitute, total
from .formulation import SplitProblem


class Operators:
    """Evaluates a `SplitProblem` on PETSc vectors. Constrained rows are those of the identity."""

    def __init__(self, problem: SplitProblem, mat_type: str, parameters: Parameters) -> None:
        self._problem, layout = problem, problem.layout
        self._comm = layout.space.comm
        self._constrained = layout.constrained
        self._has_bcs = on_any_rank(self._comm, self._constrained.size)
        varying = problem.varying_jacobian()
        self.constant = varying.empty()
        pattern = total([problem.fixed, varying])
        self._fixed = MatrixAssembler(problem.fixed, pattern, mat_type, parameters)
        self._new_jacobian = partial(MatrixAssembler, varying, pattern, mat_type, parameters)
        self._residual = VectorAssembler(problem.varying, parameters)
        direction = layout.function()
        self._set_unknown, self._set_direction = Writer(problem.unknown), Writer(direction)
        action = differentiate(problem.varying, problem.unknown, direction)
        self._action = VectorAssembler(action, parameters)
        roles = {}
        if not self.constant:
            test, trial = varying.arguments()
            roles = {test: direction, trial: test}
        self._transposed_action = VectorAssembler(substitute(varying, roles), parameters)
        self._load = None if problem.load.empty() else Product(problem.load, parameters)
        self._watch = Watch(inputs([problem.fixed, problem.load]))
        self._fixed()

    @cached_property
    def _jacobian(self) -> MatrixAssembler:
        return self._new_jacobian()

    @property
    def matrix(self) -> PETSc.Mat:
        """What `assemble` fills. It takes no memory until it is asked for."""
        return self._jacobian.matrix

    def vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self._fixed.matrix.createVecs()

    def refresh(self) -> bool:
        """Assemble the fixed parts again if their inputs have changed, and say whether they had."""
        changed = self._watch.changed(self._comm)
        if changed:
            self._fixed()
            if self._load:
                self._load.assemble()
            self._watch.accept()
        return changed

    def begin_step(self) -> None:
        """Apply the load matrix to the present levels."""
        if self._load:
            (self._loaded,) = self._load(read(self._problem.base)[None])

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self._set_unknown(x.array_r)
        values = result.array_w
        values[:] = self._residual()
        if self._load:
            values += self._loaded
        self._add_fixed(x, result, skip=not on_any_rank(self._comm, x.array_r.any()))

    def mult(self, shell: PETSc.Mat | None, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """The action of the Jacobian, which is far cheaper than assembling it."""
        self._set_direction(x.array_r)
        result.array_w[:] = self._action()
        self._add_fixed(x, result)

    def multTranspose(self, shell: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """For the few methods, such as BiCG, that ask for it."""
        self._set_direction(x.array_r)
        result.array_w[:] = self._transposed_action()
        self._fixed.matrix.multTransposeAdd(x, result, result)
        result.array[self._constrained] = x.array_r[self._constrained]

    def _add_fixed(self, x: PETSc.Vec, result: PETSc.Vec, skip: bool = False) -> None:
        if not skip:
            self._fixed.matrix.multAdd(x, result, result)
        if self._has_bcs:
            result.array[self._constrained] = x.array_r[self._constrained]

    def assemble(self, x: PETSc.Vec) -> None:
        """Put the Jacobian at `x` into `matrix`."""
        self._set_unknown(x.array_r)
        self._jacobian().axpy(1, self._fixed.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self._has_bcs:
            rows = self._constrained + self.matrix.getOwnershipRange()[0]
            self.matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
