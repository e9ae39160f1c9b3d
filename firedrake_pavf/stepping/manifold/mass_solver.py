"""Solving with the mass form at a given state."""

from functools import cached_property

import numpy as np
from firedrake import Function, TestFunction
from ufl import Form

from ...backend.assembly import VectorAssembler
from ...backend.vectors import Writer, write
from ...solvers.problems.formulation import applied
from ...solvers.riesz_map import RieszMap
from ...symbolic.forms import differentiate, scaled, substitute, total
from ..equation.semi_discrete import SemiDiscreteSystem

_ROUND_OFF = 1e-15  # for conjugate gradients, which serve where the matrix changes


class MassSolver:
    """Inverts the mass form at the time that the clock shows. It builds nothing until used."""

    def __init__(self, system: SemiDiscreteSystem) -> None:
        self._system = system

    def __call__(self, values: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The z with m(z, v) = load(v) on the stepped nodes, where m is taken at `values`."""
        self._write(values)
        self._metric.refresh()
        return self._metric(load * self._system.stepped, _ROUND_OFF)

    def response(self, values: np.ndarray, jump: np.ndarray) -> np.ndarray:
        """The change δ on the free nodes with m(δ + `jump`, v) = 0, for a jump in the data."""
        self._write(values)
        write(self._mu_lift, jump * ~self._system.boundary.free)
        return -self(values, self._weighted())

    def mu(self, values: np.ndarray) -> np.ndarray:
        """δH/δu at `values`."""
        if self._system.elimination.nodal_mu:
            return self._system.elimination.nodal_mu.nodal(values)
        mu_lift = self._system.boundary_mu.values(values)
        write(self._mu_lift, mu_lift)
        self._write(values)
        return self(values, self._gradient()) + mu_lift

    @cached_property
    def _state(self) -> Function:
        return Function(self._system.space)

    @cached_property
    def _mu_lift(self) -> Function:
        return Function(self._system.space)

    @cached_property
    def _write(self) -> Writer:
        return Writer(self._state)

    @property
    def _mass(self) -> Form:
        return substitute(self._system.forms.mass, {self._system.u: self._state})

    @cached_property
    def _metric(self) -> RieszMap:
        system = self._system
        factorises = bool(system.multipliers) and not system.forms.mass_varies
        return RieszMap(self._mass, system.boundary.free, system.parameters, stiff=factorises)

    @cached_property
    def _weighted(self) -> VectorAssembler:
        return VectorAssembler(applied(self._mass, self._mu_lift), self._system.parameters)

    @cached_property
    def _gradient(self) -> VectorAssembler:
        system = self._system
        energy = system.forms.energy_form(self._state)
        terms = [differentiate(energy, self._state, TestFunction(system.space))]
        if system.boundary_mu.active:
            terms.append(scaled(-1, applied(self._mass, self._mu_lift)))
        return VectorAssembler(total(terms), system.parameters)
