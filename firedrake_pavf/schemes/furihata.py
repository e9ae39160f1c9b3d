"""Furihata's discrete variational derivative scheme."""

from collections.abc import Sequence
from dataclasses import dataclass

from ufl import Form
from ufl.classes import Argument, Expr

from ..symbolic.furihata import furihata_derivative
from .rule import Hamiltonian, Scheme, StepRule, one_level_rule


@dataclass(frozen=True)
class Furihata(Scheme):
    """Furihata's discrete variational derivative scheme; see `furihata_derivative`.

    It is second order, is solved by Newton's method, and conserves H itself, polynomial or
    not, with no quadrature in ξ.
    """

    def _rule(self, H: Hamiltonian) -> StepRule:
        def gradient(levels: Sequence[Expr], step: Expr, w: Argument) -> Form:
            return furihata_derivative(H.rest, H.u, levels[0], levels[0] + step, w)

        return one_level_rule(H, gradient)
