"""The averaged vector field scheme."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from ufl import Form
from ufl.classes import Argument, Expr

from ..limits import MAX_POINTS, checked_count
from ..symbolic.derivatives import average_along, exact_points
from ..symbolic.forms import differentiate
from .rule import Hamiltonian, Scheme, StepRule, choose_points, one_level_rule


@dataclass(frozen=True, kw_only=True)
class AVF(Scheme):
    """The averaged vector field scheme: second order, one level, solved by Newton's method.

    It takes m(μ, w) = ∫₀¹ dH(U[n] + ξδ; w) dξ and the operator at the midpoint, and conserves
    H itself.

    Parameters
    ----------
    points
        The number of Gauss points in ξ. By default the rule is exact for a polynomial H. For
        any other it is checked at each step, and refined until its error is round-off.
    """

    points: int | None = None

    def __post_init__(self) -> None:
        if self.points is not None:
            checked_count("points", self.points, 1, MAX_POINTS)

    def _rule(self, H: Hamiltonian) -> StepRule:
        exact = exact_points(H.whole, H.u)
        scheme = choose_points(partial(averaged_rule, H), self.points or exact)
        if self.points and (exact is None or self.points < exact):
            advice = f"The rule of AVF(points={self.points}) is not exact for H: leave points out."
            return replace(scheme, drift_advice=advice)
        return scheme


def averaged_rule(H: Hamiltonian, points: int) -> StepRule:
    def gradient(levels: Sequence[Expr], step: Expr, w: Argument) -> Form:
        return average_along(differentiate(H.rest, H.u, w), H.u, levels[0], step, points)

    return one_level_rule(H, gradient)
