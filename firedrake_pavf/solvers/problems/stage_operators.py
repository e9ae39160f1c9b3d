"""The residual of all stages and its derivative."""

from functools import partial
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ...backend.assembly import Parameters
from ...backend.combination import Call, Combiner, run
from ...backend.products import Product
from ...backend.vectors import columns, on_any_rank, write
from ...backend.watching import Watch, inputs
from ...symbolic.collocation import integration
from .equilibration import Equilibration
from .formulation import SplitProblem
from .operators import Operators, shell_of
from .stages import StageProblem


class _Residual(NamedTuple):
    """Calls that evaluate it, in this order. Only the last ones add to what is in the result."""

    unknowns: np.ndarray  # with their values on the Dirichlet nodes
    placing: list[Call]
    linear: list[Call]
    others: list[Call]


class StageOperators:
    """As `Operators`, for a `StageProblem`. Arrays in the user's units have a row a stage."""

    def __init__(
        self, problem: StageProblem, scaling: Equilibration, mat_type: str, parameters: Parameters
    ) -> None:
        self.problem = problem
        self.scaling = scaling
        self.layout = scaling.layout
        single = problem.layout
        structure = problem.structure
        self.count = problem.count
        self.shape = (problem.count, single.size)
        self.constrained = single.constrained
        self._increments = single.places[0]
        self._X = integration(problem.count)
        self._comm = single.space.comm
        self._null_space = single.null_space or None
        self.combine = Combiner(self._comm)
        # `latest` has the unknowns of the last residual, in the user's units.
        self.latest, self._result = np.zeros((2, *self.shape))
        self._start = np.zeros(single.size // single.copies)
        self._loaded = np.zeros(single.size)
        self._lift: np.ndarray | None = None
        self._samplings: list[int] = []
        self._rate = Product(structure.jacobian(), parameters)  # J₀
        self._multiply_by(structure, parameters)
        self._watch = Watch(inputs([structure.fixed, structure.load]))
        self.revision = 0
        self.single_stage = Operators(problem.single_stage, scaling, mat_type, parameters)
        self.shell = shell_of(self, self.layout)
        self._has_loaded = False
        self._follow_scaling()

    def _multiply_by(self, structure: SplitProblem, parameters: Parameters) -> None:
        self._fixed: Product | None = self._rate
        if not structure.varying_jacobian().empty():
            self._fixed = None if structure.fixed.empty() else Product(structure.fixed, parameters)
        self._load = None if structure.load.empty() else Product(structure.load, parameters)

    def reassemble_if_changed(self) -> bool:
        """`revision` counts the changes since the first step, other than those of the scaling."""
        changed = self._watch.changed(self._comm)
        if changed:
            for product in filter(None, (self._fixed, self._load)):
                product.assemble()
            self._watch.accept()
        self.revision += changed and self._has_loaded
        self._follow_scaling()
        return self.single_stage.reassemble_if_changed() or changed

    def _follow_scaling(self) -> None:
        scaling = self.scaling
        size = self.shape[1]
        self._residual: _Residual | None = None
        self.rows, self.units = (np.resize(x, size) for x in (scaling.weights, scaling.units))
        self.is_scaled = bool((scaling.rows != 1).any() or (scaling.columns != 1).any())

    def physical(self, x: np.ndarray) -> np.ndarray:
        """Scaled unknowns, of one stage or more, in the user's units."""
        x = x.reshape(self.shape) if x.size == self.layout.size else x[None]
        x = x * self.units if self.is_scaled else x
        return self._null_space.centred(x) if self._null_space else x

    def in_own_units(self, z: np.ndarray) -> np.ndarray:
        return (z.reshape(self.shape) / self.units if self.is_scaled else z).ravel()

    def _weighted(self, residual: np.ndarray) -> np.ndarray:
        if self._null_space:
            residual = self._null_space.balanced(residual)
        if self.constrained.size:
            residual[:, self.constrained] = 0
        return (residual * self.rows if self.is_scaled else residual).ravel()

    def unweighted(self, residual: np.ndarray) -> np.ndarray:
        return residual.reshape(self.shape) / self.rows if self.is_scaled else residual

    def load(self, start: np.ndarray, lift: np.ndarray | None) -> None:
        """Take U, and the values of the unknowns on the Dirichlet nodes unless they are zero."""
        self._start[:] = start
        self._has_loaded = True
        if self._load:
            self._loaded[:] = self._load(start[None])[0]
        if lift is not None and self._lift is None:
            self._lift = np.zeros(self.shape)
            self._residual = None
        if self._lift is not None:
            self._lift[:] = 0 if lift is None else lift
        if self._samplings != (samplings := [id(term.sampling) for term in self.problem.terms]):
            self._samplings = samplings
            self._residual = None

    def begin_step(self) -> None:
        """What `load` computes does not depend on the scaling."""

    def point(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the sampled terms are evaluated at."""
        if self._lift is not None:
            z = z + self._lift
        return self._start, columns(z, self._increments), z

    def linearise(self, x: np.ndarray) -> np.ndarray:
        """Put J₀ and the small problem at the mean over the step; return the latter's unknown."""
        mean = self._move_to_mean(x)
        if self._rate is not self._fixed:
            self._rate.assemble()
        return mean

    def _move_to_mean(self, x: np.ndarray) -> np.ndarray:
        start, increments, z = self.point(self.physical(x))
        write(self.problem.single_stage.base, start + self._X[0] @ increments)
        self.problem.clock.move_to(1 / 2)
        mean = z[0].copy()
        mean[self._increments] = 0
        write(self.problem.structure.unknown, mean)
        return mean / self.units

    @property
    def rate_matrix(self) -> PETSc.Mat:
        """J₀, in the user's units."""
        return self._rate.matrix

    def times_rate_matrix(self, x: np.ndarray) -> np.ndarray:
        """For one stage, scaled."""
        image = self._rate(self.physical(x)[:1])[0]
        return image * self.rows if self.is_scaled else image

    def residual(self, x: np.ndarray) -> np.ndarray:
        """In an array that the next call may overwrite."""
        self.latest[:] = self.physical(x)
        self._latest_x = x
        unknowns, placing, linear, others = self._residual = self._residual or self._prepared()
        if self.single_stage.constant:
            run(placing)
            is_zero = not on_any_rank(self._comm, unknowns.any())
            run([partial(self._result.fill, 0), *others] if is_zero else linear + others)
        else:
            run(placing + linear + others)
        return self._weighted(self._result)

    def _prepared(self) -> _Residual:
        z = self.latest
        result = self._result
        where = self._increments
        placing: list[Call] = []
        if self._lift is not None:
            z = np.zeros(self.shape)
            placing.append(partial(np.add, self.latest, self._lift, z))
        increments = columns(z, where)
        if not isinstance(where, slice):  # They are a copy.
            placing.append(partial(z.take, where, 1, increments, "clip"))
        others = [self.combine(result[:1], None, self._loaded[None], add=True)]
        for term in self.problem.terms:
            others += term.adding(result, self._start, increments, z)
        return _Residual(z, placing, self._linear_part(result, increments, z), others)

    def form_function(self, snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self.residual(x.array_r.copy())

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        point = self.point(self.latest)
        direction = self.physical(x.array_r.copy())
        change = columns(direction, self._increments), direction
        run(self._linear_part(result := np.empty(self.shape), *change))
        for term in self.problem.terms:
            term.add_action(result, point, change)
        y.array_w[:] = self._weighted(result)

    def block_action(self, direction: np.ndarray) -> np.ndarray:
        """By a stand-in for the Jacobian, with blocks of the same sizes and a small kernel."""
        write(self.problem.single_stage.unknown, self._move_to_mean(self._latest_x))
        rows = direction.reshape(self.shape)
        return np.concatenate([self.single_stage.block_action(row).copy() for row in rows])

    def _linear_part(self, result: np.ndarray, increments: np.ndarray, z: np.ndarray) -> list[Call]:
        calls: list[Call] = []
        for product, weights, rows in (self._fixed, None, z), (self._load, self._X, increments):
            if product:
                given, multiply, found = product.prepared(self.count)
                adding = self.combine(result, None, found, add=bool(calls))
                calls += [self.combine(given, weights, rows), multiply, adding]
        return calls or [partial(result.fill, 0)]
