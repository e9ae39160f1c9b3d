"""The rates at which a system loses and gains energy."""

from collections.abc import Sequence

import numpy as np
from firedrake import Function
from ufl import Form

from ..backend.assembly import ScalarAssembler
from ..backend.vectors import Writer
from ..symbolic.forms import depends_on, substitute
from .clocked_system import ClockedSystem


class NegativeDissipation(ValueError):
    """A step has shown r(μ, μ) < 0."""


class PowerMeter:
    """Evaluates r(μ, μ) and f(μ) with the quadrature that a step uses."""

    def __init__(self, system: ClockedSystem) -> None:
        state, mu = Function(system.space), Function(system.space)

        def at_mu(form: Form) -> ScalarAssembler:
            values = dict.fromkeys(() if form.empty() else form.arguments(), mu)
            return ScalarAssembler(substitute(form, {**values, system.u: state}), system.parameters)

        self._write_state, self._write_mu = Writer(state), Writer(mu)
        self._loss, self._gain = at_mu(system.dissipation), at_mu(system.source)
        self._set_clock, self._timed = system.set_clock, depends_on(system.source, system.clock)

    def __call__(
        self, state: np.ndarray, mu: np.ndarray, time: float, offsets: Sequence[float] = (0,)
    ) -> np.ndarray:
        """Both rates. That of the source is its mean over the `offsets` from `time`."""
        self._write_state(state)
        self._write_mu(mu)
        gains = []
        for offset in offsets if self._timed else (0,):
            self._set_clock(time + offset)
            gains.append(self._gain())
        self._set_clock(time)
        return np.array([self._loss(), sum(gains) / len(gains)])
