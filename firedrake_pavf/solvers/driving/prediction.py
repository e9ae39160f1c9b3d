"""A first guess for the next solution, from the last few."""

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy.linalg import lstsq
from scipy.linalg.blas import dnrm2

from ... import roundoff
from ...backend.vectors import lengths
from ...schedule import SPELL

DEPTH = 12  # follows six frequencies; a longer fit costs more than it saves
_SAMPLES = 256  # entries: enough to fix so few weights, and quick beside any step
_WILD = 10  # times any solution so far: the fit is ill-posed, and its guess would cost digits


class Predictor:
    """Fits the linear recurrence that best gives the latest solution, and runs it once more.

    Unlike polynomial extrapolation, this also follows stiff modes that alternate in sign. Any part
    of the present solution that is `known` beforehand is left out of the fit.
    """

    def __init__(
        self, size: int, comm: MPI.Comm, known: Callable[[], np.ndarray | None] | None = None
    ) -> None:
        self._known = known or (lambda: None)
        self._comm = comm
        self._history = np.zeros((DEPTH + 1, size))  # a ring
        rows = np.arange(DEPTH + 1)
        self._newest_first = np.subtract.outer(rows, rows) % len(rows)  # for each newest row
        count = min(size, math.ceil(_SAMPLES / comm.size))
        self._sample = np.sort(np.random.default_rng(0).choice(size, count, replace=False))
        self._samples = np.zeros((DEPTH + 1, count))
        self._count = 0
        self._fit = np.zeros(0)  # newest first
        self._bound = 0.0  # on the norm of a guess's sample

    def clear(self) -> None:
        """Forget the past, when the next solution will not continue it."""
        self._count = 0

    def record(self, solution: np.ndarray, replace: bool = False) -> None:
        """Add a solution, or put a better one in the place of the last."""
        if (known := self._known()) is not None:
            solution = solution - known
        self._count -= replace and self._count > 0
        self._history[self._count % len(self._history)] = solution
        self._samples[self._count % len(self._history)] = solution[self._sample]
        self._count += 1

    def guess(self) -> np.ndarray | None:
        guess = self._extrapolated()
        if guess is not None and (known := self._known()) is not None:
            guess += known
        return guess

    def _extrapolated(self) -> np.ndarray | None:
        if self._count < 2:
            return self._history[0].copy() if self._count else None
        # A fit for each solve saves no iterations, and takes a sixth of a small step.
        is_recent = self._count > DEPTH + 1 and self._count % SPELL
        if not (is_recent and self._is_tame(weights := self._weights())):
            self._refit()
            if not self._is_tame(weights := self._weights()):
                self._fit = np.ones(1)
                weights = self._weights()
        return weights.dot(self._history)

    def _newest(self, count: int) -> np.ndarray:
        return self._newest_first[(self._count - 1) % (DEPTH + 1), :count]

    def _refit(self) -> None:
        stored = min(self._count, DEPTH + 1)
        samples = self._samples.take(self._newest(stored), axis=0)
        if self._comm.size > 1:
            samples = np.hstack(self._comm.allgather(samples))
        # A QR factorisation with pivoting is cheaper than an SVD.
        rank = roundoff.ARITHMETIC
        self._fit = lstsq(
            samples[1:].T, samples[0], rank, check_finite=False, lapack_driver="gelsy"
        )[0]
        self._bound = _WILD * max(map(dnrm2, samples))

    def _weights(self) -> np.ndarray:
        """The fit, in the order of the rows."""
        weights = np.zeros(DEPTH + 1)
        weights[self._newest(len(self._fit))] = self._fit
        return weights

    def _is_tame(self, weights: np.ndarray) -> bool:
        return lengths(self._comm, weights.dot(self._samples), [slice(None)])[0] <= self._bound
