"""Turning an error into one number that is free of units."""

from collections.abc import Callable

import numpy as np

from ..equation.semi_discrete import SemiDiscreteSystem
from ..invariants.invariant import Invariant
from ..steps.step import TakenStep
from .mass_norm import MassNorm

_AMPLITUDE = 1e-3  # of a field: small enough for a second derivative, and far above round-off
_NOISE = 1e-13  # of the energy
_SHARE = 1e-4  # of the energy: a field counts as at least a hundredth of its natural size


class RelativeError:
    """Measures each field of an error in the mass form, beside that field's own size.

    A field that is all but zero, such as the momentum of a body at rest, has no size to go by.
    It is given the size at which it would hold a small share of the energy, as far as the other
    fields could drive it to that.
    """

    def __init__(
        self, system: SemiDiscreteSystem, energy: Invariant, driven: Callable[[], np.ndarray]
    ) -> None:
        self._system = system
        self._energy = energy
        self._driven = driven
        self.norms = MassNorm(system)

    def sizes(self, step: TakenStep) -> np.ndarray:
        return np.maximum(self.norms(step.before), self.norms(step.after))

    def __call__(
        self,
        error: np.ndarray,
        step: TakenStep,
        sizes: np.ndarray,
        share: float = _SHARE,
        energy_scale: Callable[[], float] | None = None,
    ) -> np.ndarray:
        """One number for each field, given their `sizes`, and perhaps that of the energy."""
        relative = _quotient(self.norms(error), sizes)
        if len(sizes) == 1 or not np.isfinite(relative).all():
            return relative
        system = self._system
        energy = self._energy
        lengths = system.norms(error)
        driven = self._driven()
        least = _quotient(lengths, driven)
        candidates = np.flatnonzero((least < relative / 2) & (driven > 0))
        if not candidates.size:
            return relative
        level = step.after
        middle = energy.at([level], step.time + step.length)
        terms = energy_scale() if energy_scale else energy.magnitude(level)
        noise = _NOISE * max(terms, abs(middle))
        for index in candidates:
            part = np.zeros_like(error)
            part[system.fields[index]] = error[system.fields[index]]
            # The second try is for a field so small that H does not feel the first.
            for factor in (_AMPLITUDE / relative[index], _AMPLITUDE / least[index]):
                held = abs(
                    (energy([level + factor * part]) + energy([level - factor * part])) / 2 - middle
                )
                if held > noise and terms > 0:
                    by_energy = np.sqrt(held / (share * terms)) / factor
                    relative[index] = min(relative[index], max(by_energy, least[index]))
                    break
        return relative

    def energy_of(self, part: np.ndarray, step: TakenStep) -> float:
        """What the curvature of H gives a `part` of the step's result, summed over its fields."""
        level = step.after
        energy = self._energy
        total = 0.0
        middle = energy.at([level], step.time + step.length)
        for field in self._system.fields:
            shift = np.zeros_like(part)
            shift[field] = _AMPLITUDE * part[field]
            held = abs((energy([level + shift]) + energy([level - shift])) / 2 - middle)
            total += held / _AMPLITUDE**2 if held > _NOISE * abs(middle) else 0
        return total


def _quotient(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(errors == 0, 0, errors / sizes)
