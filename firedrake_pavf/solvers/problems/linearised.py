"""The Jacobian of a problem, or its transpose, as a linear problem for the usual solvers.

The caller applies that matrix. The forms serve only to precondition.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl
from ufl import Form

from ...backend.assembly import Parameters
from ...backend.vectors import on_any_rank
from .formulation import SplitProblem, applied
from .jacobian import Jacobian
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
    return replace(problem, unknown=unknown, **parts)


class GivenEquations:
    """The equations action(z) + load = 0, with the methods of `StageEquations`.

    Their matrix is the Jacobian of `problem`, or its transpose.
    """

    fixed = None  # No part of the matrix is assembled here.
    drift = None

    def __init__(
        self, problem: StageProblem, transposed: bool, mat_type: str, parameters: Parameters
    ) -> None:
        structure = _linearised(problem.structure, transposed)
        single_stage = structure
        if problem.count > 1:
            single_stage = _linearised(problem.single_stage, transposed)
        self.problem = replace(problem, structure=structure, single_stage=single_stage, terms=())
        self.single_stage = Jacobian(single_stage, mat_type, parameters)

    def pose(self, action: Action, load: np.ndarray, locate: Callable[[], None]) -> None:
        """Take an `action` that neither keeps its argument nor its result.

        `locate` puts the point of linearisation into the Functions of the original problem.
        """
        self.action = action
        self._load = load
        self._locate = locate

    def linearise(self, z: np.ndarray) -> np.ndarray:
        self._locate()
        return np.zeros(z.shape[1])

    def residual(self, z: np.ndarray) -> np.ndarray:
        is_zero = not on_any_rank(self.problem.layout.space.comm, z.any())
        return self._load + (0 if is_zero else self.action(z))

    first_residual = residual

    def reassemble(self) -> None:
        self.single_stage.reassemble()

    def begin_step(self) -> None:
        """`pose` has given all."""
