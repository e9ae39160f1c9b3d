"""Conserved integrals such as ∫u, which a correction to the state must leave alone."""

from collections.abc import Collection, Sequence

import numpy as np
from firedrake import Function
from ufl import Form

from ..backend.assembly import Parameters
from ..backend.vectors import components, norms, on_any_rank, summed, write
from .probes import TOLERANCE, Probe, constant_fields, random_generator, trial_states


class LinearInvariants:
    """The integrals m(u, c) for constant fields c with b(μ, c) = 0 for all μ.

    `removed_from` gives the nearest change that alters none of them.
    """

    def __init__(
        self,
        operator: Form,
        mass: Form,
        u: Function,
        free: np.ndarray,
        parameters: Parameters,
        driven: Collection[int] = (),
        boundary_mu: np.ndarray | bool = False,
    ) -> None:
        """`driven` lists the entries of u that something beside the operator changes.

        `boundary_mu` marks the constrained nodes on which μ is not zero, and may carry a flux.
        """
        self._comm = u.comm
        apply_operator = Probe(operator, u, free | boundary_mu, parameters)
        apply_mass = Probe(mass, u, free, parameters)
        noise = random_generator(u.function_space()).standard_normal(free.size)
        # The state of size 1 is the more generic, but may lie outside the operator's domain.
        for state in reversed(trial_states(u)):
            write(apply_operator.state, state)
            if not on_any_rank(self._comm, not np.isfinite(apply_operator(noise)).all()):
                break
        parts = [part.dofs for part in components(u.function_space())]
        found = []
        for constant in (c for i, c in enumerate(constant_fields(u)) if i not in driven):
            images = [apply_operator(x, transposed=True) for x in (constant, constant * noise)]
            sizes, typical = (norms(self._comm, y, parts) for y in images)
            constrained = on_any_rank(self._comm, constant[~free].any())
            if (sizes <= TOLERANCE * typical).all() and not constrained:
                found.append(constant)
        self.removed_from = Without(found, apply_mass)


class Without:
    """Removes from a field its projection, in the `mass` form, onto some `fields`."""

    def __init__(self, fields: Sequence[np.ndarray], mass: Probe) -> None:
        self._comm = mass.state.comm
        self.fields = np.reshape(fields, (len(fields), mass.free.size))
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
