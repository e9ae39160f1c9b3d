"""All stages of a step as one UFL residual, for Firedrake's own solver."""

from collections.abc import Iterator, Sequence

import numpy as np
from firedrake import Function, TestFunction, TrialFunction
from ufl import Form, as_ufl
from ufl.classes import Expr

from ...backend.vectors import write
from ...symbolic.collocation import integration
from ...symbolic.entries import flattened, shaped
from ...symbolic.forms import substitute, total
from .formulation import SplitProblem, applied
from .stages import SampledTerm, StageProblem


class Monolithic:
    """`problem` is on a mixed space with the fields of the first stage, the second, and so on."""

    def __init__(self, stages: StageProblem) -> None:
        self._stages = stages
        self._single = stages.layout
        layout = stages.layout.repeated(stages.count)
        structure = stages.structure
        self._start = Function(structure.base.function_space())
        self._lift = layout.function()
        self._tests = self._by_stage(TestFunction(layout.space))
        unknown = layout.function()
        fixed = total(self._linear_terms(self._by_stage(TrialFunction(layout.space))))
        known = list(self._linear_terms(self._by_stage(self._lift))) if stages.lifted else []
        values = self._by_stage(unknown + self._lift if stages.lifted else unknown)
        varying = total([*known, *(f for t in stages.terms for f in self._samples(t, values))])
        load = applied(structure.load, test=self._tests[0])
        self.problem = SplitProblem(layout, unknown, fixed, load, self._start, varying, False)

    def load(self, start: np.ndarray, lift: np.ndarray | None) -> None:
        """See `StageOperators`."""
        write(self._start, start)
        write(self._lift, np.zeros(self.problem.layout.size) if lift is None else lift.ravel())
        self._stages.clock.move_to(0)

    def _by_stage(self, z: Expr) -> list[Expr]:
        flat = flattened(z)
        space = self._single.space
        starts = range(0, len(flat), space.value_size)
        return [shaped(flat[i : i + space.value_size], space.value_shape) for i in starts]

    def _increments(self, stages: Sequence[Expr]) -> list[Expr]:
        return [self._single.split(stage)[0] for stage in stages]

    def _linear_terms(self, values: Sequence[Expr]) -> Iterator[Form]:
        structure = self._stages.structure
        increments = self._increments(values)
        for value, row, test in zip(values, integration(len(values)), self._tests, strict=True):
            yield applied(structure.fixed, value, test)
            yield applied(structure.load, _combined(row, increments), test)

    def _samples(self, term: SampledTerm, values: Sequence[Expr]) -> Iterator[Form]:
        sampling = term.sampling
        increments = self._increments(values)
        (test,) = term.form.arguments()
        for q, fraction in enumerate(sampling.times.tolist()):
            places = {test: _combined(sampling.weights[:, q], self._tests)}
            places |= self._stages.clock.at(fraction)
            places |= zip(term.switches, map(as_ufl, sampling.switches[q].tolist()), strict=True)
            for n, field in enumerate(term.inputs):
                value = _combined(sampling.mixing[q, n], values if term.is_whole[n] else increments)
                places[field] = value + self._start if sampling.starts[n] else value
            yield substitute(term.form, places)


def _combined(weights: np.ndarray, parts: Sequence[Expr]) -> Expr:
    first, *others = (weight * part for weight, part in zip(weights.tolist(), parts, strict=True))
    return sum(others, first)
