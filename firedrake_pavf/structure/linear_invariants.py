"""Conserved integrals such as ∫u, which a correction to the state must leave alone."""

from collections.abc import Collection

import numpy as np
from firedrake import Function
from ufl import Form

from ..backend.assembly import Parameters
from ..backend.vectors import components, norms, on_any_rank, summed, write
from .probes import TOLERANCE, Probe, constant_fields, random_generator, trial_states


class LinearInvariants:
    """The integrals m(u, c) for constant fields c with b(μ, c) = 0 for all μ."""

    def __init__(
        self,
        operator: Form,
        mass: Form,
        u: Function,
        free: np.ndarray,
        parameters: Parameters,
        driven: Collection[int] = (),
        walls: np.ndarray | bool = False,
    ) -> None:
        """`driven` lists the entries of u that something beside the operator changes.

        `walls` marks the constrained nodes on which μ is not zero, and may carry a flux.
        """
        self._comm = u.comm
        apply_operator = Probe(operator, u, free | walls, parameters)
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
        self._constants = np.array(found).reshape(len(found), free.size)
        self._integrals = np.array(list(map(apply_mass, found))).reshape(self._constants.shape)
        gram = summed(self._comm, self._integrals @ self._constants.T)
        # Unscaled, pinv would take an integral in small units for round-off.
        scales = np.sqrt(np.diag(gram))
        units = np.outer(*[np.where(scales > 0, scales, 1)] * 2)
        self._inverse = np.linalg.pinv(gram / units) / units

    def removed_from(self, change: np.ndarray) -> np.ndarray:
        """The nearest change that alters none of the integrals."""
        if not len(self._constants):
            return change
        return (
            change - self._inverse @ summed(self._comm, self._integrals @ change) @ self._constants
        )
