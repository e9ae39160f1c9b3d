"""A form as a function of arrays."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from firedrake import Constant, Function
from ufl import Form

from ...backend.assembly import ScalarAssembler, VectorAssembler
from ...backend.vectors import Writer, scalar
from ...solvers.problems.formulation import applied
from ...symbolic.forms import substitute
from ..state.trace import Trace
from .forms import Forms

Result = TypeVar("Result", float, np.ndarray)


class Evaluator(Generic[Result]):
    """Assembles `form`, at the time on the clock, for given values of its `fields`.

    Unless others are given, those stand for u, and in a bilinear form also for the trial function.
    An array that it returns lasts until the next call. The form must vanish wherever `near` does.
    """

    def __init__(
        self,
        forms: Forms,
        form: Form,
        fields: Sequence[Function] = (),
        near: Function | None = None,
    ) -> None:
        if not fields:
            fields = [Function(forms.u.function_space()) for _ in form.arguments() or [forms.u]]
            form = applied(substitute(form, {forms.u: fields[0]}), *fields[1:])
        self._clock = forms.time.clock
        self.form = form
        self.fields = fields
        self._writers = list(map(Writer, fields))
        kind = VectorAssembler if form.arguments() else ScalarAssembler
        self._assemble = kind(form, forms.parameters, near)

    def __call__(self, *values: np.ndarray | None) -> Result:
        """A field keeps its last values if it is given None, or nothing."""
        for write, value in zip(self._writers, values, strict=False):
            if value is not None:
                write(value)
        return self._assemble()  # type: ignore[return-value]

    def noted(
        self, trace: Trace, *values: np.ndarray, constants: Sequence[Constant] = ()
    ) -> np.ndarray:
        """The result as an array that `trace` knows. It keeps the values of our own `constants`."""
        settings = [(x, scalar(x)) for x in (self._clock, *constants)]
        return trace.note(np.array(self(*values), ndmin=1), Evaluated(self, settings), *values)


class Evaluated(NamedTuple):
    """The result of an evaluator at its sources, with these values of the clock and of others."""

    evaluator: Evaluator[float] | Evaluator[np.ndarray]
    settings: Sequence[tuple[Constant, float]]
