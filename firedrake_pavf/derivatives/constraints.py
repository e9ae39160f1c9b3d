"""Multipliers, and the moves that keep levels on their constraints, as nodes."""

import numpy as np
import ufl
from firedrake import Function
from ufl.algorithms import expand_derivatives

from ..solvers.plan import Task
from ..solvers.problems.formulation import applied
from ..stepping.manifold.links import Linked, Links, Tangent
from ..stepping.manifold.rate_forms import RateForms
from ..stepping.state.journal import Projected
from ..symbolic.forms import substitute, time_derivative
from .data import Data, WallValues
from .equations import Equation, Known, formulated, spares_mu
from .graph import Node, Sum
from .instant import OverTheMass, has_wall, mu_at, solved, wall_entries
from .site import Site


def with_multipliers(site: Site, level: Node, time: float) -> Node:
    return level + _motion(site, level, time, forces=1) * site.system.multipliers.dofs


def projected(site: Site, level: Node, how: Projected) -> tuple[Node, Node | None]:
    """Also returns the impulse. A move that was too small to make still has a derivative."""
    system = site.system
    moves = []
    assert site.manifold.constraints
    curved = site.manifold.constraints.are_curved
    timed = system.boundary.moving or site.manifold.constraints.are_timed
    if how.follows_a_step and not (how.rounds or curved or timed):
        return level, None
    # Newton's method finds second derivatives one move after the first.
    for _ in range(max(how.rounds, 1) + curved):
        moves.append(_motion(site, level, how.time, forces=0))
        level = solved(site, level + moves[-1] * system.stepped, how.time)
    return level, Sum(moves) * system.multipliers.dofs


def kick(site: Site, level: Node, impulse: Node, time: float) -> Node:
    system = site.system

    def made() -> tuple[OverTheMass, Function, Function]:
        state = Function(system.space)
        given = Function(system.space)
        force = applied(substitute(system.reaction, {system.u: state}), given)
        return OverTheMass(site, state, force, None), state, given

    over_the_mass, state, given = site.kept("kick", made)
    return over_the_mass(site, {state: level, given: impulse}, time)


def linked(site: Site, level: Node, before: Node, how: Linked) -> Node:
    for _ in range(how.rounds + 1):
        move = _undoing(site, how.links, how.time, level, (level + before) / 2, level - before)
        level = solved(site, level + move, how.time)
    return level


def tangent(site: Site, level: Node, direction: Node, how: Tangent) -> Node:
    assert site.manifold.constraints
    if how.links:
        direction += _undoing(site, how.links, how.time, level, level, direction)
    if site.manifold.constraints.are_strict:
        direction += _motion(site, level, how.time, 0, direction)
    return direction * site.system.stepped


def _undoing(site: Site, links: Links, time: float, *values: Node) -> Node:
    equation = site.kept(links, lambda: Equation(links.problem, links.plan))
    z = equation.root(site, site.at(time), dict(zip(links.inputs, values, strict=True)))
    return equation.copy(z, 0) * site.system.stepped


def _motion(
    site: Site, level: Node, time: float, forces: int, direction: Node | None = None
) -> Node:
    """The rates, a step towards the constraints, or what makes `direction` tangent; see `Rates`."""
    keeps_mu = not spares_mu(site)
    with_wall = keeps_mu and has_wall(site)
    # A solver is scaled for the sizes of its solutions, so each kind of load has its own.
    key = "rates", forces, bool(direction), keeps_mu, with_wall
    rates = site.kept(key, lambda: _Rates(site, keeps_mu, with_wall))
    return rates(site, level, time, forces, direction)


class _Rates:
    def __init__(self, site: Site, keeps_mu: bool, with_wall: bool) -> None:
        system = site.system
        self._forms = forms = RateForms(system, with_wall)
        task = Task(system.space, system.conditions, True, needs_mu=system.needs_mu)
        plan = site.planner.plan(task._replace(nodal_mu=not keeps_mu))
        self._equation = Equation(formulated(site, plan.layout, True, forms.equations), plan)
        self._walls = None
        self._motion = Function(system.space)
        if with_wall:
            rates = {
                i: expand_derivatives(ufl.derivative(x, forms.state, self._motion))
                + forms.forces * time_derivative(x, system.clock)
                for i, x in wall_entries(site, forms.state).items()
            }
            self._walls = WallValues(site, rates)

    def __call__(
        self, site: Site, level: Node, time: float, forces: int, direction: Node | None
    ) -> Node:
        forms = self._forms
        equation = self._equation
        settings = [
            *site.at(time),
            (forms.forces, forces),
            (forms.defects, not (forces or direction)),
        ]
        data = Data.of(site).rates(site, time) if forces else Node(np.zeros((1, site.size)))
        data = direction or data
        given = {forms.state: level, forms.mu: mu_at(site, level, time), forms.known: data}

        def known(z: Node) -> Known:
            moving = {forms.state: level, self._motion: data + equation.copy(z, 0)}
            wall = self._walls(site, moving, settings) if self._walls else None
            return {**given, forms.wall: wall}

        return equation.copy(equation.root(site, settings, known), 0)
