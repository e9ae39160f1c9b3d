"""An inner product in which gradients are smooth."""

from functools import cached_property

import numpy as np
from firedrake import Function
from ufl import Form

from ...backend.constants import Constant
from ...backend.vectors import summed
from ...solvers.mass import MassSolver, factorised
from ...symbolic.forms import scaled, substitute, total
from ..equation.evaluator import Evaluator
from ..equation.semi_discrete import SemiDiscreteSystem


class SmoothingMetric:
    """The mass form plus the Hessian of H at zero.

    At a soliton, what the gradients of invariants do not share is rough, and leads nowhere in the
    mass form.
    """

    def __init__(self, system: SemiDiscreteSystem) -> None:
        self._system = system
        self._weight = Constant(1)

    def at(self, level: np.ndarray) -> MassSolver | None:
        """The metric whose two parts weigh alike at `level`; None if the Hessian is of no use."""
        free = level * self._system.boundary.free
        products = [(free * part(level, free)).sum() for part in self._parts]
        mass, stiffness = summed(self._system.comm, products)
        if not 0 < abs(stiffness) < np.inf:
            return None
        # As a power of 2 the weight seldom changes, and so the factors last.
        self._weight.assign(np.sign(stiffness) * 2 ** np.round(np.log2(mass / abs(stiffness))))
        self._metric.refresh()
        return self._metric

    @cached_property
    def _hessian(self) -> Form:
        forms = self._system.forms
        return substitute(forms.hessian(forms.H), {forms.u: Function(self._system.space)})

    @cached_property
    def _parts(self) -> list[Evaluator[np.ndarray]]:
        forms = self._system.forms
        return [Evaluator(forms, form) for form in (forms.metric, self._hessian)]

    @cached_property
    def _metric(self) -> MassSolver:
        system = self._system
        form = total([system.forms.metric, scaled(self._weight, self._hessian)])
        return MassSolver(
            form, system.boundary.free, system.parameters, factorised(system.comm.size)
        )
