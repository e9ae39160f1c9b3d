"""The dissipation and the source, as loads on the nodes."""

import math
from collections import defaultdict

import numpy as np
from firedrake import Constant, Function
from ufl import Form, Integral
from ufl.classes import Expr

from ...backend.assembly import VectorAssembler
from ...backend.products import Product
from ...backend.vectors import Writer, scalar
from ...solvers.problems.formulation import applied
from ...symbolic.entries import entries_of_arguments
from ...symbolic.forms import depends_on, substitute, total
from ...symbolic.formulas import Formula, formula
from ...symbolic.scalars import scalarise, split_factors, summands
from ..equation.semi_discrete import SemiDiscreteSystem


class Exchange:
    """Arrays are whole levels. A fixed dissipation counts with the coefficients that it has now."""

    def __init__(self, system: SemiDiscreteSystem) -> None:
        self._system = system
        u = system.u
        r = system.forms.dissipation
        f = system.forms.source
        self.damped, self.driven = map(entries_of_arguments, (r, f))
        state = Function(system.space)
        mu = Function(system.space)
        self._write_state = Writer(state)
        self._write_mu = Writer(mu)
        self._reads_state = depends_on(total([r, f]), u)
        self.is_linear = not (depends_on(r, u) or depends_on(r, system.time.clock))
        self._matrix = Product(r, system.parameters) if self.damped and self.is_linear else None
        self._friction = VectorAssembler(substitute(applied(r, mu), {u: state}), system.parameters)
        patterns, rest = _separated(f, u, system.time.clock)
        self._patterns = {g: VectorAssembler(x, system.parameters) for g, x in patterns.items()}
        self._source = VectorAssembler(substitute(rest, {u: state}), system.parameters)
        self.forget()

    def forget(self) -> None:
        """The coefficients of the source may have changed."""
        self._loads: dict[Formula, np.ndarray] | None = None
        self._load: np.ndarray | None = None
        self._time = math.nan

    def move_to(self, level: np.ndarray, time: float) -> None:
        if self._reads_state:
            self._write_state(level)
        if self._reads_state or time != self._time:
            self._load = None
            self._time = time
        self._system.time.set_clock(time)

    def friction(self, mu: np.ndarray) -> np.ndarray:
        if self._matrix:
            return self._matrix(mu[None])[0]
        self._write_mu(mu)
        return self._friction() if self.damped else np.zeros_like(mu)

    def source(self) -> np.ndarray:
        if self._loads is None:
            self._loads = {signal: pattern().copy() for signal, pattern in self._patterns.items()}
        if self._load is None:
            self._load = np.zeros(self._system.stepped.size) + self._source()
            for signal, load in self._loads.items():
                self._load += signal(None) * load
        return self._load


def _separated(source: Form, u: Function, clock: Expr) -> tuple[dict[Formula, Form], Form]:
    """The terms g(t) f(x; v), as an f for each g, which need be assembled only once; the others."""
    patterns = defaultdict[Expr, list[Integral]](list)
    others = []
    signals = {}
    for integral in source.integrals():
        for term in summands(scalarise(integral.integrand()), clock):
            pattern, signal = split_factors(term, clock)
            try:
                if depends_on(pattern, u):
                    raise NotImplementedError
                signals[signal] = formula(signal, _number)
                patterns[signal].append(integral.reconstruct(integrand=pattern))
            except NotImplementedError:
                others.append(integral.reconstruct(integrand=term))
    return {signals[signal]: Form(terms) for signal, terms in patterns.items()}, Form(others)


def _number(node: Expr) -> Formula | None:
    return (lambda _: np.float64(scalar(node))) if isinstance(node, Constant) else None
