"""Lanczos' method for the two ends of a spectrum."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.linalg import eigvalsh_tridiagonal

from .. import roundoff
from ..backend.vectors import added

Operator = Callable[[np.ndarray], np.ndarray]


class Tridiagonal(NamedTuple):
    """A matrix restricted to a Krylov space. `is_complete` says that the space is invariant."""

    diagonal: list[float]
    beside: list[float]
    is_complete: bool

    def ritz_values(self) -> np.ndarray:
        """The eigenvalues in rising order. They lie between the ends of the matrix's spectrum."""
        return eigvalsh_tridiagonal(self.diagonal, self.beside)


def lanczos(
    comm: MPI.Comm, start: np.ndarray, matrix: Operator, metric: Operator = np.copy
) -> Iterator[Tridiagonal]:
    """The product of a symmetric `matrix` and a semidefinite `metric`, after each step.

    The metric may have either sign. The vectors are not orthogonalised again, which only repeats
    eigenvalues that have converged. Raises FloatingPointError if a product is not finite.
    """
    new = start
    old = np.zeros_like(start)
    image = metric(new)
    square = added(comm, new @ image)
    sign = math.copysign(1, square)
    diagonal = list[float]()
    lengths = list[float]()
    if not square:
        yield Tridiagonal([0.0], [], True)
    while square:
        length = math.sqrt(abs(square))
        vector = new / length
        image = image / length
        new = matrix(image)
        entry = sign * added(comm, new @ image)
        new = new - entry * vector - length * old
        old = vector
        image = metric(new)
        square = added(comm, new @ image)
        if not math.isfinite(square):
            raise FloatingPointError
        if sign * square <= roundoff.EPSILON * entry**2:
            square = 0
        diagonal = [*diagonal, entry]
        lengths.append(length)
        yield Tridiagonal(diagonal, lengths[1:], not square)
