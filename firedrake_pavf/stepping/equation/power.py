"""The rates at which a system loses and gains energy."""

from collections.abc import Sequence

import numpy as np
from firedrake import Function
from ufl import Form

from ...backend.assembly import ScalarAssembler
from ...backend.vectors import Writer
from ...symbolic.forms import depends_on, scaled, substitute, total
from .semi_discrete import SemiDiscreteSystem


class NegativeDissipation(ValueError):
    """A step has shown r(μ, μ) < 0."""


class PowerMeter:
    """Evaluates r(μ, μ), and the power of the source and the Dirichlet data.

    Split μ and uₜ into μ₀ and u̇₀ on the free nodes, and μ_Γ and u̇_Γ on the Dirichlet nodes. Both
    equations hold only for test functions of the first kind, so dH/dt + r(μ, μ) is

        f(μ₀) + b(μ_Γ, μ₀) + r(μ, μ_Γ) + m(u̇₀, μ_Γ) − m(μ₀, u̇_Γ) + dH(u; u̇_Γ).

    The last term needs the scheme's own derivative, and is left to the caller.
    """

    def __init__(self, system: SemiDiscreteSystem) -> None:
        state = Function(system.space)
        mu = Function(system.space)

        def at(form: Form, test: Function, trial: Function) -> Form:
            values = dict(
                zip(() if form.empty() else form.arguments(), (test, trial), strict=False)
            )
            return substitute(form, {**values, system.u: state})

        self._write_state = Writer(state)
        self._write_mu = Writer(mu)
        self._multipliers = system.multipliers  # A step has them among the rates.
        self._free = system.boundary.free
        self._boundary_power = None
        inside = mu
        if system.boundary_mu.active:
            parts = [Function(system.space) for _ in range(4)]
            inside, outside, rate_inside, rate_outside = parts
            self._write_parts = list(map(Writer, parts))
            terms = [
                at(system.forms.skew, inside, outside),
                at(system.forms.dissipation, outside, mu),
                at(system.forms.stepped_mass, outside, rate_inside),
                at(scaled(-1, system.forms.stepped_mass), rate_outside, inside),
            ]
            self._boundary_power = ScalarAssembler(total(terms), system.parameters)
        self._loss = ScalarAssembler(at(system.forms.dissipation, mu, mu), system.parameters)
        self._gain = ScalarAssembler(at(system.forms.source, inside, inside), system.parameters)
        self._set_clock = system.time.set_clock
        self._timed = depends_on(system.forms.source, system.time.clock)

    def __call__(
        self,
        state: np.ndarray,
        mu: np.ndarray,
        rate: np.ndarray,
        time: float,
        offsets: Sequence[float] = (0,),
    ) -> np.ndarray:
        """The loss and the gain. That of the source is its mean over the `offsets` from `time`."""
        if self._multipliers:
            mu = np.where(self._multipliers.dofs, rate, mu)
        self._write_state(state)
        self._write_mu(mu)
        if self._boundary_power:
            parts = (x * mask for x in (mu, rate) for mask in (self._free, ~self._free))
            for write, part in zip(self._write_parts, parts, strict=True):
                write(part)
        gains = []
        for offset in offsets if self._timed else (0,):
            self._set_clock(time + offset)
            gains.append(self._gain())
        self._set_clock(time)
        gain = sum(gains) / len(gains)
        return np.array(
            [self._loss(), gain + self._boundary_power() if self._boundary_power else gain]
        )
