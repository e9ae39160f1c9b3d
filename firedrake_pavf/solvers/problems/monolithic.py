"""All stages of a step as one UFL residual, for Firedrake's own solver."""

from collections.abc import Iterator, Sequence

import numpy as np
from firedrake import TestFunction, TrialFunction
from ufl import Form, as_ufl
from ufl.classes import Expr

from ...backend.vectors import write
from ...symbolic.entries import flattened, shaped
from ...symbolic.forms import later, substitute, total
from .formulation import SplitProblem, applied
from .sampling import SampledTerm
from .stages import StageProblem


class Monolithic:
    """`problem` is on a mixed space with the fields of the first stage, the second, and so on."""

    def __init__(self, stages: StageProblem) -> None:
        self._stages = stages
        layout = stages.layout.repeated(stages.count)
        self._lift = layout.function()
        self._tests = self._by_stage(TestFunction(layout.space))
        unknown = layout.function()
        fixed = total(self._linear_terms(self._by_stage(TrialFunction(layout.space))))
        varying: list[Form] = []
        values = self._by_stage(unknown)
        if stages.lift is not None:
            varying += self._linear_terms(self._by_stage(self._lift))
            values = self._by_stage(unknown + self._lift)
        for term in stages.terms:
            varying += self._samples(term, values)
        load = applied(stages.structure.load, test=self._tests[0])
        self.problem = SplitProblem(layout, unknown, fixed, load, stages.base, total(varying))

    def load(self) -> None:
        """Take up what the caller has written."""
        if self._stages.lift is not None:
            write(self._lift, self._stages.lift.ravel())
        if self._stages.clock:
            self._stages.clock.move_to_middle()

    def _by_stage(self, z: Expr) -> list[Expr]:
        if self._stages.count == 1:
            return [z]
        flat = flattened(z)
        space = self._stages.layout.space
        starts = range(0, len(flat), space.value_size)
        return [shaped(flat[i : i + space.value_size], space.value_shape) for i in starts]

    def _increments(self, stages: Sequence[Expr]) -> list[Expr]:
        return [self._stages.layout.split(stage)[0] for stage in stages]

    def _linear_terms(self, values: Sequence[Expr]) -> Iterator[Form]:
        structure = self._stages.structure
        increments = self._increments(values)
        for value, row, test in zip(values, self._stages.X, self._tests, strict=True):
            yield applied(structure.fixed, value, test)
            if row.any():
                yield applied(structure.load, _combined(row, increments), test)

    def _samples(self, term: SampledTerm, values: Sequence[Expr]) -> Iterator[Form]:
        sampling = term.sampling
        increments = self._increments(values)
        (test,) = term.form.arguments()
        for q, fraction in enumerate(sampling.times.tolist()):
            places = {test: _combined(sampling.weights[:, q], self._tests)}
            if clock := term.clock:
                places |= later(term.form, clock.time, clock.dt, fraction - 1 / 2)
            places |= zip(term.switches, map(as_ufl, sampling.switches[q].tolist()), strict=True)
            for n, field in enumerate(term.inputs):
                value = _combined(sampling.mixing[q, n], values if term.is_whole[n] else increments)
                places[field] = value + self._stages.start if sampling.starts[n] else value
            yield substitute(term.form, places)


def _combined(weights: np.ndarray, parts: Sequence[Expr]) -> Expr:
    first, *others = (
        part if x == 1 else x * part for x, part in zip(weights.tolist(), parts, strict=True)
    )
    return sum(others, first)
