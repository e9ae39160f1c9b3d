"""Schemes that do not conserve H, to compare with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ufl import Form
from ufl.classes import Argument, Expr

from ..symbolic.forms import differentiate, scaled, substitute, total
from .avf import averaged_rule
from .rule import Hamiltonian, Implicitness, Scheme, StepRule, one_level_rule


@dataclass(frozen=True)
class Midpoint(Scheme):
    """The implicit midpoint rule, for comparison.

    It conserves quadratic invariants, but **not H** unless H is quadratic.
    """

    def _rule(self, H: Hamiltonian) -> StepRule:
        return replace(averaged_rule(H, 1), conservative=False)


@dataclass(frozen=True)
class Kahan(Scheme):
    """Kahan's method, δ/dt = f(U) + ½f′(U)δ for uₜ = f(u), for comparison.

    It is second order and takes one linear solve a step, but conserves **neither H** nor a
    polarisation of it. A product of two fields in f becomes the mean of old times new and new
    times old.
    """

    def _rule(self, H: Hamiltonian) -> StepRule:
        def gradient(levels: Sequence[Expr], step: Expr, w: Argument) -> Form:
            first = differentiate(H.rest, H.u, w)
            second = scaled(0.5, differentiate(first, H.u, step))
            return substitute(total([first, second]), {H.u: levels[0]})

        return replace(
            one_level_rule(H, gradient),
            implicitness=Implicitness.LINEARISED,
            state=lambda levels, step: levels[0],
            conservative=False,
        )
