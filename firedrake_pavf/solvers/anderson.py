"""Anderson's acceleration of a fixed-point iteration, on vectors that ranks share."""

import numpy as np
from mpi4py import MPI

from ..backend.vectors import summed

_DEPTH = 8  # earlier iterates; older ones add only round-off to the normal equations


class Anderson:
    """Proposes the combination of the latest images whose misfits cancel best."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._count = 0
        self._gram = np.zeros((_DEPTH, _DEPTH))

    def __call__(self, image: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        """The next x, given f(x) and f(x) − x. The latter may be scaled."""
        last = self._last
        self._last = image.flatten(), misfit.flatten()
        if last is None:
            # Rings of the differences between successive images, and between their misfits.
            self._images = np.empty((_DEPTH, image.size))
            self._misfits = np.empty((_DEPTH, misfit.size))
            return image
        newest = self._count % _DEPTH
        self._count += 1
        used = min(self._count, _DEPTH)
        images = self._images[:used]
        misfits = self._misfits[:used]
        np.subtract(self._last[0], last[0], out=images[newest])
        np.subtract(self._last[1], last[1], out=misfits[newest])
        column, load = summed(self._comm, [misfits @ misfits[newest], misfits @ self._last[1]])
        gram = self._gram[:used, :used]
        gram[newest] = gram[:, newest] = column
        if not (np.isfinite(gram).all() and np.isfinite(load).all()):
            return image
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        weights = np.linalg.lstsq(gram / np.outer(lengths, lengths), load / lengths)[0] / lengths
        return image - weights.dot(images).reshape(image.shape)
