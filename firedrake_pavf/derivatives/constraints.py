"""Multipliers, and the moves that keep levels on their constraints, as nodes."""

import numpy as np
import ufl
from firedrake import Function
from ufl.algorithms import expand_derivatives

from ..solvers.plan import Task
from ..solvers.problems.formulation import applied
from ..stepping.manifold.holonomic import HolonomicConstraints, HolonomicProjection, Tangent
from ..stepping.manifold.rate_forms import RateForms
from ..stepping.state.trace import Projected
from ..symbolic.forms import substitute, time_derivative
from .data import BoundaryMuValues, Data
from .equations import Equation, Known, formulated, spares_mu
from .graph import Node, Sum
from .instant import OverTheMass, boundary_mu_entries, has_mu_lift, mu_at, solved
from .linearisation_point import LinearisationPoint


def with_multipliers(linearisation: LinearisationPoint, level: Node, time: float) -> Node:
    return (
        level
        + _motion(linearisation, level, time, forces=1) * linearisation.system.multipliers.dofs
    )


def projected(
    linearisation: LinearisationPoint, level: Node, how: Projected
) -> tuple[Node, Node | None]:
    """The level projected onto the constraints, and the impulse. Even a skipped move varies."""
    system = linearisation.system
    moves = []
    assert linearisation.manifold.constraints
    curved = linearisation.manifold.constraints.are_curved
    timed = system.boundary.moving or linearisation.manifold.constraints.are_timed
    if how.follows_a_step and not (how.rounds or curved or timed):
        return level, None
    # Newton's method finds second derivatives one move after the first.
    for _ in range(max(how.rounds, 1) + curved):
        moves.append(_motion(linearisation, level, how.time, forces=0))
        level = solved(linearisation, level + moves[-1] * system.stepped, how.time)
    return level, Sum(moves) * system.multipliers.dofs


def kick(linearisation: LinearisationPoint, level: Node, impulse: Node, time: float) -> Node:
    system = linearisation.system

    def made() -> tuple[OverTheMass, Function, Function]:
        state = Function(system.space)
        given = Function(system.space)
        force = applied(substitute(system.forms.reaction, {system.u: state}), given)
        return OverTheMass(linearisation, state, force, None), state, given

    over_the_mass, state, given = linearisation.kept("kick", made)
    return over_the_mass(linearisation, {state: level, given: impulse}, time)


def linked(
    linearisation: LinearisationPoint, level: Node, before: Node, how: HolonomicProjection
) -> Node:
    for _ in range(how.rounds + 1):
        move = _undoing(
            linearisation, how.holonomic, how.time, level, (level + before) / 2, level - before
        )
        level = solved(linearisation, level + move, how.time)
    return level


def tangent(linearisation: LinearisationPoint, level: Node, direction: Node, how: Tangent) -> Node:
    assert linearisation.manifold.constraints
    if how.holonomic:
        direction += _undoing(linearisation, how.holonomic, how.time, level, level, direction)
    if linearisation.manifold.constraints.are_strict:
        direction += _motion(linearisation, level, how.time, 0, direction)
    return direction * linearisation.system.stepped


def _undoing(
    linearisation: LinearisationPoint, holonomic: HolonomicConstraints, time: float, *values: Node
) -> Node:
    equation = linearisation.kept(holonomic, lambda: Equation(holonomic.problem, holonomic.plan))
    z = equation.root(
        linearisation, linearisation.at(time), dict(zip(holonomic.inputs, values, strict=True))
    )
    return equation.copy(z, 0) * linearisation.system.stepped


def _motion(
    linearisation: LinearisationPoint,
    level: Node,
    time: float,
    forces: int,
    direction: Node | None = None,
) -> Node:
    """The rates, a step towards the constraints, or what makes `direction` tangent; see `Rates`."""
    keeps_mu = not spares_mu(linearisation)
    with_mu_lift = keeps_mu and has_mu_lift(linearisation)
    # A solver is scaled for the sizes of its solutions, so each kind of load has its own.
    key = "rates", forces, bool(direction), keeps_mu, with_mu_lift
    rates = linearisation.kept(key, lambda: _Rates(linearisation, keeps_mu, with_mu_lift))
    return rates(linearisation, level, time, forces, direction)


class _Rates:
    def __init__(
        self, linearisation: LinearisationPoint, keeps_mu: bool, with_mu_lift: bool
    ) -> None:
        system = linearisation.system
        self._forms = forms = RateForms(system, with_mu_lift)
        task = Task(system.space, system.conditions, True, needs_mu=system.elimination.needs_mu)
        plan = linearisation.planner.plan(task._replace(nodal_mu=not keeps_mu))
        self._equation = Equation(
            formulated(linearisation, plan.layout, True, forms.equations), plan
        )
        self._boundary_mu = None
        self._motion = Function(system.space)
        if with_mu_lift:
            rates = {
                i: expand_derivatives(ufl.derivative(x, forms.state, self._motion))
                + forms.forces * time_derivative(x, system.time.clock)
                for i, x in boundary_mu_entries(linearisation, forms.state).items()
            }
            self._boundary_mu = BoundaryMuValues(linearisation, rates)

    def __call__(
        self,
        linearisation: LinearisationPoint,
        level: Node,
        time: float,
        forces: int,
        direction: Node | None,
    ) -> Node:
        forms = self._forms
        equation = self._equation
        settings = [
            *linearisation.at(time),
            (forms.forces, forces),
            (forms.defects, not (forces or direction)),
        ]
        data = (
            Data.of(linearisation).rates(linearisation, time)
            if forces
            else Node(np.zeros((1, linearisation.size)))
        )
        data = direction or data
        given = {forms.state: level, forms.mu: mu_at(linearisation, level, time), forms.known: data}

        def known(z: Node) -> Known:
            moving = {forms.state: level, self._motion: data + equation.copy(z, 0)}
            mu_lift = (
                self._boundary_mu(linearisation, moving, settings) if self._boundary_mu else None
            )
            return {**given, forms.mu_lift: mu_lift}

        return equation.copy(equation.root(linearisation, settings, known), 0)
