"""The rates at which a system loses and gains energy."""

from collections.abc import Sequence

import numpy as np
from firedrake import Function
from ufl import Form

from ...backend.vectors import added, as_function
from ...solvers.problems.formulation import applied
from ...symbolic.forms import depends_on, scaled, substitute, total
from .evaluator import Evaluator
from .semi_discrete import SemiDiscreteSystem


class NegativeDissipation(ValueError):
    """A step has shown r(μ, μ) < 0."""


class PowerMeter:
    """Evaluates r(μ, μ), and the power of the source and the Dirichlet data.

    Split μ and uₜ into μ₀ and u̇₀ on their free nodes, and μ_Γ and u̇_Γ on their Dirichlet nodes.
    Both equations hold only for test functions of the first kind, so dH/dt + r(μ, μ) is

        f(μ₀) + b(μ_Γ, μ₀) + r(μ, μ_Γ) + m(u̇₀, μ_Γ) − m(μ₀, u̇_Γ) + dH(u; u̇_Γ).

    The last term needs the scheme's own derivative, and is left to the caller.
    """

    def __init__(self, system: SemiDiscreteSystem) -> None:
        forms = system.forms
        self._system = system
        in_u = forms.parts_of_source.in_u
        self._timed = depends_on(in_u, system.time.clock)
        state, mu = fields = [Function(system.space) for _ in range(2)]

        self.reads_state = depends_on(total([forms.operator, forms.stepped_mass, in_u]), system.u)

        def power(
            *terms: tuple[Form, Function, Function], near: Function | None = None
        ) -> Evaluator[float]:
            """The sum of forms, each with a trial and a test function."""
            form = total(applied(*term) for term in terms)
            return Evaluator(forms, substitute(form, {system.u: state}), fields, near)

        inside = mu
        self._on_boundary = None
        if system.boundary_mu.active:
            fields += [Function(system.space) for _ in range(4)]
            inside, outside, rate_inside, rate_outside = fields[2:]
            free = system.boundary_mu.free, system.boundary.free
            self._masks = np.array([[x, ~x] for x in free], dtype=float)
            boundary = as_function(system.space, self._masks[:, 1].sum(axis=0))
            self._on_boundary = power(
                (forms.skew, outside, inside),
                (forms.dissipation, mu, outside),
                (forms.stepped_mass, rate_inside, outside),
                (scaled(-1, forms.stepped_mass), inside, rate_outside),
                near=boundary,
            )
        self._loss = power((forms.dissipation, mu, mu))
        self._gain = power((in_u, inside, inside))

    def __call__(
        self,
        state: np.ndarray | None,
        mu: np.ndarray,
        rate: np.ndarray,
        time: float,
        load: np.ndarray | None,
        offsets: Sequence[float] = (0,),
    ) -> np.ndarray:
        """The loss and the gain. The `state` is needed only if the meter `reads_state`.

        The source is the `load`, and the mean of its other terms over the `offsets` from `time`.
        """
        system = self._system
        if system.multipliers:  # A step has them among the rates.
            mu = np.where(system.multipliers.dofs, rate, mu)
        system.time.set_clock(time)
        # The evaluators share their fields, so each is given only what those before lack.
        loss = self._loss(state, mu)
        gain = 0.0
        if self._on_boundary:
            pairs = zip((mu, rate), self._masks, strict=True)
            parts = (x * mask for x, masks in pairs for mask in masks)
            gain = self._on_boundary(None, None, *parts)
        if load is not None:
            inside = mu * system.boundary_mu.free if self._on_boundary else mu
            gain += added(system.comm, load.dot(inside))
        offsets = offsets if self._timed else (0,)
        for offset in offsets:
            system.time.set_clock(time + offset)
            gain += self._gain() / len(offsets)
        system.time.set_clock(time)
        return np.array([loss, gain])
