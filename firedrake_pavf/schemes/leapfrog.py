"""Leapfrog, and a composition of its parts that has order 4."""

from dataclasses import dataclass, replace

from .avf import averaged_rule
from .rule import Composition, Hamiltonian, Implicitness, SchemeWithOrder, StepRule

# From Omelyan, Mryglod and Folk (2002). For four forces in place of the triple jump's three, it has
# a thousandth of the phase error and twice the limit on dt, and it never looks outside the step.
_XI = 0.1786178958448091
_LAMBDA = -0.2123418310626054
_CHI = -0.06626458266981849
_COMPOSITIONS = {
    2: Composition(2, kicks=(1 / 2, 1 / 2), drifts=(1,), nodes=(0, 1 / 2), weights=(0, 1)),
    4: Composition(
        4,
        kicks=(_XI, _CHI, 1 - 2 * (_XI + _CHI), _CHI, _XI),
        drifts=(1 / 2 - _LAMBDA, _LAMBDA, _LAMBDA, 1 / 2 - _LAMBDA),
        nodes=(0, 1 / 2, 1 / 2, 1),
        weights=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    ),
}


@dataclass(frozen=True, kw_only=True)
class Leapfrog(SchemeWithOrder):
    """An explicit step, and a projection that restores H to round-off.

    It needs a canonical operator, and an H that is the sum of a kinetic and a potential part. With
    a diagonal mass matrix it solves nothing. It is stable while dt times the highest frequency on
    the mesh is below 2, or 2.99 at order 4. A longer step raises an error that gives the limit.

    Parameters
    ----------
    order
        2 or 4. A step evaluates the force once, or four times.
    """

    _ORDERS = tuple(_COMPOSITIONS)

    def _rule(self, H: Hamiltonian) -> StepRule:
        composition = _COMPOSITIONS[self.order]
        rule = averaged_rule(H, 1)
        return replace(rule, implicitness=Implicitness.EXPLICIT, composition=composition)
