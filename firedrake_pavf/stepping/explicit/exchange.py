"""The dissipation and the source, as loads on the nodes."""

from collections import defaultdict

import numpy as np
from firedrake import Constant, Function
from ufl import Form, Integral
from ufl.classes import Expr

from ...backend.assembly import VectorAssembler
from ...backend.products import Product
from ...backend.vectors import scalar
from ...symbolic.entries import entries_of_arguments
from ...symbolic.followers import Follower
from ...symbolic.forms import depends_on
from ...symbolic.formulas import Formula, formula
from ...symbolic.scalars import scalarise, split_factors, summands
from ..equation.caching import cached_by
from ..equation.evaluator import Evaluator
from ..equation.semi_discrete import SemiDiscreteSystem


class Exchange:
    """Takes whole levels, with the clock set. A fixed dissipation counts as it is now."""

    def __init__(self, system: SemiDiscreteSystem) -> None:
        self._system = system
        forms = system.forms
        clock = system.time.clock
        r = forms.dissipation
        self.damped, self.driven = map(entries_of_arguments, (r, forms.source))
        self.is_linear = not (depends_on(r, system.u) or depends_on(r, clock))
        self._matrix = Product(r, system.parameters) if self.damped and self.is_linear else None
        self._friction = Evaluator[np.ndarray](forms, r)
        patterns, rest = _separated(forms.source, system.u, clock)
        self._patterns = {g: VectorAssembler(x, system.parameters) for g, x in patterns.items()}
        self._rest = Evaluator[np.ndarray](forms, rest)
        self._reads_state = depends_on(rest, system.u)
        self._last: tuple[object, np.ndarray] = (None, np.empty(0))

    def friction(self, level: np.ndarray, mu: np.ndarray) -> np.ndarray:
        if self._matrix:
            return self._matrix(mu[None])[0]
        return self._friction(level, mu) if self.damped else np.zeros_like(mu)

    @cached_by("_system.version")
    def _loads(self) -> dict[Formula, np.ndarray]:
        return {signal: pattern().copy() for signal, pattern in self._patterns.items()}

    def source(self, level: np.ndarray, time: float) -> np.ndarray:
        key = time, self._system.version
        if self._reads_state or key != self._last[0]:
            load = np.zeros_like(level) + self._rest(level)
            for signal, pattern in self._loads.items():
                load += signal(None) * pattern
            self._last = key, load
        return self._last[1]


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
    def value(_: object) -> np.float64:
        if isinstance(node, Follower):
            node.update()
        return np.float64(scalar(node))

    return value if isinstance(node, Constant) else None
