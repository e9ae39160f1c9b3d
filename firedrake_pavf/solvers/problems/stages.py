"""The equations of all stages, as forms for one stage and tables that combine them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function, TrialFunction
from ufl import Form
from ufl.classes import Expr

from ...backend.assembly import Parameters, RowAssembler, VectorAssembler
from ...backend.constants import Constant
from ...backend.vectors import read, scalar, write
from ...symbolic.collocation import Sampling
from ...symbolic.forms import differentiate_along
from .formulation import SplitProblem
from .layout import Layout


class StepClock:
    """Moves the time that the forms read to a fraction of the step that begins at `start`."""

    def __init__(self, time: Constant, dt: Constant) -> None:
        self.time, self.dt, self.start = time, dt, 0.0

    def move_to(self, fraction: float) -> None:
        write(self.time, np.array([self.start + fraction * scalar(self.dt)]))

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
        self.form, self.sampling = form, sampling
        self.inputs, self.switches, self.clock = inputs, switches, clock
        self.is_whole = [field is whole for field in inputs]
        self._parameters, self._assemble = parameters, VectorAssembler(form, parameters)
        self._known: dict[int, _Samples] = {}

    @property
    def _samples(self) -> "_Samples":
        if (key := id(self.sampling)) not in self._known:
            self._known[key] = _Samples(self)
        return self._known[key]

    def visit(self, *point: np.ndarray) -> Iterator[int]:
        """Put the inputs of each sample in place, and yield its number."""
        (samples := self._samples).take(*point)
        for q in range(len(self.sampling.times)):
            for item, rows in samples.rows.items():
                write(item, rows[q % len(rows)])
            yield q

    def __call__(self, *point: np.ndarray) -> np.ndarray:
        """The term in each equation, at the start, increments and unknowns in `point`."""
        (samples := self._samples).take(*point)
        return self.sampling.weights.dot(samples.assembled(self._assemble, ()))

    def action(self, point: Sequence[np.ndarray], direction: Sequence[np.ndarray]) -> np.ndarray:
        """Its derivative along the increments and unknowns in `direction`."""
        assemble, directions = self._linearisation
        if assemble.form.empty():
            return np.zeros_like(direction[1])
        (samples := self._samples).take(*point)
        samples.mix(samples.changes, None, *direction)
        return self.sampling.weights.dot(samples.assembled(assemble, directions))

    @cached_property
    def _linearisation(self) -> tuple[VectorAssembler, list[Function]]:
        directions = [Function(field.function_space()) for field in self.inputs]
        return VectorAssembler(self._derivative(directions), self._parameters), directions

    def jacobian(self, layout: Layout) -> tuple[Form, list[Constant]]:
        """Its derivative by a stage's unknowns, which enter each input times a Constant."""
        trial, factors = TrialFunction(layout.space), [Constant(0) for _ in self.inputs]
        parts = [trial if is_whole else layout.split(trial)[0] for is_whole in self.is_whole]
        return self._derivative([a * b for a, b in zip(factors, parts, strict=True)]), factors

    def _derivative(self, directions: Sequence[Any]) -> Form:
        varies = [weights.any() for weights in self.sampling.mixing.swapaxes(0, 1)]
        pairs = zip(self.inputs, directions, varies, strict=True)
        return differentiate_along(self.form, {x: dx for x, dx, counts in pairs if counts})


class _Samples:
    """What a term reads under its present sampling: a row for each sample, or one for all."""

    def __init__(self, term: SampledTerm) -> None:
        self._sampling, self._clock, mixing = term.sampling, term.clock, term.sampling.mixing
        distinct = mixing[:1] if (mixing == mixing[0]).all() else mixing
        matrices = np.ascontiguousarray(distinct.swapaxes(0, 1))
        self._recipes = list(zip(matrices, term.is_whole, term.sampling.starts, strict=True))
        self._values = [np.zeros((len(distinct), read(x).size)) for x in term.inputs]
        self.rows: dict[Any, np.ndarray] = dict(zip(term.inputs, self._values, strict=True))
        for switch, values in zip(term.switches, term.sampling.switches.T, strict=True):
            self.rows[switch] = np.array(values[:, None], dtype=float)
        if term.clock:
            self.rows[term.clock.time] = self._times = np.zeros((len(mixing), 1))
        self._assemblers: dict[VectorAssembler, RowAssembler] = {}

    @cached_property
    def changes(self) -> list[np.ndarray]:
        """Of each input, for the derivative."""
        return list(map(np.zeros_like, self._values))

    def take(self, start: np.ndarray, increments: np.ndarray, unknowns: np.ndarray) -> None:
        self.mix(self._values, start, increments, unknowns)
        if clock := self._clock:
            self._times[:, 0] = clock.start + self._sampling.times * scalar(clock.dt)

    def mix(
        self, into: Sequence[np.ndarray], start: np.ndarray | None, *stages: np.ndarray
    ) -> None:
        """`stages` are the increments, and all unknowns."""
        for rows, (matrix, is_whole, from_start) in zip(into, self._recipes, strict=True):
            matrix.dot(stages[is_whole], out=rows)
            if from_start and start is not None:
                rows += start

    def assembled(self, assemble: VectorAssembler, directions: Sequence[Function]) -> np.ndarray:
        if assemble not in self._assemblers:
            rows = self.rows | dict(zip(directions, directions and self.changes, strict=True))
            self._assemblers[assemble] = RowAssembler(assemble, rows, len(self._sampling.times))
        return self._assemblers[assemble]()


@dataclass(frozen=True)
class StageProblem:
    """Find the stages zⱼ, whose first copies are the increments Zⱼ, such that for each j

        fixed(zⱼ) + load(δⱼ₀ U + Σₖ Xⱼₖ Zₖ) + the sampled terms = 0.

    `structure` holds `fixed` and `load`, and as its varying part those terms of the mass and the
    operator that change within a step. `small` has the Jacobian J₀ + γJ₁, and both take u from
    `base`. If μ is eliminated, `pairs` may list the components that drive each other.
    """

    count: int
    structure: SplitProblem
    terms: Sequence[SampledTerm]
    small: SplitProblem
    clock: StepClock
    lifted: bool  # whether the unknowns may be other than zero on Dirichlet nodes
    pairs: np.ndarray | None

    @property
    def layout(self) -> Layout:
        return self.structure.layout
