"""Furihata's discrete variational derivative scheme."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ufl import Form
from ufl.classes import Argument, Expr

from ..symbolic.chain_rule import chain_rule_derivative
from ..symbolic.collocation import by_rates
from ..symbolic.furihata import furihata_derivative
from .rule import Hamiltonian, SchemeWithOrder, Stages, StepRule, one_level_rule


@dataclass(frozen=True, kw_only=True)
class Furihata(SchemeWithOrder):
    """Furihata's discrete variational derivative scheme; see `furihata_derivative`.

    It has one level, is nonlinear, and conserves H itself, polynomial or not. Where H is written
    through quadratic expressions that a symmetry keeps, such as ``inner(u, u)`` or ``F.T * F``, it
    conserves the invariant of that symmetry too: mass, or angular momentum.

    Parameters
    ----------
    order
        2, 4, 6 or 8.
    """

    def _rule(self, H: Hamiltonian) -> StepRule:
        def gradient(levels: Sequence[Expr], step: Expr, w: Argument) -> Form:
            return furihata_derivative(H.rest, H.u, levels[0], levels[0] + step, w)

        def at_one_point(
            inputs: Sequence[Expr], choice: Sequence[Expr], time: tuple[Expr, Expr], w: Argument
        ) -> Form:
            return chain_rule_derivative(H.rest, H.u, inputs[0], inputs[1:], choice, w, time)

        rule = one_level_rule(H, gradient)
        count = self.order // 2
        if count == 1:
            return rule
        return replace(rule, stages=Stages(count, at_one_point, by_rates(count)))
