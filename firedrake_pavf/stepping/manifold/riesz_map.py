"""Turning loads into fields, by the mass form at a given state."""

from functools import cached_property

import numpy as np
from firedrake import Function

from ... import roundoff
from ...backend.vectors import scalar, write
from ...solvers.mass import MassSolver, conjugate_gradients, factorised
from ...symbolic.forms import substitute
from ..equation.evaluator import Evaluator
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.trace import OverTheMass, Trace


class RieszMap:
    """Inverts the mass form at the time that the clock shows. It builds nothing until used."""

    def __init__(self, system: SemiDiscreteSystem, trace: Trace) -> None:
        self._system = system
        self._trace = trace

    def __call__(self, values: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The z with m(z, v) = load(v) on the stepped nodes, where m is taken at `values`."""
        state, solve = self._solver
        write(state, values)
        solve.refresh()
        how = OverTheMass(scalar(self._system.time.clock))
        return self._trace.note(solve(load), how, values, load)

    @cached_property
    def _solver(self) -> tuple[Function, MassSolver]:
        system = self._system
        state = Function(system.space).assign(system.u)
        method = conjugate_gradients(roundoff.EPSILON)
        if system.multipliers and not system.forms.mass_varies:  # Every step then needs solves.
            method = factorised(system.comm.size)
        mass = substitute(system.forms.mass, {system.u: state})
        return state, MassSolver(mass, system.stepped, system.parameters, method)

    @cached_property
    def mass(self) -> Evaluator[np.ndarray]:
        """Takes a state and a field to the field's load."""
        return Evaluator(self._system.forms, self._system.forms.mass)

    @cached_property
    def gradient(self) -> Evaluator[np.ndarray]:
        """Takes a state to dH."""
        forms = self._system.forms
        return Evaluator(forms, forms.gradient(forms.H))

    def after_a_jump(self, before: np.ndarray, imposed: np.ndarray) -> np.ndarray:
        """A level that has been given new Dirichlet data, with the response of the free nodes."""
        jump = self._trace.combined([1, -1], imposed, before)
        response = self(before, self.mass.noted(self._trace, before, jump))
        return self._trace.combined([1, -1], imposed, response)

    def mu(self, values: np.ndarray) -> np.ndarray:
        """δH/δu at `values`."""
        system = self._system
        if system.elimination.nodal_mu:
            return system.elimination.nodal_mu.nodal(values)
        if not system.boundary_mu.active:
            return self(values, self.gradient(values))
        on_boundary = system.boundary_mu.values(values)
        return self(values, self.gradient(values) - self.mass(values, on_boundary)) + on_boundary
