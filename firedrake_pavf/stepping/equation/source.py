"""The source, in the parts that can be evaluated without a kernel and the rest."""

from functools import cached_property, partial

import numpy as np
from firedrake import Function, TrialFunction
from ufl import Form, Integral, zero
from ufl.classes import Expr

from ...backend.assembly import Parameters, VectorAssembler
from ...backend.constants import Constant
from ...backend.vectors import read
from ...backend.watching import Watch, inputs
from ...symbolic.degree import Degree
from ...symbolic.entries import simplified
from ...symbolic.forms import depends_on, differentiate, total
from ...symbolic.formulas import Formula, formula
from ...symbolic.scalars import scalarise, summands
from ...symbolic.signals import split_uniform
from .numbers import number, numbers_in
from .time_variables import TimeVariables


class Source:
    """f(u, t; v) = load(t; v) + linear(u, v) + rest(u, t; v).

    Attributes
    ----------
    load
        The terms that are free of u, in integrals that are linear in it.
    linear
        A bilinear form that is free of u and t.
    in_u
        All but the load, as a 1-form.
    """

    def __init__(
        self, form: Form, u: Function, time: TimeVariables, parameters: Parameters
    ) -> None:
        self._time = time
        self._parameters = parameters
        self._u = u
        load: list[Integral] = []
        linear: list[Integral] = []
        rest: list[Integral] = []
        degree = Degree(u)
        for integral in form.integrals():
            terms = summands(scalarise(integral.integrand()), u)
            is_linear = [degree(x) == 1 and not depends_on(x, time.clock) for x in terms]
            # An integral that needs its kernel anyway stays whole, so stiff terms cancel in it.
            if any(degree(x) and not fits for x, fits in zip(terms, is_linear, strict=True)):
                rest.append(integral)
                continue
            for term, fits in zip(terms, is_linear, strict=True):
                (linear if fits else load).append(integral.reconstruct(integrand=term))
        affine = Form(linear)
        self.load = total([Form(load), simplified(affine, {u: zero(u.ufl_shape)})])
        self.linear = differentiate(affine, u, TrialFunction(u.function_space()))
        self.rest = Form(rest)
        self.in_u = total([differentiate(affine, u, u), self.rest])

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The load on the nodes, with a row for each time."""
        return self._loads(times)

    def refresh(self) -> None:
        """Take the present values of the coefficients."""
        if "_loads" in vars(self):
            self._loads.refresh()

    @cached_property
    def _loads(self) -> "_Loads":
        return _Loads(self.load, self._u, self._time, self._parameters)


class _Loads:
    """Terms g(t) f(x; v) are assembled once for each g. Any others need their kernel each time."""

    def __init__(
        self, form: Form, u: Function, time: TimeVariables, parameters: Parameters
    ) -> None:
        self._time = time
        self._comm = u.comm
        numbers = numbers_in(form)
        signals: dict[Expr, tuple[Formula, Constant]] = {}
        patterns = []
        others = []
        for integral in form.integrals():
            for term in summands(integral.integrand(), time.clock):
                signal, pattern = split_uniform(term, numbers)
                if depends_on(pattern, time.clock) or not (value := _formula(signal, time)):
                    others.append(integral.reconstruct(integrand=term))
                    continue
                # With a switch for each g, one kernel serves them all.
                _, switch = signals.setdefault(signal, (value, Constant(0)))
                patterns.append(integral.reconstruct(integrand=switch * pattern))
        self._signals = [signal for signal, _ in signals.values()]
        self._switches = [switch for _, switch in signals.values()]
        self._assemble = VectorAssembler(Form(patterns), parameters)
        self._others = VectorAssembler(Form(others), parameters) if others else None
        self._watch = Watch(inputs([self._assemble.form], *self._switches))
        self._patterns = np.zeros((len(signals), read(u).size))
        self._assemble_patterns()

    def _assemble_patterns(self) -> None:
        for pattern, switch in zip(self._patterns, self._switches, strict=True):
            switch.assign(1)
            pattern[:] = self._assemble()
            switch.assign(0)

    def refresh(self) -> None:
        if self._watch.changed(self._comm):
            self._assemble_patterns()
            self._watch.accept()

    @np.errstate(all="ignore")
    def __call__(self, times: np.ndarray) -> np.ndarray:
        factors = np.array([[signal(time) for signal in self._signals] for time in times])
        loads = np.dot(factors, self._patterns)
        if self._others:
            with self._time.clock_kept():
                for load, time in zip(loads, times, strict=True):
                    self._time.set_clock(time)
                    load += self._others()
        return np.asarray(loads)


def _formula(signal: Expr, time: TimeVariables) -> Formula | None:
    """None if NumPy lacks one of its functions."""
    try:
        return formula(signal, partial(number, clocks=[time.clock]))
    except NotImplementedError:
        return None
