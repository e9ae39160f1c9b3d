"""The dissipation and the source, as loads on the nodes."""

import numpy as np

from ...backend.products import Product
from ...symbolic.entries import entries_of_arguments
from ...symbolic.forms import depends_on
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
        in_u = forms.parts_of_source.in_u
        self._in_u = None if in_u.empty() else Evaluator[np.ndarray](forms, in_u)
        self._last: tuple[object, np.ndarray] = (None, np.empty(0))

    def friction(self, level: np.ndarray, mu: np.ndarray) -> np.ndarray:
        if self._matrix:
            return self._matrix(mu[None])[0]
        return self._friction(level, mu) if self.damped else np.zeros_like(mu)

    def source(self, level: np.ndarray, time: float) -> np.ndarray:
        key = time, self._system.version
        if key != self._last[0]:
            self._last = key, self._system.forms.parts_of_source(np.array([time]))[0]
        return self._last[1] + self._in_u(level) if self._in_u else self._last[1]
