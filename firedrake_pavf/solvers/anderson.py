"""Anderson's acceleration of a fixed-point iteration, on vectors that ranks share."""

import numpy as np
from mpi4py import MPI

from ..backend.vectors import summed

_DEPTH = 8  # earlier iterates; older ones add only round-off to the normal equations


class Anderson:
    """Proposes the combination of the latest images whose misfits cancel best."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []

    def __call__(self, image: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        """The next x, given f(x) and f(x) − x. The latter may be scaled."""
        self._seen = [*self._seen[-_DEPTH:], (image.ravel(), misfit.ravel())]
        if len(self._seen) == 1:
            return image
        images, misfits = (np.diff(rows, axis=0) for rows in zip(*self._seen, strict=True))
        gram, load = (summed(self._comm, misfits @ x) for x in (misfits.T, misfit.ravel()))
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        weights = np.linalg.lstsq(gram / np.outer(lengths, lengths), load / lengths)[0] / lengths
        return image - (weights @ images).reshape(image.shape)
