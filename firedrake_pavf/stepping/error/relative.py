"""Turning an error into one number that is free of units."""

from collections.abc import Callable

import numpy as np

from ...backend.vectors import summed
from ...structure.probes import Probe
from ..clocked_system import ClockedSystem
from ..invariant import Invariant
from ..step_solver import TakenStep

_AMPLITUDE = 1e-3  # of a field: small enough for a second derivative, and far above round-off


class RelativeError:
    """Measures each field of an error in the mass form, beside that field's own size.

    A field that is all but zero, such as the momentum of a body at rest, has no size to go by.
    It is given the size at which it would hold a small share of the energy, as far as the other
    fields could drive it to that.
    """

    def __init__(
        self, system: ClockedSystem, energy: Invariant, driven: Callable[[], np.ndarray]
    ) -> None:
        self._system, self._energy, self._driven = system, energy, driven
        self._mass = Probe(system.mass, system.u, system.boundary.free, system.parameters)

    def norms(self, values: np.ndarray) -> np.ndarray:
        terms = values * self._mass(values)
        system = self._system
        return np.sqrt(abs(summed(system.comm, [terms[field].sum() for field in system.fields])))

    def sizes(self, step: TakenStep) -> np.ndarray:
        return np.maximum(self.norms(step.before), self.norms(step.after))

    def __call__(
        self, error: np.ndarray, step: TakenStep, sizes: np.ndarray, share: float = 1e-4
    ) -> np.ndarray:
        """One number for each field, given their `sizes`."""
        relative = _quotient(self.norms(error), sizes)
        if len(sizes) == 1 or not np.isfinite(relative).all():
            return relative
        system, energy = self._system, self._energy
        lengths, driven = system.norms(error), self._driven()
        least = _quotient(lengths, driven)
        candidates = np.flatnonzero((least < relative / 2) & (driven > 0))
        if not candidates.size:
            return relative
        level = step.after
        middle, scale = energy.at([level], step.time + step.length), energy.magnitude(level)
        for index in candidates:
            part = np.zeros_like(error)
            part[system.fields[index]] = error[system.fields[index]]
            # The second try is for a field so small that H does not feel the first.
            for factor in (_AMPLITUDE / relative[index], _AMPLITUDE / least[index]):
                held = abs(
                    (energy([level + factor * part]) + energy([level - factor * part])) / 2 - middle
                )
                if held > 1e-13 * scale > 0:
                    by_energy = np.sqrt(held / (share * scale)) / factor
                    relative[index] = min(relative[index], max(by_energy, least[index]))
                    break
        return relative


def _quotient(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(errors == 0, 0, errors / sizes)
