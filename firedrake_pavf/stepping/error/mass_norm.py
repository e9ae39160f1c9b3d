"""The norm of each field in the mass form."""

import numpy as np

from ...backend.vectors import summed
from ...structure.probes import Probe
from ..equation.semi_discrete import SemiDiscreteSystem


class MassNorm:
    """Only the unconstrained nodes count."""

    def __init__(self, system: SemiDiscreteSystem) -> None:
        self._system = system
        self.mass = Probe(system.metric, system.u, system.boundary.free, system.parameters)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        system = self._system
        # Squares of the values themselves could underflow.
        unit = system.norms(values).max()
        if not 0 < unit < np.inf:
            return np.full(len(system.fields), unit)
        values = values / unit
        image = self.mass(values)
        return unit * np.sqrt(
            abs(summed(system.comm, [values[f] @ image[f] for f in system.fields]))
        )
