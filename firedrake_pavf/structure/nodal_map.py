"""Recognising a bilinear form that is the mass form with a constant matrix on the components."""

import math
from collections.abc import Collection, Iterator

import numpy as np
import sympy
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl import Form
from ufl.classes import Expr

from .. import roundoff
from ..backend.assembly import Parameters
from ..backend.constants import Constant
from ..backend.vectors import components, on_any_rank, summed
from ..symbolic.entries import flattened, shaped
from .probes import Probe, by_component, random_generator


def fit_nodal_map(
    operator: Form, mass: Form, u: Function, free: np.ndarray, parameters: Parameters
) -> np.ndarray | None:
    """The matrix L with b(μ, v) = m(μ, Lv) for this `operator` b, or None if there is none.

    L may only couple components with the same element and the same constrained nodes, so that
    Lv is again a test function. It is fitted to the assembled forms, so any way of writing the
    operator is recognised, and one with another quadrature rule than m is not.
    """
    columns = []
    for column in fit_columns(operator, mass, u, free, parameters):
        if column is None:
            return None
        columns.append(column)
    return _without_noise(np.column_stack(columns))


def fit_columns(
    operator: Form, mass: Form, u: Function, free: np.ndarray, parameters: Parameters
) -> Iterator[np.ndarray | None]:
    """The column of L for each component's equation, or None where that is of another kind."""
    space = u.function_space()
    parts = components(space)
    # Each probe lies in one component, or an entry in small units would drown in the others.
    noise = random_generator(space).standard_normal((2, free.size)) * free
    xs = np.stack([by_component(x, space) for x in noise], axis=1)
    probes = (Probe(form, u, free, parameters) for form in (mass, operator))
    masses, images = (np.array([[probe(x) for x in pair] for pair in xs]) for probe in probes)
    for part in parts:
        peers = {
            i: other.dofs
            for i, other in enumerate(parts)
            if other.is_like(part)
            and not on_any_rank(space.comm, (free[other.dofs] != free[part.dofs]).any())
        }
        basis = np.stack([_rows(masses, dofs) for dofs in peers.values()], axis=1)
        tests = {i: xs[i][:, dofs].ravel() for i, dofs in peers.items()}
        column = _exact_combination(space.comm, basis, _rows(images, part.dofs), tests)
        yield None if column is None else np.bincount(list(peers), column, len(parts))


def _rows(images: np.ndarray, dofs: slice) -> np.ndarray:
    return np.array([image[:, dofs].ravel() for image in images])


def _exact_combination(
    comm: MPI.Comm, basis: np.ndarray, targets: np.ndarray, tests: dict[int, np.ndarray]
) -> np.ndarray | None:
    """Weights with weights @ basis[k] = targets[k] for every k, each to its own round-off."""
    gram = summed(comm, [basis[k] @ x for k, x in tests.items()])
    loads = summed(comm, [targets[k] @ x for k, x in tests.items()])
    if not (np.diag(gram) > 0).all():
        return None
    scales = np.sqrt(np.diag(gram))
    weights = np.linalg.solve(gram / np.outer(scales, scales), loads / scales) / scales

    def lengths(vectors: np.ndarray) -> np.ndarray:
        return np.sqrt(summed(comm, (vectors**2).sum(axis=-1)))

    terms = abs(weights) * lengths(basis)
    noise = roundoff.ASSEMBLY * np.maximum(lengths(targets), terms.max(axis=1))
    weights = np.where((terms > noise[:, None]).any(axis=0), weights, 0)
    return weights if (lengths(targets - weights @ basis) <= noise).all() else None


def _without_noise(matrix: np.ndarray) -> np.ndarray:
    """Make equal entries exactly equal: a symmetric part of any size would drain H steadily."""
    seen: list[float] = []
    for index, value in np.ndenumerate(matrix):
        seen += [float(f"{abs(value):.8g}"), abs(value)]
        size = next(x for x in seen if math.isclose(x, abs(value), rel_tol=roundoff.ASSEMBLY))
        matrix[index] = math.copysign(size, value)
    return matrix


def fit_recovery(
    matrix: np.ndarray, wanted: Collection[int], driven: Collection[int]
) -> np.ndarray | None:
    """The matrix that takes uₜ = Lᵀμ to the `wanted` components of μ, or None if there is none.

    The equations of the `driven` components have a source, and are no help.
    """
    size = len(matrix)
    known = [i for i in range(size) if i not in driven]
    recovery = np.zeros((size, size))
    if not known:
        return None
    # In exact arithmetic, no entry is taken for zero because of its units.
    exact = sympy.Matrix(matrix[:, known]).applyfunc(sympy.Rational)
    for component in wanted:
        try:
            row, free = exact.gauss_jordan_solve(sympy.eye(size)[:, component])
        except ValueError:
            return None
        recovery[component, known] = [float(x) for x in row.subs(dict.fromkeys(free, 0))]
    return recovery


class NodalMap:
    """A matrix L on the components of u. In UFL it holds Constants, so that it may change."""

    def __init__(self, matrix: np.ndarray, space: WithGeometry) -> None:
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

    def pairs(self) -> np.ndarray | None:
        """A row for each pair of components that drive each other, if all come in such pairs."""
        skew = self._matrix - self._matrix.T
        return np.argwhere(skew < 0) if (np.count_nonzero(skew, axis=1) == 1).all() else None

    def symbolic(self, v: Expr) -> Expr:
        """Lv, for an expression."""
        flat = flattened(v)
        result = np.zeros(len(flat), dtype=object)
        for (i, j), entry in self._entries.items():
            for row, column in zip(self._parts[i].values, self._parts[j].values, strict=True):
                result[row] += entry * flat[column]
        return shaped(list(result), v.ufl_shape)

    def nodal(self, values: np.ndarray, matrix: np.ndarray | None = None) -> np.ndarray:
        """Lv for an array of nodal values, with any other `matrix` in place of L."""
        result = np.zeros_like(values)
        matrix = self._matrix if matrix is None else matrix
        for i, j in zip(*matrix.nonzero(), strict=True):
            result[self._parts[i].dofs] += matrix[i, j] * values[self._parts[j].dofs]
        return result

    def transposed(self, values: np.ndarray) -> np.ndarray:
        return self.nodal(values, self._matrix.T)
