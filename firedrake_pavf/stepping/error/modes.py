"""Splitting a vector into a few modes of the linearised equation uₜ = Au.

This is the rational Arnoldi method (Ruhe, Linear Algebra Appl. 58, 1984). Its inner product is the
Hessian of H, in which the conservative part of A is skew. So however few the modes, an oscillation
is never taken for a decay.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ... import roundoff
from ...backend.vectors import summed

Operator = Callable[[np.ndarray], np.ndarray]
_MOST_MODES = 10  # each costs a solve, and these tell rates from 0.1 / dt to 100 / dt apart


class Modes(NamedTuple):
    """A vector, as the sum of `shapes` and of a `rest` that is faster than any of them."""

    rates: np.ndarray  # the eigenvalues of dt A
    shapes: np.ndarray  # complex, with a row for each rate
    rest: np.ndarray
    rest_decays: bool

    def after(self, steps: float) -> np.ndarray:
        """What the equation leaves of the vector after so many `steps`. Growth is left out."""
        exponents = np.minimum(self.rates.real, 0) + 1j * self.rates.imag
        left = (np.exp(steps * exponents) @ self.shapes).real
        return left if self.rest_decays else left + self.rest

    def faster_than(self, rate: float) -> np.ndarray:
        """The part of the vector that decays by more than this many e-folds in a step."""
        part = self.shapes[self.rates.real < -rate].sum(axis=0).real
        return part + self.rest if self.rest_decays else part


def modes_of(
    vector: np.ndarray,
    resolvent: Operator,
    gamma: float,
    hessian: Operator,
    comm: MPI.Comm,
    rest_decays: bool,
) -> Modes:
    """The Ritz pairs in the Krylov space of the `resolvent`, which is (1 − γ dt A)⁻¹."""
    basis = images = duals = np.empty((0, len(vector)))
    last = vector
    for _ in range(_MOST_MODES):
        new = resolvent(last)
        image = (new - last) / gamma  # dt A, applied to the new vector
        size = summed(comm, abs(new * hessian(new)).sum())
        for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality.
            shares = summed(comm, duals @ new)
            new = new - shares @ basis
            image = image - shares @ images
        dual = hessian(new)
        square = summed(comm, new @ dual)  # It may be negative where H is not convex.
        if not abs(square) > roundoff.ASSEMBLY * size:
            break
        length = np.sqrt(abs(square))
        last = new / length
        basis = np.vstack([basis, last])
        images = np.vstack([images, image / length])
        duals = np.vstack([duals, dual * length / square])
    shares = summed(comm, duals @ vector)
    rates, vectors = np.linalg.eig(summed(comm, duals @ images.T))
    shapes = (vectors * np.linalg.solve(vectors, shares)).T @ basis
    return Modes(rates, shapes, vector - shares @ basis, rest_decays)
