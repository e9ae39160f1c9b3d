"""Trying a preconditioner before relying on it."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ... import roundoff

_ROUNDS = 3  # enough for the worst error to stand out by a factor that matters


@np.errstate(all="ignore")  # Factors that have overflowed fail the trial.
def contraction(matrix: PETSc.Mat, apply: Callable[[PETSc.Vec, PETSc.Vec], None]) -> float:
    """What one iteration with `apply` leaves of the worst error, by the power method."""
    (error, image) = matrix.createVecs()
    solved = matrix.createVecRight()
    error.array_w[:] = np.random.default_rng(0).uniform(0, 1, error.getLocalSize())
    for _ in range(_ROUNDS):
        if error.normalize() <= roundoff.ACCUMULATED:  # Round-off would show no contraction.
            return 0.0
        matrix.mult(error, image)
        apply(image, solved)
        error.axpy(-1, solved)
    return error.norm()
