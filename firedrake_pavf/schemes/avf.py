"""The averaged vector field scheme."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

from ufl import Form
from ufl.classes import Argument, Expr

from ..limits import MAX_POINTS, checked_count
from ..symbolic.collocation import at_gauss_points
from ..symbolic.derivatives import average_along, exact_points
from ..symbolic.forms import differentiate, substitute
from .rule import Hamiltonian, SchemeWithOrder, Stages, StepRule, choose_points, one_level_rule


@dataclass(frozen=True, kw_only=True)
class AVF(SchemeWithOrder):
    """The averaged vector field scheme: one level, nonlinear, and it conserves H itself.

    At order 2 it takes m(μ, w) = ∫₀¹ dH(U[n] + ξδ; w) dξ and the skew operator at the midpoint. At
    order 2s, u is a polynomial of degree s over the step, and μ is the projection of δH/δu onto
    degree s − 1. With a constant operator that is the continuous Petrov-Galerkin method cPG(s).

    Order 2s − 1 adds a term that damps the modes which are too fast for the step. The energy that
    it removes counts as dissipated. On a linear problem, and with ``rho_inf=0``, it is Radau IIA.

    Parameters
    ----------
    order
        From 1 to 8.
    rho_inf
        At an odd order: the factor, from 0 to 1, by which each step shrinks a mode that is far too
        fast for it. With 1, the scheme is that of the next even order.
    points
        The number of Gauss points in ξ, at least order / 2. By default the rule is exact for a
        polynomial H. For any other it is checked at each step, and refined until its error is
        round-off.
    """

    points: int | None = None
    rho_inf: float = 0.0
    _ORDERS = tuple(range(1, 9))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.points is not None:
            checked_count("points", self.points, (self.order + 1) // 2, MAX_POINTS)
        if isinstance(self.rho_inf, bool) or not isinstance(self.rho_inf, Real):
            raise TypeError(f"rho_inf must be a number from 0 to 1, but got {self.rho_inf!r}.")
        if not 0 <= self.rho_inf <= 1:
            raise ValueError(f"rho_inf must be from 0 to 1, but is {self.rho_inf}.")
        if self.rho_inf and self.order % 2 == 0:
            raise ValueError(
                f"rho_inf is for the odd orders, since order={self.order} damps nothing. Use "
                f"order={self.order - 1}, or leave rho_inf out."
            )

    def _describe(self) -> dict[str, object]:
        return super()._describe() | ({"rho_inf": float(self.rho_inf)} if self.order % 2 else {})

    def _rule(self, H: Hamiltonian) -> StepRule:
        stages = (self.order + 1) // 2
        exact = exact_points(H.whole, H.u, stages)
        build = partial(averaged_rule, H, stages=stages)
        rule = choose_points(build, self.points or exact, stages)
        if self.order % 2:
            rule = replace(rule, rho_inf=float(self.rho_inf))
        if self.points and (exact is None or self.points < exact):
            advice = (
                f"The rule of AVF(points={self.points}) is not exact for H: raise the number of "
                "points, or leave it out."
            )
            return replace(rule, drift_advice=advice)
        return rule


def averaged_rule(H: Hamiltonian, points: int, stages: int = 1) -> StepRule:
    """The step that averages δH/δu along its path, by a Gauss rule with so many `points`."""

    def gradient(levels: Sequence[Expr], step: Expr, w: Argument) -> Form:
        return average_along(differentiate(H.rest, H.u, w), H.u, levels[0], step, points)

    def at_one_point(inputs: Sequence[Expr], switches: object, time: object, w: Argument) -> Form:
        return substitute(differentiate(H.rest, H.u, w), {H.u: inputs[0]})

    rule = one_level_rule(H, gradient)
    if stages == 1:
        return rule
    return replace(rule, stages=Stages(stages, at_one_point, at_gauss_points(stages, points)))
