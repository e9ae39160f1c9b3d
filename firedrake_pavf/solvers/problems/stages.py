"""The equations of all stages, as forms for one stage and tables that combine them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from firedrake import Function, TrialFunction
from ufl import Form
from ufl.classes import Expr

from ...backend.assembly import Parameters, RowAssembler, VectorAssembler
from ...backend.combination import Call, Combiner, run
from ...backend.constants import Constant
from ...backend.vectors import read, scalar, write
from ...symbolic.collocation import Sampling
from ...symbolic.forms import differentiate_along
from .formulation import SplitProblem
from .layout import Layout


class StepClock:
    """Moves the time that the forms read to a fraction of the step that begins at `start`."""

    def __init__(self, time: Constant, dt: Constant) -> None:
        self.time = time
        self.dt = dt
        self.start = 0.0

    def move_to(self, fraction: float) -> None:
        write(self.time, np.array([self.start + fraction * scalar(self.dt)]))

    def write_times(self, rows: np.ndarray, fractions: np.ndarray) -> None:
        rows[:, 0] = self.start + fractions * scalar(self.dt)

    def at(self, fraction: float) -> dict[Expr, Expr]:
        """The substitution that does the same, while the time is that of the start."""
        return {self.time: self.time + fraction * self.dt}


class SampledTerm:
    """A 1-form that is evaluated at several points of a step, always by the same kernel.

    Arrays have a row for each stage. An input in the space of u is made from the increments, and
    the input `whole`, if any, from all of a stage's unknowns.
    """

    def __init__(
        self,
        form: Form,
        inputs: Sequence[Function],
        switches: Sequence[Constant],
        sampling: Sampling,
        clock: StepClock | None,
        parameters: Parameters,
        whole: Function | None = None,
    ) -> None:
        """There is a `clock` if the form reads the time."""
        self.form = form
        self.sampling = sampling
        self.inputs = inputs
        self.switches = switches
        self.clock = clock
        self.is_whole = [field is whole for field in inputs]
        self._parameters = parameters
        self._assemble = VectorAssembler(form, parameters)
        self._known: dict[int, _Samples] = {}
        self.combine = Combiner(inputs[0].comm)

    @property
    def _samples(self) -> "_Samples":
        if (key := id(self.sampling)) not in self._known:
            self._known[key] = _Samples(self)
        return self._known[key]

    def visit(self, *point: np.ndarray) -> Iterator[int]:
        """Put the inputs of each sample in place, and yield its number."""
        run((samples := self._samples).taking(*point))
        for q in range(len(self.sampling.times)):
            for item, rows in samples.rows.items():
                write(item, rows[q % len(rows)])
            yield q

    def adding(self, result: np.ndarray, *point: np.ndarray) -> list[Call]:
        """Calls that add the term, under its present sampling, to each equation in `result`.

        They read the start, increments and unknowns from the arrays in `point`.
        """
        samples = self._samples
        return samples.taking(*point) + samples.adding(result, self._assemble, ())

    def __call__(self, *point: np.ndarray) -> np.ndarray:
        """The term in each equation, if its form is on the space of u."""
        result = np.zeros(point[1].shape)
        run(self.adding(result, *point))
        return result

    def add_action(
        self, result: np.ndarray, point: Sequence[np.ndarray], direction: Sequence[np.ndarray]
    ) -> None:
        """Add the term's derivative along the increments and unknowns in `direction`."""
        (assemble, directions) = self._linearisation
        samples = self._samples
        if not assemble.form.empty():
            run(samples.taking(*point) + samples.mixing(samples.changes, None, *direction))
            run(samples.adding(result, assemble, directions))

    @cached_property
    def _linearisation(self) -> tuple[VectorAssembler, list[Function]]:
        directions = [Function(field.function_space()) for field in self.inputs]
        return VectorAssembler(self._derivative(directions), self._parameters), directions

    def jacobian(self, layout: Layout) -> tuple[Form, list[Constant]]:
        """The term's derivative by a stage's unknowns, which enter each input times a Constant."""
        trial = TrialFunction(layout.space)
        factors = [Constant(0) for _ in self.inputs]
        parts = [trial if is_whole else layout.split(trial)[0] for is_whole in self.is_whole]
        return self._derivative([a * b for a, b in zip(factors, parts, strict=True)]), factors

    def _derivative(self, directions: Sequence[Expr]) -> Form:
        varies = [weights.any() for weights in self.sampling.mixing.swapaxes(0, 1)]
        pairs = zip(self.inputs, directions, varies, strict=True)
        return differentiate_along(self.form, {x: dx for x, dx, counts in pairs if counts})


class _Samples:
    """What a term reads under its present sampling: a row for each sample, or one for all."""

    def __init__(self, term: SampledTerm) -> None:
        self._sampling = term.sampling
        self._clock = term.clock
        mixing = term.sampling.mixing
        self._combine = term.combine
        distinct = mixing[:1] if (mixing == mixing[0]).all() else mixing
        matrices = distinct.swapaxes(0, 1).astype(float)
        self._recipes = list(zip(matrices, term.is_whole, term.sampling.starts, strict=True))
        self._values = [np.zeros((len(distinct), read(x).size)) for x in term.inputs]
        self.rows: dict[Function | Constant, np.ndarray] = dict(
            zip(term.inputs, self._values, strict=True)
        )
        for switch, values in zip(term.switches, term.sampling.switches.T, strict=True):
            self.rows[switch] = np.array(values[:, None], dtype=float)
        if term.clock:
            self.rows[term.clock.time] = self._times = np.zeros((len(mixing), 1))
        self._assemblers: dict[VectorAssembler, RowAssembler] = {}

    @cached_property
    def changes(self) -> list[np.ndarray]:
        """Arrays for the change in each input, for the derivative."""
        return list(map(np.zeros_like, self._values))

    def taking(self, start: np.ndarray, *stages: np.ndarray) -> list[Call]:
        calls = self.mixing(self._values, start, *stages)
        if self._clock:
            calls.append(partial(self._clock.write_times, self._times, self._sampling.times))
        return calls

    def mixing(
        self, into: Sequence[np.ndarray], start: np.ndarray | None, *stages: np.ndarray
    ) -> list[Call]:
        """`stages` are the increments, and all unknowns."""
        calls = []
        for rows, (matrix, is_whole, from_start) in zip(into, self._recipes, strict=True):
            calls.append(self._combine(rows, matrix, stages[is_whole]))
            if from_start and start is not None:
                calls.append(self._combine(rows, np.ones((len(rows), 1)), start[None], add=True))
        return calls

    def adding(
        self, result: np.ndarray, assemble: VectorAssembler, directions: Sequence[Function]
    ) -> list[Call]:
        if assemble not in self._assemblers:
            rows = self.rows | dict(zip(directions, directions and self.changes, strict=True))
            self._assemblers[assemble] = RowAssembler(assemble, rows, len(self._sampling.times))
        samples = self._assemblers[assemble]
        return [samples, self._combine(result, self._sampling.weights, samples.results, add=True)]


@dataclass(frozen=True)
class StageProblem:
    """Find the stages zⱼ, whose first copies are the increments Zⱼ, such that for each j

        fixed(zⱼ) + load(δⱼ₀ U + Σₖ Xⱼₖ Zₖ) + the sampled terms = 0.

    `structure` holds `fixed` and `load`, and as its varying part those terms of the mass and the
    operator that change within a step. `single_stage` has the Jacobian J₀ + γJ₁, and both take u
    from `base`. If μ is eliminated, `pairs` may list the components that drive each other.
    """

    count: int
    structure: SplitProblem
    terms: Sequence[SampledTerm]
    single_stage: SplitProblem
    clock: StepClock
    lifted: bool  # whether the unknowns may be other than zero on Dirichlet nodes
    pairs: np.ndarray | None

    @property
    def layout(self) -> Layout:
        return self.structure.layout
