"""The dissipation and the source, as loads on the nodes."""

import numpy as np
from firedrake import Function

from ...backend.assembly import VectorAssembler
from ...backend.products import Product
from ...backend.vectors import Writer
from ...solvers.problems.formulation import applied
from ...symbolic.entries import entries_of_arguments
from ...symbolic.forms import depends_on, substitute, total
from ..equation.clocked_system import ClockedSystem


class Exchange:
    """Arrays are whole levels. A fixed dissipation counts with the coefficients that it has now."""

    def __init__(self, system: ClockedSystem) -> None:
        self._system, u, r, f = system, system.u, system.dissipation, system.source
        self.damped, self.driven = map(entries_of_arguments, (r, f))
        state, mu = Function(system.space), Function(system.space)
        self._write_state, self._write_mu = Writer(state), Writer(mu)
        self._reads_state = depends_on(total([r, f]), u)
        self.is_linear = not (depends_on(r, u) or depends_on(r, system.clock))
        self._matrix = Product(r, system.parameters) if self.damped and self.is_linear else None
        self._friction = VectorAssembler(substitute(applied(r, mu), {u: state}), system.parameters)
        self._source = VectorAssembler(substitute(f, {u: state}), system.parameters)
        self._source_time: float | None = None
        self._timed = depends_on(f, system.clock)

    def forget(self) -> None:
        """The coefficients of the source may have changed."""
        self._source_time = None

    def move_to(self, level: np.ndarray, time: float) -> None:
        if self._reads_state:
            self._write_state(level)
            self.forget()
        self._system.set_clock(time)
        self._time = time if self._timed else 0.0

    def friction(self, mu: np.ndarray) -> np.ndarray:
        if self._matrix:
            return self._matrix(mu[None])[0]
        self._write_mu(mu)
        return self._friction() if self.damped else np.zeros_like(mu)

    def source(self) -> np.ndarray:
        if self._source_time != self._time:
            self._load = self._source() + np.zeros(self._system.stepped.size)
            self._source_time = self._time
        return self._load
