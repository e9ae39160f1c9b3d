"""A first guess for the next solution, from the last few."""

import numpy as np
from mpi4py import MPI
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dgelsy

from ...backend.vectors import lengths

DEPTH = 12  # follows six frequencies; a longer fit costs more than it saves
_SAMPLES = 256  # entries: enough to fix so few weights, and quick beside any step
_WORK = 64 * DEPTH  # room for LAPACK, which needs about 5 for each weight
_LEAST_SAMPLES = 8  # on each rank, so that every part of the mesh has a say
_RANK = 1e-14  # singular values below this share are the round-off of solves
_WILD = 10  # times any solution so far: the fit is ill-posed, and its guess would cost digits
_REFIT = 8  # solves. A fit for each saves no iterations, and takes a sixth of a small step.
_NEWEST_FIRST = np.subtract.outer(*[np.arange(DEPTH + 1)] * 2) % (DEPTH + 1)  # for each newest row


class Predictor:
    """Fits the linear recurrence that best gives the latest solution, and runs it once more.

    Unlike polynomial extrapolation, this also follows stiff modes that alternate in sign.
    """

    def __init__(self, size: int, comm: MPI.Comm) -> None:
        self._comm = comm
        self._history = np.zeros((DEPTH + 1, size))
        count = min(size, max(_SAMPLES // comm.size, _LEAST_SAMPLES))
        self._sample = np.sort(np.random.default_rng(0).choice(size, count, replace=False))
        self._samples = np.zeros((DEPTH + 1, count))
        self._count = 0
        # Newest first; on the norm of a guess's sample.
        self._fit = np.zeros(0)
        self._bound = 0.0

    def clear(self) -> None:
        """Forget the past, when the next solution will not continue it."""
        self._count = 0

    def record(self, solution: np.ndarray, replace: bool = False) -> None:
        """Add a solution, or put a better one in the place of the last."""
        self._count -= replace and self._count > 0
        self._history[self._count % len(self._history)] = solution
        self._samples[self._count % len(self._history)] = solution[self._sample]
        self._count += 1

    def guess(self) -> np.ndarray | None:
        if self._count < 2:
            return self._history[0].copy() if self._count else None
        is_recent = self._count > DEPTH + 1 and self._count % _REFIT
        if not (is_recent and self._is_tame(weights := self._weights())):
            self._refit()
            if not self._is_tame(weights := self._weights()):
                self._fit = np.ones(1)
                weights = self._weights()
        return weights.dot(self._history)

    def _newest(self, count: int) -> np.ndarray:
        return _NEWEST_FIRST[(self._count - 1) % (DEPTH + 1), :count]

    def _refit(self) -> None:
        stored = min(self._count, DEPTH + 1)
        samples = self._samples.take(self._newest(stored), axis=0)
        if self._comm.size > 1:
            samples = np.hstack(self._comm.allgather(samples))
        # A QR factorisation with pivoting is cheaper than an SVD.
        target = np.zeros(max(samples.shape))
        pivots = np.zeros(stored - 1, dtype=np.intc)
        target[: samples.shape[1]] = samples[0]
        fit = dgelsy(samples[1:].T, target[: max(samples[1:].shape)], pivots, _RANK, _WORK)[1]
        self._fit = fit[: stored - 1]
        self._bound = _WILD * max(map(dnrm2, samples))

    def _weights(self) -> np.ndarray:
        """The fit, in the order of the rows."""
        weights = np.zeros(DEPTH + 1)
        weights[self._newest(len(self._fit))] = self._fit
        return weights

    def _is_tame(self, weights: np.ndarray) -> bool:
        return lengths(self._comm, weights.dot(self._samples), [slice(None)])[0] <= self._bound
