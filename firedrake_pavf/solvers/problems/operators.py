"""The residual and Jacobian of a problem, with the fixed parts assembled once."""

import weakref
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from ufl import Form

from ...backend.assembly import MatrixAssembler, Parameters, VectorAssembler
from ...backend.products import Product, without_zeros
from ...backend.vectors import Writer, on_any_rank, open_vector, read, summed
from ...backend.watching import Watch, inputs
from ...symbolic.forms import differentiate, substitute, total
from .equilibration import Equilibration
from .formulation import SplitProblem
from .layout import Layout, StackedLayout

_WORTH_A_COPY = 30  # products with one matrix, which take as long as dropping its zeros
_SAMPLED_ROWS = 100  # which give the share of zeros to a few percent
_SPARSER = 2 / 3  # Blocks need 8 bytes for each entry, and single entries 12.


class _Weak:
    """A strong reference would make a cycle through PETSc, which Python cannot collect."""

    def __init__(self, target: Any) -> None:
        self._target = weakref.ref(target)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target(), name)


def shell_of(operators: Any, layout: Layout | StackedLayout) -> PETSc.Mat:
    """The Jacobian at the point of the last residual, as a matrix that calls their `mult`."""
    sizes = ((layout.size, None),) * 2
    return PETSc.Mat().createPython(sizes, _Weak(operators), comm=layout.space.comm).setUp()


def _between_cells(form: Form) -> bool:
    return any(x.integral_type().startswith("interior_facet") for x in form.integrals())


class Operators:
    """Evaluates a `SplitProblem` in scaled unknowns. Constrained rows are those of the identity.

    Arrays that it returns are overwritten by the next call.
    """

    def __init__(
        self, problem: SplitProblem, scaling: Equilibration, mat_type: str, parameters: Parameters
    ) -> None:
        self.unscaled = problem
        self.scaling = scaling
        self._mat_type = mat_type
        self._parameters = parameters
        self._problem = problem = scaling.of_problem(problem)
        self.layout = layout = problem.layout
        self._comm = layout.space.comm
        self._constrained = layout.constrained
        self._null_space = layout.null_space
        self._has_bcs = on_any_rank(self._comm, self._constrained.size)
        varying = problem.varying_jacobian()
        self.constant = varying.empty()
        pattern = total([problem.fixed, varying])
        self._fixed = MatrixAssembler(problem.fixed, pattern, mat_type, parameters)
        self._new_jacobian = partial(MatrixAssembler, varying, pattern, mat_type, parameters)
        self._residual = VectorAssembler(problem.varying, parameters)
        direction = layout.function()
        self._set_unknown = Writer(problem.unknown)
        self._set_direction = Writer(direction)
        action = differentiate(problem.varying, problem.unknown, direction)
        self._action = VectorAssembler(action, parameters)
        roles = {}
        if not self.constant:
            test, trial = varying.arguments()
            roles = {test: direction, trial: test}
        self._transposed_action = VectorAssembler(substitute(varying, roles), parameters)
        self._load = None if problem.load.empty() else Product(problem.load, parameters)
        self._loaded: np.ndarray | float = 0.0
        self._watch = Watch(inputs([problem.fixed, problem.load]))
        vectors = map(open_vector, self._fixed().createVecs())
        (self._x, self._point), (self._y, self._result) = vectors
        self._copy = self._x.duplicate() if layout.null_space else None
        self._multiplier: PETSc.Mat | None = None
        self._products = 0

    @cached_property
    def on_cells(self) -> "Operators | None":
        """These operators without the varying terms between cells, if no others couple cells."""
        problem = self.unscaled
        if _between_cells(problem.fixed) or not _between_cells(problem.varying_jacobian()):
            return None
        kept = (x for x in problem.varying.integrals() if not _between_cells(Form([x])))
        problem = replace(problem, varying=Form(list(kept)))
        return Operators(problem, self.scaling, self._mat_type, self._parameters)

    @cached_property
    def shell(self) -> PETSc.Mat:
        return shell_of(self, self.layout)

    @cached_property
    def _jacobian(self) -> MatrixAssembler:
        return self._new_jacobian()

    @property
    def matrix(self) -> PETSc.Mat:
        """What `assemble` fills. It takes no memory until it is asked for."""
        return self._jacobian.matrix

    def reassemble_if_changed(self) -> bool:
        """Assemble the fixed parts again if their inputs have changed, and say whether they had."""
        changed = self._watch.changed(self._comm)
        if changed:
            self._fixed()
            self._multiplier = None
            self._products = 0
            if self._load:
                self._load.assemble()
            self._watch.accept()
        return changed

    def begin_step(self) -> None:
        """Apply the load matrix to the present levels."""
        if self._load:
            self._loaded = self._load(read(self._problem.base)[None])[0]

    def residual(self, x: np.ndarray) -> np.ndarray:
        self._point[:] = x
        self._evaluate(x, self._x, self._y, self._result)
        return self._result

    def block_action(self, direction: np.ndarray) -> np.ndarray:
        """The Jacobian at the last residual's point times `direction`, to measure its blocks."""
        self._point[:] = direction
        self.mult(None, self._x, self._y)
        return self._result

    def form_function(self, snes: PETSc.SNES | None, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self._evaluate(x.array_r, x, result, result.array_w)

    def _evaluate(
        self, point: np.ndarray, x: PETSc.Vec, result: PETSc.Vec, out: np.ndarray
    ) -> None:
        centred = self._centred(x)
        self._set_unknown(point if centred is x else centred.array_r)
        np.add(self._residual(), self._loaded, out=out)
        if on_any_rank(self._comm, np.count_nonzero(point)):
            self._add_fixed(centred, result)
        self._constrain(x, result)

    def mult(self, shell: PETSc.Mat | None, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """The action of the Jacobian, which is far cheaper than assembling it."""
        self._set_direction((centred := self._centred(x)).array_r)
        result.array_w[:] = self._action()
        self._add_fixed(centred, result)
        self._constrain(x, result)

    def multTranspose(self, shell: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """For the few methods, such as BiCG, that ask for it."""
        self._set_direction((centred := self._centred(x)).array_r)
        result.array_w[:] = self._transposed_action()
        self._fixed.matrix.multTransposeAdd(centred, result, result)
        self._constrain(x, result)

    def _centred(self, x: PETSc.Vec) -> PETSc.Vec:
        if self._copy is None:
            return x
        self._copy.array_w[:] = self._null_space.centred(x.array_r)
        return self._copy

    def _add_fixed(self, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self._products += 1
        if self._products == _WORTH_A_COPY:
            self._multiplier = self._compressed()
        (self._multiplier or self._fixed.matrix).multAdd(x, result, result)

    def _compressed(self) -> PETSc.Mat | None:
        """The fixed part without its room for the varying part's entries, if that is much.

        With terms between cells, as in shallow water, those zeros add half to the time of a step.
        """
        full = self._fixed.matrix
        rows = range(*full.getOwnershipRange())
        sample = [full.getRow(row)[1] for row in rows[:: len(rows) // _SAMPLED_ROWS + 1]]
        counts = summed(self._comm, [sum(map(f, sample)) for f in (np.count_nonzero, len)])
        return without_zeros(full) if counts[0] < _SPARSER * counts[1] else None

    def _constrain(self, x: PETSc.Vec, result: PETSc.Vec) -> None:
        if self._has_bcs:
            if self._copy is not None:
                result.array[:] = self._null_space.balanced(result.array_r)
            result.array[self._constrained] = x.array_r[self._constrained]

    def assemble(self, x: np.ndarray) -> None:
        """Put the Jacobian at `x` into `matrix`. A null space is only pinned there."""
        self._set_unknown(self._null_space.centred(x))
        self._jacobian().axpy(1, self._fixed.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self._has_bcs:
            rows = self._constrained + self.matrix.getOwnershipRange()[0]
            self.matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
