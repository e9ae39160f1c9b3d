"""Solving with the mass form at a given state."""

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

    def mu(self, values: np.ndarray) -> np.ndarray:
        """δH/δu."""
        wall = self._system.walls.values(values)
        write(self._wall, wall)
        self._write(values)
        return self(values, self._gradient()) + wall
