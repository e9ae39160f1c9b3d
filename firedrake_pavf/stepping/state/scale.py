"""How large a solution is, for all the checks that ask whether something is small beside it.

The size at one instant means nothing when a body passes through rest, or a signal has died away.
What counts is the largest so far, because that is what errors and round-off were made on.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

UNKNOWN = np.zeros(())  # a size for each field, none of which has been measured yet
_SOARING = 1.5  # growth over a few steps; any slower is well resolved
_RISE = 1.25  # no check needs a size more exactly, and each new record costs a copy


class Scale(NamedTuple):
    """Each field at its largest since the last fresh start."""

    fields: np.ndarray = UNKNOWN  # Euclidean norms
    energy: float = 0.0  # the size of the terms of H, apart from those at `peaks`
    peaks: np.ndarray | None = None  # a level made of those fields, until `energy` covers it

    def raised_to(self, level: np.ndarray, norms: np.ndarray, parts: list[slice]) -> "Scale":
        """Take in a `level` whose fields have these `norms`, and lie at these `parts`."""
        risen = norms > _RISE * self.fields
        if self.fields is not UNKNOWN and not risen.any():
            return self
        peaks = level
        if self.peaks is not None:
            peaks = self.peaks.copy()
            for index in np.flatnonzero(risen):
                peaks[parts[index]] = level[parts[index]]
        return Scale(np.where(risen, norms, self.fields), self.energy, peaks)

    def is_soaring(self, older: np.ndarray, newer: np.ndarray) -> bool:
        """Whether a field, whose norms a few steps apart these are, shoots beyond its scale."""
        return bool(((newer > _SOARING * older) & (newer >= self.fields)).any())

    def of_energy(self, magnitude: Callable[[np.ndarray], float]) -> float:
        """The size of H's terms. It costs an assembly, so checks ask only when they must."""
        at_peaks = 0.0 if self.peaks is None else magnitude(self.peaks)
        return max(self.energy, at_peaks) if np.isfinite(at_peaks) else self.energy
