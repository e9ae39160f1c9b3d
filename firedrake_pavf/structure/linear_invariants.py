"""Conserved integrals such as ∫u, which a correction to the state must leave alone."""

from collections.abc import Collection, Sequence

import numpy as np

from .. import roundoff
from ..backend.vectors import components, norms, on_any_rank, summed
from .probes import Probe, constant_fields


class LinearInvariants:
    """The integrals m(u, c) for constant fields c with b(μ, c) = 0 for all μ.

    `removed_from` gives the nearest change that alters none of them.
    """

    def __init__(
        self,
        probe: Probe,
        mass: Probe,
        driven: Collection[int],
        tested: np.ndarray,
        movable: np.ndarray,
    ) -> None:
        """`probe` has the operator, on all nodes where μ is not zero and so may carry a flux.

        `driven` lists the entries of u that something beside the operator changes. The equation for
        uₜ holds on the `tested` nodes, and a change is made on the `movable` ones.
        """
        u = probe.u
        probe.move_to_generic_state()
        parts = [part.dofs for part in components(probe.space)]
        found = []
        for entry, constant in enumerate(constant_fields(u)):
            if entry not in driven and not on_any_rank(u.comm, constant[~tested].any()):
                images = [probe(x, transposed=True) for x in (constant, constant * probe.noise())]
                flat, rough = (norms(u.comm, y, parts) for y in images)
                if (flat <= roundoff.SOLVE * rough).all():
                    found.append(constant)
        self.removed_from = Without(found, mass, movable)


class Without:
    """Removes from a field its projection, in the `mass` form, onto some `fields`."""

    def __init__(
        self, fields: Sequence[np.ndarray], mass: Probe, movable: np.ndarray | bool = True
    ) -> None:
        """Only the `movable` degrees of freedom are changed."""
        self._comm = mass.state.comm
        self.fields = np.reshape(fields, (len(fields), mass.free.size)) * movable
        self._integrals = np.reshape(list(map(mass, fields)), self.fields.shape)
        gram = summed(self._comm, self._integrals @ self.fields.T)
        # Unscaled, pinv would take an integral in small units for round-off.
        scales = np.sqrt(np.diag(gram))
        units = np.outer(*[np.where(scales > 0, scales, 1)] * 2)
        self._inverse = np.linalg.pinv(gram / units) / units

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if not len(self.fields):
            return values
        integrals = summed(self._comm, self._integrals.dot(values))
        return values - self._inverse.dot(integrals).dot(self.fields)

    def transposed(self, load: np.ndarray) -> np.ndarray:
        if not len(self.fields):
            return load
        return load - summed(self._comm, self.fields @ load) @ self._inverse @ self._integrals
