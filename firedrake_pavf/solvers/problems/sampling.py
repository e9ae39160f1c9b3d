"""Forms that are evaluated at several points of a step, always by the same kernel."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from firedrake import Function, TrialFunction
from ufl import Form
from ufl.classes import Expr

from ...backend.assembly import Parameters, RowAssembler, VectorAssembler
from ...backend.combination import Call, Combiner, run
from ...backend.constants import Constant
from ...backend.vectors import read, write
from ...symbolic.collocation import Sampling
from ...symbolic.forms import depends_on, differentiate_along, followers
from .layout import Layout


class StepClock:
    """The time that forms read, within a step that begins at `start` and spans `steps` dt."""

    def __init__(self, time: Constant, dt: Constant, steps: int = 1) -> None:
        self.time = time
        self.dt = dt
        self.start = 0.0
        self._steps = steps
        # Views, since the accessors of a Constant take a tenth of a small step.
        self._time = time.dat.data_wo
        self._dt = dt.dat.data_ro

    def at(self, fractions: np.ndarray | float) -> np.ndarray | float:
        """The times at these fractions of the step."""
        return self.start + fractions * self._steps * self._dt.item()

    def move_to_middle(self) -> None:
        self._time[0] = self.at(1 / 2)


class SampledTerm:
    """A 1-form in `inputs` and `switches`, summed over the points of a `Sampling`.

    Arrays have a row for each stage. An input in the space of u is made from the start of the step
    and the increments. The input `whole`, if any, is made from all unknowns of the stages.
    With a Function `near`, only the rows in which that is not zero are evaluated.
    """

    def __init__(
        self,
        form: Form,
        inputs: Sequence[Function],
        sampling: Sampling,
        parameters: Parameters,
        clock: StepClock | None = None,
        switches: Sequence[Constant] = (),
        whole: Function | None = None,
        near: Function | None = None,
    ) -> None:
        self._near = near
        self.form = form
        self.inputs = inputs
        self.sampling = sampling
        self.switches = switches
        self.clock = clock if clock and depends_on(form, clock.time) else None
        self._followers = followers(form)
        self.is_whole = [field is whole for field in inputs]
        self._parameters = parameters
        self._combine = Combiner(inputs[0].comm)
        self._count = len(sampling.times)
        mixing = sampling.mixing
        distinct = mixing[:1] if (mixing == mixing[0]).all() else mixing
        self._matrices = distinct.swapaxes(0, 1).astype(float)

    def with_form(self, form: Form, near: Function | None = None) -> "SampledTerm":
        """A term in the same inputs, at the same points."""
        return SampledTerm(
            form, self.inputs, self.sampling, self._parameters, self.clock, self.switches, near=near
        )

    @cached_property
    def _rows(self) -> dict[Function | Constant, np.ndarray]:
        """The values that the kernel reads: a row for each point, or one for all."""
        rows = {x: np.zeros((self._matrices.shape[1], read(x).size)) for x in self.inputs}
        for switch, values in zip(self.switches, self.sampling.switches.T, strict=True):
            rows[switch] = np.array(values[:, None], dtype=float)
        if self.clock:
            for item in (self.clock.time, *self._followers):
                rows[item] = np.zeros((self._count, read(item).size))
        return rows

    @cached_property
    def _values(self) -> RowAssembler:
        assemble = VectorAssembler(self.form, self._parameters, self._near)
        return RowAssembler(assemble, self._rows, self._count)

    @cached_property
    def _point(self) -> tuple[np.ndarray, np.ndarray, list[Call]]:
        """A start and increments to fill, and the calls that take the inputs from them."""
        size = read(self.inputs[0]).size
        start = np.zeros(size)
        increments = np.zeros((len(self.sampling.weights), size))
        return start, increments, self._sampling(start, increments)

    def _sample(self, start: np.ndarray, increments: np.ndarray, *whole: np.ndarray) -> None:
        if whole:
            run(self._sampling(start, increments, *whole))
            return
        self._point[0][:] = start
        self._point[1][:] = increments
        run(self._point[2])

    def visit(self, *point: np.ndarray) -> Iterator[int]:
        """Put the inputs at each point into their Functions, and yield the point's number."""
        self._sample(*point)
        for q in range(self._count):
            for item, rows in self._rows.items():
                write(item, rows[q % len(rows)])
            yield q

    def adding(self, result: np.ndarray, *point: np.ndarray) -> list[Call]:
        """Calls that add the term to each equation in `result`.

        They read the start, the increments and the unknowns from the arrays in `point`.
        """
        return self._sampling(*point) + self._weighing(result, self._values)

    def __call__(self, start: np.ndarray, increments: np.ndarray) -> np.ndarray:
        """The term in each equation, if its form is on the space of u."""
        self._sample(start, increments)
        self._values()
        return np.dot(self.sampling.weights, self._values.results)

    def adding_action(self, result: np.ndarray, *direction: np.ndarray) -> list[Call]:
        """Calls that add the term's derivative, at the point where it was last evaluated.

        They read the changes of the increments and of the unknowns from the arrays in `direction`.
        """
        changes = {
            Function(field.function_space()): np.zeros_like(self._rows[field])
            for field in self.inputs
        }
        form = self._derivative(list(changes))
        if form.empty():
            return []
        assemble = VectorAssembler(form, self._parameters)
        actions = RowAssembler(assemble, self._rows | changes, self._count)
        return self._mixing(list(changes.values()), direction) + self._weighing(result, actions)

    def jacobian(self, layout: Layout) -> tuple[Form, list[Constant]]:
        """The term's derivative by a stage's unknowns, which enter each input times a Constant."""
        trial = TrialFunction(layout.space)
        factors = [Constant(0) for _ in self.inputs]
        parts = [trial if is_whole else layout.split(trial)[0] for is_whole in self.is_whole]
        return self._derivative([a * b for a, b in zip(factors, parts, strict=True)]), factors

    def _derivative(self, directions: Sequence[Expr]) -> Form:
        triples = zip(self.inputs, directions, self._matrices, strict=True)
        return differentiate_along(self.form, {x: dx for x, dx, mixed in triples if mixed.any()})

    def _sampling(self, start: np.ndarray, *stages: np.ndarray) -> list[Call]:
        values = [self._rows[field] for field in self.inputs]
        calls = self._mixing(values, stages)
        for rows, from_start in zip(values, self.sampling.starts, strict=True):
            if from_start:
                calls.append(self._combine(rows, np.ones((len(rows), 1)), start[None], add=True))
        return [*calls, self._take_times] if self.clock else calls

    def prepare(self) -> None:
        """Call the user's functions of time now, so that none of their errors arises in PETSc."""
        if self._followers and self.clock:
            self._take_times()
        else:
            for follower in self._followers:
                follower.update()

    def _take_times(self) -> None:
        """Fill the rows of the clock and its followers, for the step that the clock is in."""
        assert self.clock
        times = self._rows[self.clock.time]
        times[:, 0] = self.clock.at(self.sampling.times)
        for follower in self._followers:
            for row, time in zip(self._rows[follower], times[:, 0].tolist(), strict=True):
                row[:] = follower.at(time)

    def _mixing(self, into: Sequence[np.ndarray], stages: Sequence[np.ndarray]) -> list[Call]:
        triples = zip(into, self._matrices, self.is_whole, strict=True)
        return [self._combine(rows, matrix, stages[is_whole]) for rows, matrix, is_whole in triples]

    def _weighing(self, result: np.ndarray, assemble: RowAssembler) -> list[Call]:
        return [assemble, self._combine(result, self.sampling.weights, assemble.results, add=True)]
