"""Checking the Gauss rule in ξ, where no rule is exact for H."""

import numpy as np

from ... import roundoff
from ...backend.assembly import ScalarAssembler
from ...backend.vectors import summed
from ...schemes.rule import StepRule
from ...symbolic.splitting import magnitude
from ..equation.semi_discrete import SemiDiscreteSystem
from .stage_forms import StageForms

FINEST_RULE = (
    "AVF has reached its finest Gauss rule in ξ, and H may not be conserved to round-off. The "
    "energy density is not smooth, or dt is large. Use Furihata(), which needs no such rule, or "
    "lower dt."
)


class QuadratureCheck:
    """Compares the change in H over the step that `forms` hold with that by a `finer` rule."""

    def __init__(self, system: SemiDiscreteSystem, forms: StageForms, finer: StepRule) -> None:
        self.finer = finer
        self._comm = system.comm
        self._terms = forms.remainder, forms.remainder_of(finer)
        form = magnitude(system.hamiltonian.whole, system.u, at=forms.levels[0])
        self._magnitude = ScalarAssembler(form, system.parameters)

    def passes(self, start: np.ndarray, increments: np.ndarray) -> bool:
        """Whether the two differ only by round-off."""
        coarse, fine = (term(start, increments) * increments for term in self._terms)
        error, work = summed(self._comm, [(coarse - fine).sum(), abs(coarse).sum()])
        bound = roundoff.EPSILON * self._magnitude() + roundoff.ARITHMETIC * work
        return not abs(error) > bound / 2
