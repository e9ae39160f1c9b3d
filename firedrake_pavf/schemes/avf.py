"""The averaged vector field scheme."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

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

    Parameters
    ----------
    order
        2, 4, 6 or 8.
    points
        The number of Gauss points in ξ, at least order / 2. By default the rule is exact for a
        polynomial H. For any other it is checked at each step, and refined until its error is
        round-off.
    """

    points: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.points is not None:
            checked_count("points", self.points, self.order // 2, MAX_POINTS)

    def _rule(self, H: Hamiltonian) -> StepRule:
        stages = self.order // 2
        exact = exact_points(H.whole, H.u, stages)
        build = partial(averaged_rule, H, stages=stages)
        rule = choose_points(build, self.points or exact, stages)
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
