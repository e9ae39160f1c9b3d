"""The norm in which errors are measured, and the sizes of the fields that weigh it.

An error e is held against one weight wᵢ for each field, by maxᵢ ‖eᵢ‖ / wᵢ. The norm is that of the
mass form, on the unconstrained nodes. So the result is free of units, and of the mesh.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ... import roundoff
from ...backend.vectors import summed
from ...magnitudes import SMALL, VISIBLE
from ...structure.linear_invariants import Without
from ...structure.probes import Probe, constant_fields
from ..equation.semi_discrete import SemiDiscreteSystem
from ..invariants.invariant import Invariant
from ..steps.step import TakenStep


def quotient(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The quotient of two arrays of norms, which is zero where both are."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.where(above == 0, 0, above / below)


class ErrorNorm:
    """Gives the norm of each field when called. `energy` is the true Hamiltonian."""

    def __init__(self, system: SemiDiscreteSystem, energy: Invariant) -> None:
        self._system = system
        self._energy = energy
        self._mass = Probe(system.forms.metric, system.u, system.boundary.free, system.parameters)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        system = self._system
        unit = system.norms(values).max()  # Squares of the values themselves could underflow.
        if not 0 < unit < np.inf:
            return np.full(len(system.fields), unit)
        values = values / unit
        image = self._mass(values)
        squares = summed(system.comm, [values[field] @ image[field] for field in system.fields])
        return unit * np.sqrt(abs(squares))

    @cached_property
    def _uneven(self) -> Without:
        return Without(constant_fields(self._system.u), self._mass)

    @property
    def units(self) -> np.ndarray:
        """The norm of a field of size 1."""
        return np.max([self(constant) for constant in self._uneven.fields], axis=0)

    def variation(self, step: TakenStep, motions: np.ndarray, driven: np.ndarray) -> np.ndarray:
        """The distance of each field after `step` from the nearest one that is constant in space.

        A field whose `motions` are not visible beside that distance is a steady background. If
        there is one, the others are `raised` by its energy.
        """
        uneven = self._uneven(step.after)
        sizes = self(uneven)
        if not (motions < VISIBLE * sizes).any():
            return sizes

        def energy() -> float:
            parts = (self._held(step, SMALL * uneven, i, 0.0) for i in range(len(sizes)))
            return sum(parts) / SMALL**2

        return self.raised(sizes, step.after - step.before, step, driven, energy)

    def raised(
        self,
        sizes: np.ndarray,
        shape: np.ndarray,
        step: TakenStep,
        driven: np.ndarray,
        energy: Callable[[], float],
        share: float = VISIBLE**2,
    ) -> np.ndarray:
        """The `sizes` of the fields after `step`, raised where they are all but zero.

        Such a field, like the momentum of a body at rest, has no size of its own. It is given the
        one at which, with this `shape`, it would hold a `share` of the `energy`. That is capped by
        the Euclidean norm to which the other fields can have `driven` it.
        """
        if len(sizes) == 1:
            return sizes
        norms = self(shape)
        caps = driven * quotient(norms, self._system.norms(shape))
        candidates = np.flatnonzero(caps > 2 * sizes).tolist()
        total = energy() if candidates else 0.0
        sizes = sizes.copy()
        for i in candidates if total > 0 else ():
            # The second try is for a field so small that H does not feel the first.
            for size in SMALL * sizes[i], SMALL * caps[i]:
                if held := self._held(step, size / norms[i] * shape, i, total):
                    sizes[i] = np.clip(size * np.sqrt(share * total / held), sizes[i], caps[i])
                    break
        return sizes

    def _held(self, step: TakenStep, shift: np.ndarray, index: int, terms: float) -> float:
        """The energy ½|d²H(x, x)| of one field x of `shift`, or zero if that is round-off."""
        field = self._system.fields[index]
        part = np.zeros_like(shift)
        part[field] = shift[field]
        time = step.time + step.length
        low, middle, high = (self._energy.at([step.after + j * part], time) for j in (-1, 0, 1))
        held = abs((low + high) / 2 - middle)
        return held if held > roundoff.ASSEMBLY * max(terms, abs(middle)) else 0.0
