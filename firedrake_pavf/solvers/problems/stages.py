"""The equations of all stages, as forms for one stage and tables that combine them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function, TrialFunction
from ufl import Form
from ufl.classes import Expr

from ...backend.assembly import Parameters, VectorAssembler
from ...backend.constants import Constant
from ...backend.vectors import Writer, scalar, write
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
        set_time: Callable[[float], None] | None,
        parameters: Parameters,
        whole: Function | None = None,
    ) -> None:
        self.form, self.sampling = form, sampling
        self.inputs, self.switches, self._set_time = inputs, switches, set_time
        self._writers = list(map(Writer, inputs))
        self.is_whole = [field is whole for field in inputs]
        self._parameters = parameters
        self._known: Sampling | None = None
        self._assemble = VectorAssembler(form, parameters)

    def visit(
        self, start: np.ndarray, increments: np.ndarray, unknowns: np.ndarray
    ) -> Iterator[int]:
        """Put the inputs of each sample in place, and yield its number."""
        sampling, inputs = self.sampling, self._sampled(start, increments, unknowns)
        for q in range(len(sampling.times)):
            if q < len(inputs[0]):
                for writer, values in zip(self._writers, inputs, strict=True):
                    writer(values[q])
            for index, switch in enumerate(self.switches):
                write(switch, sampling.switches[q, index : index + 1])
            if self._set_time:
                self._set_time(sampling.times[q])
            yield q

    def _sampled(
        self, start: np.ndarray | None, increments: np.ndarray, unknowns: np.ndarray
    ) -> list[np.ndarray]:
        """For each input, a row for each sample; or one row, if all samples have the same."""
        if self._known is not self.sampling:
            mixing, self._known = self.sampling.mixing, self.sampling
            distinct = mixing[:1] if (mixing == mixing[0]).all() else mixing
            matrices = np.ascontiguousarray(distinct.swapaxes(0, 1))
            self._recipes = list(zip(matrices, self.is_whole, self._known.starts, strict=True))
        inputs = []
        for matrix, is_whole, from_start in self._recipes:
            inputs.append(matrix.dot(unknowns if is_whole else increments))
            if from_start and start is not None:
                inputs[-1] += start
        return inputs

    def __call__(self, *point: np.ndarray) -> np.ndarray:
        """The term in each equation, at the start, increments and unknowns in `point`."""
        return self.sampling.weights.dot([self._assemble().copy() for _ in self.visit(*point)])

    def action(self, point: Sequence[np.ndarray], direction: Sequence[np.ndarray]) -> np.ndarray:
        """Its derivative along the increments and unknowns in `direction`."""
        writers, assemble = self._linearisation
        if assemble.form.empty():
            return np.zeros_like(direction[1])
        samples, inputs = [], self._sampled(None, direction[0], direction[1])
        for q in self.visit(*point):
            if q < len(inputs[0]):
                for writer, values in zip(writers, inputs, strict=True):
                    writer(values[q])
            samples.append(assemble().copy())
        return self.sampling.weights.dot(samples)

    @cached_property
    def _linearisation(self) -> tuple[list[Writer], VectorAssembler]:
        directions = [Function(field.function_space()) for field in self.inputs]
        return list(map(Writer, directions)), VectorAssembler(
            self._derivative(directions), self._parameters
        )

    def jacobian(self, layout: Layout) -> tuple[Form, list[Constant]]:
        """Its derivative by a stage's unknowns, which enter each input times a Constant."""
        trial, factors = TrialFunction(layout.space), [Constant(0) for _ in self.inputs]
        parts = [trial if is_whole else layout.split(trial)[0] for is_whole in self.is_whole]
        return self._derivative([a * b for a, b in zip(factors, parts, strict=True)]), factors

    def _derivative(self, directions: Sequence[Any]) -> Form:
        varies = [weights.any() for weights in self.sampling.mixing.swapaxes(0, 1)]
        pairs = zip(self.inputs, directions, varies, strict=True)
        return differentiate_along(self.form, {x: dx for x, dx, counts in pairs if counts})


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
