"""Multipliers, and the moves that keep levels on their constraints, as nodes."""

import numpy as np
import ufl
from firedrake import Function
from ufl.algorithms import expand_derivatives

from ..solvers.plan import Task
from ..stepping.manifold.holonomic import Undone
from ..stepping.manifold.rate_forms import RateForms
from ..symbolic.forms import time_derivative
from .data import BoundaryMuValues, Data
from .equations import Equation, Known, formulated, spares_mu
from .graph import Node
from .instant import boundary_mu_entries, has_mu_lift, mu_at
from .linearisation_point import LinearisationPoint


def undone(point: LinearisationPoint, how: Undone, *values: Node) -> Node:
    holonomic = how.holonomic
    equation = point.kept(holonomic, lambda: Equation(holonomic.problem, holonomic.plan))
    z = equation.root(point, point.at(how.time), dict(zip(holonomic.inputs, values, strict=True)))
    return equation.copy(z, 0)


def motion(
    point: LinearisationPoint, time: float, forces: int, level: Node, direction: Node | None = None
) -> Node:
    """The rates, a step towards the constraints, or what makes `direction` tangent; see `Rates`."""
    keeps_mu = not spares_mu(point)
    with_mu_lift = keeps_mu and has_mu_lift(point)
    # A solver is scaled for the sizes of its solutions, so each kind of load has its own.
    key = "rates", forces, bool(direction), keeps_mu, with_mu_lift
    rates = point.kept(key, lambda: _Rates(point, keeps_mu, with_mu_lift))
    return rates(point, level, time, forces, direction)


class _Rates:
    def __init__(self, point: LinearisationPoint, keeps_mu: bool, with_mu_lift: bool) -> None:
        system = point.system
        self._forms = forms = RateForms(system, with_mu_lift)
        task = Task(system.space, system.conditions, True, needs_mu=system.elimination.needs_mu)
        plan = point.planner.plan(task._replace(nodal_mu=not keeps_mu))
        self._equation = Equation(formulated(point, plan.layout, True, forms.equations), plan)
        self._boundary_mu = None
        self._motion = Function(system.space)
        if with_mu_lift:
            rates = {
                i: expand_derivatives(ufl.derivative(x, forms.state, self._motion))
                + forms.forces * time_derivative(x, system.time.clock)
                for i, x in boundary_mu_entries(point, forms.state).items()
            }
            self._boundary_mu = BoundaryMuValues(point, rates)

    def __call__(
        self,
        point: LinearisationPoint,
        level: Node,
        time: float,
        forces: int,
        direction: Node | None,
    ) -> Node:
        forms = self._forms
        equation = self._equation
        settings = [
            *point.at(time),
            (forms.forces, forces),
            (forms.defects, not (forces or direction)),
        ]
        data = Data.of(point).rates(point, time) if forces else Node(np.zeros((1, point.size)))
        data = direction or data
        given = {forms.state: level, forms.mu: mu_at(point, level, time), forms.known: data}

        def known(z: Node) -> Known:
            moving = {forms.state: level, self._motion: data + equation.copy(z, 0)}
            mu_lift = self._boundary_mu(point, moving, settings) if self._boundary_mu else None
            return {**given, forms.mu_lift: mu_lift}

        return equation.copy(equation.root(point, settings, known), 0)
