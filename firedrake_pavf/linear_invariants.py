"""Conserved integrals such as ∫u, which a correction to the state must leave alone."""

from contextlib import suppress

import numpy as np
from firedrake import Constant, Function
from ufl import Form

from .assembly import Parameters
from .structure import TOLERANCE, Probe, random_generator, trial_states
from .vectors import on_any_rank, read, summed, write


class LinearInvariants:
    """The integrals m(u, c) for constant fields c with b(μ, c) = 0 for all μ."""

    def __init__(
        self, operator: Form, mass: Form, u: Function, free: np.ndarray, parameters: Parameters
    ) -> None:
        self._comm = u.comm
        apply_operator, apply_mass = (Probe(form, u, free, parameters) for form in (operator, mass))
        write(apply_operator.state, trial_states(u)[1])
        noise = random_generator(u.function_space()).standard_normal(free.size)
        found = []
        for constant in _constant_fields(u):
            images = [apply_operator(x, transposed=True) for x in (constant, constant * noise)]
            size, typical = np.sqrt(summed(self._comm, [y @ y for y in images]))
            if size <= TOLERANCE * typical and not on_any_rank(self._comm, constant[~free].any()):
                found.append(constant)
        self._constants = np.array(found).reshape(len(found), free.size)
        self._integrals = np.array(list(map(apply_mass, found))).reshape(self._constants.shape)
        self._inverse = np.linalg.pinv(summed(self._comm, self._integrals @ self._constants.T))

    def removed_from(self, change: np.ndarray) -> np.ndarray:
        """The nearest change that alters none of the integrals."""
        return (
            change - self._inverse @ summed(self._comm, self._integrals @ change) @ self._constants
        )


def _constant_fields(u: Function) -> list[np.ndarray]:
    constants = []
    scratch = Function(u.function_space())
    for field in scratch.subfunctions:
        for unit in np.eye(field.function_space().value_size):
            scratch.zero()
            # Some elements have no interpolation.
            with suppress(NotImplementedError):
                field.interpolate(Constant(unit.reshape(field.ufl_shape)))
                constants.append(read(scratch))
    return constants
