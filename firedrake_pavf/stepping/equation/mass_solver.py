"""Solving with the mass form at a given state."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from firedrake import Function, TestFunction

from ...backend.assembly import VectorAssembler
from ...backend.vectors import Writer, write
from ...solvers.metric import Metric
from ...solvers.problems.formulation import applied
from ...symbolic.forms import differentiate, scaled, substitute, total

if TYPE_CHECKING:
    from .clocked_system import ClockedSystem

_ROUND_OFF = 1e-15  # for conjugate gradients, which serve where the matrix changes


class MassSolver:
    """At the time that the clock shows."""

    def __init__(self, system: "ClockedSystem") -> None:
        self._system, state, self._wall = system, Function(system.space), Function(system.space)
        mass, self._write = substitute(system.mass, {system.u: state}), Writer(state)
        self._mass = mass
        factorises = bool(system.multipliers) and not system.mass_varies
        self._metric = Metric(mass, system.boundary.free, system.parameters, stiff=factorises)
        terms = [differentiate(system.energy_form(state), state, TestFunction(system.space))]
        if system.walls.active:
            terms.append(scaled(-1, applied(mass, self._wall)))
        self._gradient = VectorAssembler(total(terms), system.parameters)

    def __call__(self, values: np.ndarray, load: np.ndarray) -> np.ndarray:
        self._write(values)
        self._metric.refresh()
        return self._metric(load * self._system.stepped, _ROUND_OFF)

    def response(self, values: np.ndarray, jump: np.ndarray) -> np.ndarray:
        """The change δ on the free nodes with m(δ + `jump`, v) = 0, for a jump in the data."""
        self._write(values)
        write(self._wall, jump * ~self._system.boundary.free)
        return -self(values, self._weighted())

    @cached_property
    def _weighted(self) -> VectorAssembler:
        return VectorAssembler(applied(self._mass, self._wall), self._system.parameters)

    def mu(self, values: np.ndarray) -> np.ndarray:
        """δH/δu."""
        wall = self._system.walls.values(values)
        write(self._wall, wall)
        self._write(values)
        return self(values, self._gradient()) + wall
