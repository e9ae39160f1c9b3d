"""Keeping dissipation from feeding the parasitic modes.

Dissipation lowers Hp, so a parasitic mode along which Hp curves downwards grows, at any dt. Adding
σ times the variance of the levels to Hp makes it curve upwards, and changes Hp only by O(dt²).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ufl import Form
from ufl.classes import Argument, Expr

from ... import roundoff
from ...backend.constants import Constant
from ...backend.vectors import components, summed
from ...magnitudes import SMALL
from ...schemes.rule import Implicitness, StepRule
from ...structure.probes import Probe, by_component
from ...symbolic.entries import flattened, shaped
from ...symbolic.forms import scaled, substitute, total
from ...symbolic.splitting import is_semilinear
from ..equation.semi_discrete import SemiDiscreteSystem
from ..method import Method
from ..state.run_state import RunState


def stabilised(system: SemiDiscreteSystem, rule: StepRule) -> StepRule:
    """`rule`, with one σ for each component of u if it needs them. Its `weighing` is then √σ.

    Where H is nonlinear in ∇u, σ would grow with the mesh and spoil the smooth modes.
    """
    if (
        rule.levels == 1
        or system.forms.dissipation.empty()
        or rule.implicitness is Implicitness.EXPLICIT
    ):
        return rule
    if not is_semilinear(system.hamiltonian.whole, system.u):
        return rule
    return _with_variance(system, rule, [Constant(0) for _ in components(system.space)])


def _with_variance(system: SemiDiscreteSystem, rule: StepRule, roots: Sequence[Expr]) -> StepRule:
    k = rule.levels
    refined = rule.refined
    test, trial = system.forms.metric.arguments()

    def weighted(z: Expr) -> Expr:
        flat = flattened(z)
        pairs = zip(roots, components(system.space), strict=True)
        return shaped([root * flat[i] for root, part in pairs for i in part.values], z.ufl_shape)

    def product(a: Expr, b: Expr) -> Form:
        return substitute(system.forms.metric, {trial: weighted(a), test: weighted(b)})

    def invariant(*levels: Expr) -> Form:
        mean = sum(levels[1:], levels[0]) / k
        variance = total(product(level - mean, level - mean) for level in levels)
        return total([rule.invariant(*levels), scaled(0.5 / k, variance)])

    def gradient(levels: Sequence[Expr], step: Expr, w: Argument) -> Form:
        first = levels[0] + step / 2
        deviation = first - sum(levels[1:], first) / k
        return total([rule.gradient(levels, step, w), product(deviation, w)])

    finer = (lambda: _with_variance(system, refined(), roots)) if refined else None
    return replace(rule, invariant=invariant, gradient=gradient, refined=finer, weighing=roots)


def weights_against(method: Method, state: RunState, parasite: np.ndarray) -> tuple[float, ...]:
    """Values of σ, none below those of `state`, with which Hp curves upwards along `parasite`.

    Where it curved downwards, it then curves upwards by as much.
    """
    system = method.system
    invariant = method.invariant
    level = state.values
    mass = Probe(system.forms.metric, system.u, system.boundary.free, system.parameters)
    weights = np.array(state.memory.stabilisation or [0.0] * len(method.rule.weighing))
    phases = np.cos(2 * np.pi * np.arange(method.k) / method.k)
    flat = invariant([level] * method.k)
    noise = roundoff.ASSEMBLY * invariant.magnitude(level)
    for index, mode in enumerate(by_component(parasite * system.stepped, system.space)):
        shift = invariant.furthest(mode, SMALL * system.norms(level)) * mode
        windows = ([level + phase * x for phase in phases] for x in (shift, -shift))
        curvature = sum(map(invariant, windows)) / 2 - flat
        if curvature < -noise:
            variance = summed(system.comm, shift @ mass(shift)) * (phases**2).mean()
            weights[index] -= 2 * curvature / (variance / 2)
    return tuple(weights.tolist()) if weights.any() else ()
