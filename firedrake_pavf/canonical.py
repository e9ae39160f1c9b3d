"""Recognising an operator that is a constant matrix on the components of u."""

import math
from typing import Any

import numpy as np
from firedrake import Constant, Function, as_tensor
from ufl import Form
from ufl.classes import Expr

from .assembly import Parameters
from .structure import Probe, random_generator
from .vectors import components, on_any_rank, summed

_ROUND_OFF = 1e-13


def fit_coupling(
    operator: Form, mass: Form, u: Function, free: np.ndarray, parameters: Parameters
) -> np.ndarray | None:
    """The matrix L with b(μ, v) = m(μ, Lv), or None if there is none.

    L may only couple components with the same element and the same constrained nodes, so that
    Lv is again a test function. It is fitted to the assembled forms, so any way of writing the
    operator is recognised, and one with another quadrature rule than m is not.
    """
    space = u.function_space()
    parts = components(space)
    if len(parts) == 1:
        return None
    # A few rows for each unknown entry, even for an ODE with one node.
    probes = max(2, math.ceil(16 * len(parts) ** 2 / space.dim()))
    xs = random_generator(space).standard_normal((probes, free.size))
    masses, images = (
        np.array(list(map(Probe(form, u, free, parameters), xs))) for form in (mass, operator)
    )
    coupling = np.zeros((len(parts), len(parts)))
    for j, part in enumerate(parts):
        peers = [
            i
            for i, other in enumerate(parts)
            if other.element == part.element
            and not on_any_rank(space.comm, (free[other.dofs] != free[part.dofs]).any())
        ]
        basis = np.array([masses[:, parts[i].dofs].ravel() for i in peers])
        column = _exact_combination(space.comm, basis, images[:, part.dofs].ravel())
        if column is None:
            return None
        coupling[peers, j] = column
    return _without_noise(coupling)


def _exact_combination(comm: Any, basis: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    gram = summed(comm, basis @ basis.T)
    lengths = np.sqrt(np.diag(gram))
    if not lengths.all():
        return None
    weights = np.linalg.solve(
        gram / np.outer(lengths, lengths), summed(comm, basis @ target) / lengths
    )
    size = math.sqrt(summed(comm, target @ target))
    weights = np.where(abs(weights) > _ROUND_OFF * size, weights / lengths, 0)
    misfit = target - weights @ basis
    return weights if math.sqrt(summed(comm, misfit @ misfit)) <= _ROUND_OFF * size else None


def _without_noise(coupling: np.ndarray) -> np.ndarray:
    """Make equal entries exactly equal: a symmetric part of any size would drain H steadily."""
    seen: list[float] = []
    for index, value in np.ndenumerate(coupling):
        seen += [float(f"{abs(value):.8g}"), abs(value)]
        size = next(known for known in seen if math.isclose(known, abs(value), rel_tol=2e-14))
        coupling[index] = math.copysign(size, value)
    return coupling


class Coupling:
    """The matrix L as UFL. Its entries are Constants, so new values need no new kernels."""

    def __init__(self, matrix: np.ndarray, space: Any) -> None:
        self._parts = components(space)
        self._matrix = matrix
        self._entries = {(i, j): Constant(x) for (i, j), x in np.ndenumerate(matrix) if x}

    def update(self, matrix: np.ndarray) -> bool:
        """Take new values, if they have the same zeros."""
        if ((matrix != 0) != (self._matrix != 0)).any():
            return False
        self._matrix = matrix
        for index, entry in self._entries.items():
            entry.assign(matrix[index])
        return True

    def symbolic(self, v: Expr) -> Expr:
        """Lv, for an expression."""
        flat = [v[index] for index in np.ndindex(v.ufl_shape)]
        result = np.zeros(len(flat), dtype=object)
        for (i, j), entry in self._entries.items():
            for row, column in zip(self._parts[i].values, self._parts[j].values, strict=True):
                result[row] += entry * flat[column]
        return as_tensor(result.reshape(v.ufl_shape).tolist())

    def nodal(self, values: np.ndarray) -> np.ndarray:
        """Lv, for an array."""
        result = np.zeros_like(values)
        for i, j in self._entries:
            result[self._parts[i].dofs] += self._matrix[i, j] * values[self._parts[j].dofs]
        return result
