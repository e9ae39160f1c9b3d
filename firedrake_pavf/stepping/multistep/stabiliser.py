"""Keeping dissipation from feeding the parasitic modes.

Dissipation lowers Hp, so a parasitic mode along which Hp curves downwards grows, at any dt. Adding
σ times the variance of the levels to Hp makes it curve upwards, and changes Hp only by O(dt²).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ufl import Form
from ufl.classes import Argument, Expr

from ...backend.constants import Constant
from ...backend.vectors import components, summed
from ...schemes.rule import Implicitness, StepRule
from ...structure.probes import Probe, by_component
from ...symbolic.entries import flattened, shaped
from ...symbolic.forms import scaled, substitute, total
from ...symbolic.splitting import is_semilinear
from ..equation.semi_discrete import SemiDiscreteSystem
from ..invariants.invariant import Invariant

_MARGIN = 2  # so that Hp curves upwards as much as it curved downwards
_AMPLITUDE = 1e-3  # of u: small enough for a second derivative, and far above round-off
_NOISE = 1e-13  # of the terms of H: the round-off of a second difference


def needs_stabiliser(system: SemiDiscreteSystem, rule: StepRule) -> bool:
    """Where H is nonlinear in ∇u, σ would grow with the mesh and spoil the smooth modes."""
    return (
        not system.dissipation.empty()
        and rule.implicitness is not Implicitness.EXPLICIT
        and is_semilinear(system.hamiltonian.whole, system.u)
    )


class Stabiliser:
    """One σ for each component of u. They are zero until a parasitic mode shows the need."""

    def __init__(self, system: SemiDiscreteSystem, k: int) -> None:
        self._system = system
        self._k = k
        self._parts = components(system.space)
        self.roots = [Constant(0) for _ in self._parts]
        self._weights: tuple[float, ...] = ()
        self._mass = Probe(system.metric, system.u, system.boundary.free, system.parameters)

    def _product(self, a: Expr, b: Expr) -> Form:
        def weighted(z: Expr) -> Expr:
            flat = flattened(z)
            pairs = zip(self.roots, self._parts, strict=True)
            return shaped([x * flat[i] for x, part in pairs for i in part.values], z.ufl_shape)

        test, trial = self._system.metric.arguments()
        return substitute(self._system.metric, {trial: weighted(a), test: weighted(b)})

    def added_to(self, rule: StepRule) -> StepRule:
        k = self._k
        refined = rule.refined

        def invariant(*levels: Expr) -> Form:
            mean = sum(levels[1:], levels[0]) / k
            variance = total(self._product(level - mean, level - mean) for level in levels)
            return total([rule.invariant(*levels), scaled(0.5 / k, variance)])

        def gradient(levels: Sequence[Expr], step: Expr, w: Argument) -> Form:
            first = levels[0] + step / 2
            deviation = first - sum(levels[1:], first) / k
            return total([rule.gradient(levels, step, w), self._product(deviation, w)])

        finer = (lambda: self.added_to(refined())) if refined else None
        return replace(
            rule, invariant=invariant, gradient=gradient, refined=finer, weighing=self.roots
        )

    def use(self, weights: tuple[float, ...]) -> None:
        if weights != self._weights:
            self._weights = weights
            for root, weight in zip(self.roots, weights or [0] * len(self.roots), strict=True):
                root.assign(weight**0.5)

    def against(
        self, parasite: np.ndarray, level: np.ndarray, invariant: Invariant
    ) -> tuple[float, ...]:
        """Weights, none below those in use, with which Hp curves upwards along `parasite`."""
        system = self._system
        k = self._k
        weights = np.array(self._weights or [0.0] * len(self._parts))
        phases = np.cos(2 * np.pi * np.arange(k) / k)
        flat = invariant([level] * k)
        noise = _NOISE * invariant.magnitude(level)
        sizes = system.norms(level)
        for index, mode in enumerate(by_component(parasite * system.stepped, system.space)):
            scale = invariant.furthest(mode, _AMPLITUDE * sizes)
            windows = ([level + a * phase * mode for phase in phases] for a in (scale, -scale))
            curvature = sum(map(invariant, windows)) / 2 - flat
            if curvature < -noise:
                square = scale**2 * summed(system.comm, mode @ self._mass(mode))
                weights[index] -= _MARGIN * curvature / (square * (phases**2).mean() / 2)
        return tuple(weights.tolist()) if weights.any() else ()
