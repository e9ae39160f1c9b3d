"""The equations of an implicit step, for any number of stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from firedrake import Function

from ...backend.assembly import Parameters
from ...backend.combination import Call, Combiner, run
from ...backend.products import Product
from ...backend.vectors import columns, read, write
from ...symbolic.collocation import at_the_increment
from .formulation import SplitProblem
from .jacobian import Jacobian
from .layout import Layout
from .sampling import SampledTerm, StepClock
from .starting_point import StartingPoint


@dataclass(frozen=True)
class StageProblem:
    """Find the stages zⱼ, whose first copies are the increments Zⱼ, such that for each j

        fixed(zⱼ) + load(δⱼ₀ base + Σₖ Xⱼₖ Zₖ) + the sampled terms + any `loads` = 0.

    `structure` holds `fixed` and `load`. The Jacobian is close to I ⊗ J₀ + X ⊗ J₁, where J₀ is that
    of `structure`, and `single_stage` has J₀ + γJ₁. With one stage the two are the same problem,
    and X is zero because `fixed` contains its term.

    Before a solve, the caller writes `base`, the level `start` from which terms are sampled, the
    `loads`, and any `lift`: the values of the stages on Dirichlet nodes. If μ is eliminated,
    `pairs` may list the components that drive each other.
    """

    structure: SplitProblem
    single_stage: SplitProblem
    X: np.ndarray
    terms: Sequence[SampledTerm]
    base: Function
    start: Function | None = None
    lift: np.ndarray | None = None
    loads: np.ndarray | None = None
    clock: StepClock | None = None
    pairs: np.ndarray | None = None

    @classmethod
    def of_one_stage(cls, problem: SplitProblem, parameters: Parameters) -> "StageProblem":
        """The problem whose only stage is the unknown of `problem`."""
        unknown = problem.unknown
        term = SampledTerm(
            problem.varying, [unknown], at_the_increment(), parameters, whole=unknown
        )
        terms = [] if problem.varying.empty() else [term]
        return cls(problem, problem, np.zeros((1, 1)), terms, problem.base)

    @property
    def count(self) -> int:
        return len(self.X)

    @property
    def layout(self) -> Layout:
        return self.structure.layout

    @cached_property
    def rate_varies(self) -> bool:
        """Whether J₀ has more than the fixed part."""
        return not self.structure.varying_jacobian().empty()

    def mean(self, start: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Put the mean over the step into the forms of J₀ and J₁; return their unknown there."""
        if self.count == 1:
            return z[0]
        increments = self.layout.places[0]
        write(self.single_stage.base, start + self.X[0] @ columns(z, increments))
        mean = z[0].copy()
        mean[increments] = 0
        write(self.structure.unknown, mean)
        return mean


class StageEquations:
    """Evaluates a `StageProblem` in the user's units, on arrays with a row for each stage.

    A residual is a list of calls on fixed arrays, prepared once. So a result lasts only until the
    next of its kind. `drift` has stages that meet the step's kinematic equations, if it has any.
    """

    drift: np.ndarray | None = None

    def __init__(self, problem: StageProblem, mat_type: str, parameters: Parameters) -> None:
        self.problem = problem
        self.single_stage = Jacobian(problem.single_stage, mat_type, parameters)
        layout = problem.layout
        structure = problem.structure
        self._combine = Combiner(layout.space.comm)
        has_its_own = problem.count > 1 and not structure.fixed.empty()
        self.fixed = Product(structure.fixed, parameters) if has_its_own else None
        self._load = None if structure.load.empty() else Product(structure.load, parameters)
        self._start = np.zeros(layout.size // layout.copies)
        self._loaded: np.ndarray | None = None  # the `load` of the base, once it is needed
        self._z, self._residual, self._dz, self._image = np.zeros((4, problem.count, layout.size))
        self._increments, self._changes = (
            columns(x, layout.places[0]) for x in (self._z, self._dz)
        )
        self._base = self._start.copy()
        self._pairs = problem.pairs
        self._products: tuple[list[Call], list[Call]] | None = None

    def reassemble(self) -> None:
        """Take the present values of the coefficients in the fixed parts."""
        for product in filter(None, (self.fixed, self._load)):
            product.assemble()
        self.single_stage.reassemble()
        self._products = None
        vars(self).pop("_starting_point", None)

    def begin_step(self) -> None:
        """Take up what the caller has written."""
        for term in self.problem.terms:
            term.prepare()
        if self.problem.start is not None:
            self._start[:] = read(self.problem.start)
        self._base = read(self.problem.base)
        self._loaded = None
        self.drift = self._starting_point.drift(self._base)

    @cached_property
    def _starting_point(self) -> StartingPoint:
        problem = self.problem
        fixed = self.single_stage.fixed if problem.count == 1 else self.fixed and self.fixed.matrix
        is_lifted = problem.lift is not None
        point = StartingPoint(problem.layout, problem.X, fixed, self._load, is_lifted, self._pairs)
        self._pairs = self._pairs if point.kinematics else None  # One search in vain is enough.
        return point

    def point(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start, the increments and the stages, from which terms are sampled."""
        z = z if self.problem.lift is None else z + self.problem.lift
        return self._start, columns(z, self.problem.layout.places[0]), z

    def linearise(self, z: np.ndarray) -> np.ndarray:
        """Put the forms of J₀ and J₁ at `z`, and return the unknown of the single-stage problem."""
        if self.problem.clock:
            self.problem.clock.move_to_middle()
        return self.problem.mean(self._start, self.point(z)[2])

    def residual(self, z: np.ndarray) -> np.ndarray:
        self._z[:] = z if self.problem.lift is None else z + self.problem.lift
        run(self._linear_parts()[0])
        if self._load:
            if self._loaded is None:
                self._loaded = self._load(self._base[None]).copy()
            self._residual[:1] += self._loaded
        run(self._sampled_residual)
        return self._residual

    def first_residual(self, z: np.ndarray) -> np.ndarray:
        """A quicker `residual`, where `z` is the `drift` if there is one, and otherwise zero."""
        if self._starting_point.kinematics and self.drift is None:
            return self.residual(z)
        self._z[:] = z if self.problem.lift is None else self.problem.lift
        self._starting_point.residual(self._base, self._z, self._residual)
        where = self.problem.layout.places[0]
        if self.problem.terms and not isinstance(where, slice):
            self._z.take(where, 1, self._increments, "clip")
        run(self._sampled_residual)
        return self._residual

    def action(self, dz: np.ndarray) -> np.ndarray:
        """The Jacobian at the point of the last residual, times `dz`."""
        self._dz[:] = dz
        run(self._linear_parts()[1])
        run(self._sampled_action)
        return self._image

    @cached_property
    def _sampled_residual(self) -> list[Call]:
        calls: list[Call] = []
        if self.problem.loads is not None:
            calls.append(self._combine(self._residual, None, self.problem.loads, add=True))
        for term in self.problem.terms:
            calls += term.adding(self._residual, self._start, self._increments, self._z)
        return calls

    @cached_property
    def _sampled_action(self) -> list[Call]:
        arrays = self._image, self._changes, self._dz
        return [call for term in self.problem.terms for call in term.adding_action(*arrays)]

    def _linear_parts(self) -> tuple[list[Call], list[Call]]:
        """The calls for the fixed terms of the residual, and for those of the action."""
        self._products = self._products or (
            self._multiplying(self._residual, self._increments, self._z),
            self._multiplying(self._image, self._changes, self._dz),
        )
        return self._products

    def _multiplying(self, result: np.ndarray, increments: np.ndarray, z: np.ndarray) -> list[Call]:
        """Calls that take the `increments` from `z`, and set `result` to the fixed terms."""
        X = self.problem.X
        calls: list[Call] = []
        if len(X) == 1:
            calls.append(self.single_stage.times_fixed(z[0], result[0]))
        parts = (self.fixed, None, z), (self._load if X.any() else None, X, increments)
        for product, weights, rows in parts:
            if product:
                given, multiply, found = product.prepared(len(X))
                adding = self._combine(result, None, found, add=bool(calls))
                calls += [self._combine(given, weights, rows), multiply, adding]
        calls = calls or [partial(result.fill, 0)]
        where = self.problem.layout.places[0]
        is_view = isinstance(where, slice)
        return calls if is_view else [partial(z.take, where, 1, increments, "clip"), *calls]
