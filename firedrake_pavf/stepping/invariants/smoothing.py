"""An inner product in which gradients are smooth."""

from functools import cached_property

import numpy as np
from firedrake import Function, TestFunction, TrialFunction
from ufl import Form

from ...backend.constants import Constant
from ...backend.vectors import summed
from ...solvers.riesz_map import RieszMap
from ...structure.probes import Probe
from ...symbolic.forms import differentiate, scaled, total
from ..equation.semi_discrete import SemiDiscreteSystem


class SmoothingMetric:
    """The mass form plus the Hessian of H at zero.

    At a soliton, what the gradients of invariants do not share is rough, and leads nowhere in the
    mass form.
    """

    def __init__(self, system: SemiDiscreteSystem) -> None:
        self._system = system
        self._weight = Constant(1)

    def at(self, level: np.ndarray) -> RieszMap | None:
        """The metric whose two parts weigh alike at `level`; None if the Hessian is of no use."""
        if self._hessian.empty():
            return None
        mass, stiffness = summed(self._system.comm, [level @ p(level) for p in self._probes])
        if not 0 < abs(stiffness) < np.inf:
            return None
        # As a power of 2 the weight seldom changes, and so the factors last.
        self._weight.assign(np.sign(stiffness) * 2 ** np.round(np.log2(mass / abs(stiffness))))
        self._metric.refresh()
        return self._metric

    @cached_property
    def _hessian(self) -> Form:
        space = self._system.space
        zero = Function(self._system.space)
        gradient = differentiate(self._system.forms.energy_form(zero), zero, TestFunction(space))
        return differentiate(gradient, zero, TrialFunction(space))

    @cached_property
    def _probes(self) -> list[Probe]:
        system = self._system
        forms = (system.forms.metric, self._hessian)
        return [Probe(form, system.u, system.boundary.free, system.parameters) for form in forms]

    @cached_property
    def _metric(self) -> RieszMap:
        system = self._system
        form = total([system.forms.metric, scaled(self._weight, self._hessian)])
        return RieszMap(form, system.boundary.free, system.parameters, stiff=True)
