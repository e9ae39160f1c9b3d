"""Trying a preconditioner before relying on it."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc


def contraction(matrix: PETSc.Mat, apply: Callable[[PETSc.Vec, PETSc.Vec], None]) -> float:
    """What one iteration with `apply` leaves of the worst error, by the power method."""
    (error, image), solved = matrix.createVecs(), matrix.createVecRight()
    error.array_w[:] = np.random.default_rng(0).uniform(0, 1, error.getLocalSize())
    for _ in range(3):
        if error.normalize() <= 1e-8:
            return 0.0
        matrix.mult(error, image)
        apply(image, solved)
        error.axpy(-1, solved)
    return error.norm()
