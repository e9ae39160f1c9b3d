"""The Jacobian of a problem, or its transpose, as a linear problem for the usual solvers.

The caller applies that matrix. The forms serve only to precondition.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl import Form

from ...backend.assembly import Parameters
from ...backend.vectors import on_any_rank
from .equilibration import Equilibration
from .formulation import SplitProblem, applied
from .operators import Operators
from .stage_operators import StageOperators
from .stages import StageProblem

Action = Callable[[np.ndarray], np.ndarray]  # on arrays with a row for each stage


def swapped(form: Form) -> Form:
    """A bilinear form's transpose."""
    return form if form.empty() else ufl.adjoint(form, derivatives_expanded=True)


def _linearised(problem: SplitProblem, transposed: bool) -> SplitProblem:
    """About what the Functions of `problem` hold."""
    fixed = problem.fixed
    varying = problem.varying_jacobian()
    if transposed:
        fixed = swapped(fixed)
        varying = swapped(varying)
    unknown = problem.layout.function()
    parts = {"fixed": fixed, "load": Form([]), "varying": applied(varying, unknown)}
    return replace(problem, unknown=unknown, linear=True, **parts)


class LinearOperators(Operators):
    """Of action(z) + load = 0."""

    def __init__(
        self,
        problem: SplitProblem,
        transposed: bool,
        scaling: Equilibration,
        mat_type: str,
        parameters: Parameters,
    ) -> None:
        super().__init__(_linearised(problem, transposed), scaling, mat_type, parameters)

    def pose(self, action: Action, load: np.ndarray) -> None:
        self._apply = action
        self._given = load[0]

    def _image(self, x: PETSc.Vec) -> np.ndarray:
        return self._apply((self._centred(x).array_r * self.scaling.units)[None])[0]

    def _evaluate(
        self, point: np.ndarray, x: PETSc.Vec, result: PETSc.Vec, out: np.ndarray
    ) -> None:
        image = (
            self._given + self._image(x) if on_any_rank(self._comm, point.any()) else self._given
        )
        np.multiply(image, self.scaling.weights, out=out)
        self._constrain(x, result)

    def mult(self, shell: PETSc.Mat | None, x: PETSc.Vec, result: PETSc.Vec) -> None:
        np.multiply(self._image(x), self.scaling.weights, out=result.array_w)
        self._constrain(x, result)


class LinearStageOperators(StageOperators):
    """A given linear problem for several stages, whose matrix is near to I ⊗ J₀ + X ⊗ J₁."""

    def __init__(
        self,
        problem: StageProblem,
        transposed: bool,
        scaling: Equilibration,
        mat_type: str,
        parameters: Parameters,
    ) -> None:
        structure, single_stage = (
            _linearised(x, transposed) for x in (problem.structure, problem.single_stage)
        )
        # The load holds J₁, whose changes must be noticed.
        structure = replace(structure, load=problem.structure.load)
        problem = replace(problem, structure=structure, single_stage=single_stage, terms=())
        super().__init__(problem, scaling, mat_type, parameters)

    def _multiply_by(self, structure: SplitProblem, parameters: Parameters) -> None:
        self._fixed = self._rate if structure.varying.empty() else None
        self._load = None

    def pose(self, action: Action, load: np.ndarray, locate: Callable[[], None]) -> None:
        """`locate` puts the mean over the step into the Functions of the original problem."""
        self._apply = action
        self._given = load
        self._locate = locate
        self._has_loaded = True

    def _move_to_mean(self, x: np.ndarray) -> np.ndarray:
        self._locate()
        return np.zeros(self.shape[1])

    def residual(self, x: np.ndarray) -> np.ndarray:
        self.latest[:] = self.physical(x)
        self._latest_x = x
        is_zero = not on_any_rank(self._comm, x.any())
        return self._weighted(self._given + (0 if is_zero else self._apply(self.latest)))

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._weighted(self._apply(self.physical(x.array_r.copy())).copy())
