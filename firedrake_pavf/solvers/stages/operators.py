"""The residual of all stages and its derivative, in the user's units."""

import numpy as np

from ...backend.assembly import Parameters
from ...backend.products import Product
from ...backend.vectors import write
from ...backend.watching import Watch, inputs
from ...symbolic.collocation import integration
from .problem import StageProblem


class StageOperators:
    """Evaluates a `StageProblem` on arrays with a row for each stage."""

    def __init__(self, problem: StageProblem, parameters: Parameters) -> None:
        self._problem, structure, layout = problem, problem.structure, problem.layout
        self._comm, self._constrained = layout.space.comm, layout.constrained
        self._increments = layout.places[0]
        self._X = integration(problem.count)
        self._fixed = self.times_rate_matrix = Product(structure.fixed, parameters)  # J₀
        self._structure_varies = not structure.varying_jacobian().empty()
        if self._structure_varies:
            self.times_rate_matrix = Product(structure.jacobian(), parameters)
        self._load = None if structure.load.empty() else Product(structure.load, parameters)
        self._watch = Watch(inputs([structure.fixed, structure.load]))

    def _assemble_fixed(self) -> None:
        self._fixed.assemble()
        if self._load:
            self._load.assemble()

    def refresh(self) -> bool:
        """Assemble the fixed parts again if their inputs have changed, and say whether they had."""
        changed = self._watch.changed(self._comm)
        if changed:
            self._assemble_fixed()
            self._watch.accept()
        return changed

    def begin_step(self, start: np.ndarray, lift: np.ndarray | None) -> None:
        """Take U, and the values of the unknowns on the Dirichlet nodes unless they are zero."""
        self._start, self._lift = start, lift
        self._loaded = self._load(start[None])[0].copy() if self._load else 0.0

    def point(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the sampled terms are evaluated at."""
        if self._lift is not None:
            z = z + self._lift
        return self._start, z[:, self._increments], z

    def linearise(self, z: np.ndarray) -> np.ndarray:
        """Put J₀ and the small problem at the mean over the step; return the latter's unknown."""
        start, increments, z = self.point(z)
        self._problem.linearise(start + self._X[0] @ increments)
        mean = z[0].copy()
        mean[self._increments] = 0
        if self._structure_varies:
            write(self._problem.structure.unknown, mean)
            self.times_rate_matrix.assemble()
        return mean

    def residual(self, z: np.ndarray) -> np.ndarray:
        point = self.point(z)
        result = self._linear_part(*point[1:])
        result[0] += self._loaded
        for term in self._problem.terms:
            result += term(*point)
        if self._constrained.size:
            result[:, self._constrained] = 0
        return result

    def action(self, z: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The Jacobian at `z`, times `direction`."""
        point, change = self.point(z), (direction[:, self._increments], direction)
        result = self._linear_part(*change)
        for term in self._problem.terms:
            result += term.action(point, change)
        if self._constrained.size:
            result[:, self._constrained] = 0
        return result

    def _linear_part(self, increments: np.ndarray, z: np.ndarray) -> np.ndarray:
        result = self._fixed(z).copy()
        if self._load:
            result += self._load(self._X.dot(increments))
        return result
