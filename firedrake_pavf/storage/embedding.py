"""Finite element functions as data in a discontinuous Lagrange space, and back.

On another number of ranks cells are oriented differently, and Firedrake can follow that only for
nodal Lagrange elements. `CheckpointFile` has an embedding of its own for the others, but it loses
digits on curved cells and to solver tolerances, and all that is not one polynomial in a cell.
"""

import math
from functools import cached_property

import numpy as np
from FIAT import FiniteElement
from finat.element_factory import create_base_element, create_element
from firedrake import TrialFunction, assemble
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl import BaseForm
from ufl.classes import Expr

from .. import roundoff
from ..backend.discontinuous import (
    discontinuous_element,
    discontinuous_space,
    has_only_moments,
    lives_on_facets,
    moments,
    nodal_values,
)
from ..backend.vectors import as_function, read

_EXTRA_DEGREES = 16  # tried in turn; a bound, so that the search ends
_ROUGHLY = {"rtol": 1e-10, "max_it": 200}  # refinement makes up for the rest


class Embedding:
    """A linear map from `space` to the discontinuous space `storage`.

    It gives the values at the nodes of `storage`. For quadrature and trace elements, which have
    no values there, it gives the moments against the basis of `storage`.
    """

    def __init__(self, space: WithGeometry, storage: WithGeometry) -> None:
        self.space = space
        self.storage = storage

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return read(assemble(self._applied_to(as_function(self.space, values))))

    def matches(self, values: np.ndarray, stored: np.ndarray) -> bool:
        """Whether `values` are mapped to `stored`, to round-off."""
        return self._largest(self(values) - stored) <= roundoff.SOLVE * self._largest(stored)

    def recover(self, stored: np.ndarray) -> np.ndarray:
        """The least-squares inverse, refined until only round-off is missing."""
        matrix, solver, scale = self._normal_equations
        correction, missing = matrix.createVecs()
        right = matrix.createVecRight()
        values = np.zeros(len(scale))
        previous = np.inf
        while True:
            remainder = stored - self(values)
            size = self._largest(remainder)
            if not 0 < size < roundoff.PROGRESS * previous:
                return values
            missing.array[:] = remainder / size
            matrix.multTranspose(missing, right)
            _solve(solver, right, correction)
            values = values + size * scale * correction.array_r
            previous = size

    def is_invertible(self) -> bool:
        """Whether half the digits of a random function survive the round trip."""
        *_, scale = self._normal_equations
        probe = np.random.default_rng(self.space.comm.rank).uniform(-1, 1, len(scale))
        error = self._largest(self.recover(self(scale * probe)) / scale - probe)
        return error < math.sqrt(roundoff.EPSILON)

    def _applied_to(self, field: Expr) -> BaseForm:
        element = self.space.ufl_element()
        carried = moments if has_only_moments(element) else nodal_values
        return carried(field, element, self.storage)

    @cached_property
    def _normal_equations(self) -> tuple[PETSc.Mat, PETSc.KSP, np.ndarray]:
        """The map's matrix with columns of length one, a rough solver, and the columns' factors."""
        matrix = assemble(self._applied_to(TrialFunction(self.space)), mat_type="aij").petscmat
        normal = matrix.transposeMatMult(matrix)
        scale = normal.getDiagonal()
        scale.array[:] = np.where(scale.array_r > 0, scale.array_r, 1) ** -0.5
        matrix.diagonalScale(R=scale)
        normal.diagonalScale(scale, scale)
        normal.shift(roundoff.ARITHMETIC)  # so that those of a map with no inverse can be solved
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(normal)
        solver.setType("cg")
        solver.getPC().setType("none")
        solver.setTolerances(**_ROUGHLY)
        return matrix, solver, scale.array_r.copy()

    def _largest(self, values: np.ndarray) -> float:
        largest = np.nan_to_num(abs(values).max(initial=0), nan=np.inf)
        return self.space.comm.allreduce(float(largest), MPI.MAX)


def _solve(solver: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec) -> None:
    solver.solve(right, solution)
    if not solver.is_converged and solver.getType() == "cg":
        # Bases such as Bernstein's of high degree are too ill-conditioned to iterate on.
        solver.setType("preonly")
        solver.getPC().setType("cholesky")
        solver.getPC().setFactorSolverType("mumps")
        solver.solve(right, solution)


def storage_space(space: WithGeometry, degree: int) -> WithGeometry:
    """The discontinuous space of this degree with the shape of `space`."""
    return discontinuous_space(space.mesh(), degree, space.value_shape)


def storage_degree(space: WithGeometry) -> int:
    """A degree at which the embedding tells all functions in `space` apart."""
    element = space.ufl_element()
    base = create_base_element(element)
    degree = int(np.max(element.degree()))
    if lives_on_facets(element):
        # The bubble of a facet times its polynomials
        return degree + space.mesh().topological_dimension
    is_quadrature = has_only_moments(element)
    if not is_quadrature:
        degree = max(degree, int(np.max(element.embedded_superdegree)))
        if not base.complex.is_macrocell():
            return degree
    lowest = 0 if is_quadrature else degree
    for degree in range(lowest, lowest + _EXTRA_DEGREES):
        nodal = create_element(discontinuous_element(space.mesh(), degree)).fiat_equivalent
        pair = nodal, base.fiat_equivalent
        table = _values_at_nodes(*pair).T if is_quadrature else _values_at_nodes(*pair[::-1])
        # The normal equations square the singular values.
        least = math.sqrt(roundoff.ARITHMETIC) * np.linalg.norm(table, 2)
        if np.linalg.matrix_rank(table, least) == len(table):
            break
    # Points and subcells may turn with the cell. With data to spare, that shows as a misfit.
    return degree + 1


def _values_at_nodes(basis: FiniteElement, nodal: FiniteElement) -> np.ndarray:
    """A row for each function of one FIAT element, with its values at the nodes of another."""
    points = [point for node in nodal.dual_basis() for point in node.get_point_dict()]
    (table,) = basis.tabulate(0, np.array(points)).values()
    return table.reshape(len(table), -1)
