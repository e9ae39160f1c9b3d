"""The residual of all stages and its derivative, in the user's units."""

import numpy as np
from firedrake.petsc import PETSc

from ...backend.assembly import MatrixAssembler, Parameters
from ...backend.vectors import write
from ...backend.watching import Watch, inputs
from ...symbolic.collocation import integration
from ...symbolic.forms import total
from .problem import StageProblem


class _Product:
    """Multiplies each row of an array by a sparse matrix."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix
        self._x, self._y = matrix.createVecs()
        self._size = self._y.getLocalSize()

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        rows, result = np.ascontiguousarray(rows), np.empty((len(rows), self._size))
        for row, image in zip(rows, result, strict=True):
            self._x.placeArray(row)
            self._y.placeArray(image)
            self._matrix.mult(self._x, self._y)
            self._x.resetArray()
            self._y.resetArray()
        return result


class StageOperators:
    """Evaluates a `StageProblem` on arrays with a row for each stage."""

    def __init__(self, problem: StageProblem, mat_type: str, parameters: Parameters) -> None:
        self._problem, structure, layout = problem, problem.structure, problem.layout
        self._comm, self._constrained = layout.space.comm, layout.constrained
        self._increments = layout.places[0]
        self._X = integration(problem.count)
        varying = structure.varying_jacobian()
        pattern = total([structure.fixed, varying])
        self._fixed = MatrixAssembler(structure.fixed, pattern, mat_type, parameters)
        self._times_fixed = self.times_rate_matrix = _Product(self._fixed.matrix)
        self._varying = self._load = None
        if not varying.empty():
            self._varying = MatrixAssembler(varying, pattern, mat_type, parameters)
            self.times_rate_matrix = _Product(self._varying.matrix)  # J₀
        if not structure.load.empty():
            load_type = mat_type if layout.space == structure.base.function_space() else "aij"
            self._load = MatrixAssembler(structure.load, structure.load, load_type, parameters)
            self._times_load = _Product(self._load.matrix)
        self._watch = Watch(inputs([structure.fixed, structure.load]))
        self._assemble_fixed()

    def _assemble_fixed(self) -> None:
        self._fixed()
        if self._load:
            self._load()

    def refresh(self) -> bool:
        """Assemble the fixed parts again if their inputs have changed, and say whether they had."""
        changed = self._watch.changed(self._comm)
        if changed:
            self._assemble_fixed()
            self._watch.accept()
        return changed

    def begin_step(self, start: np.ndarray, lift: np.ndarray | None) -> None:
        """Take U, and the increments on the Dirichlet nodes if those move."""
        self._start, self._lift = start, lift
        self._loaded = self._times_load(start[None])[0] if self._load else 0.0

    def point(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the sampled terms are evaluated at."""
        if self._lift is not None:
            z = z.copy()
            z[:, self._increments] += self._lift
        return self._start, z[:, self._increments], z

    def linearise(self, z: np.ndarray) -> np.ndarray:
        """Put J₀ and the small problem at the mean over the step; return the latter's unknown."""
        start, increments, _ = self.point(z)
        self._problem.linearise(start + self._X[0] @ increments)
        mean = z[0].copy()
        mean[self._increments] = 0
        if self._varying:
            write(self._problem.structure.unknown, mean)
            self._varying().axpy(1, self._fixed.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return mean

    def residual(self, z: np.ndarray) -> np.ndarray:
        point = self.point(z)
        result = self._linear_part(*point[1:])
        result[0] += self._loaded
        for term in self._problem.terms:
            result += term(*point)
        result[:, self._constrained] = 0
        return result

    def action(self, z: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The Jacobian at `z`, times `direction`."""
        point, change = self.point(z), (direction[:, self._increments], direction)
        result = self._linear_part(*change)
        for term in self._problem.terms:
            result += term.action(point, change)
        result[:, self._constrained] = 0
        return result

    def _linear_part(self, increments: np.ndarray, z: np.ndarray) -> np.ndarray:
        result = self._times_fixed(z)
        if self._load:
            result += self._times_load(self._X @ increments)
        return result
