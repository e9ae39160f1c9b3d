"""What is solved for at one instant: μ, algebraic fields, multipliers and projections."""

import numpy as np
import ufl
from firedrake import Function, TestFunction
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from ..solvers.plan import Task
from ..solvers.problems import formulation
from ..stepping.constraints.rate_forms import RateForms
from ..stepping.journal import Projected
from ..symbolic.forms import differentiate, substitute, time_derivative
from .data import Data, WallValues, walls_vary
from .equations import Equation, Known, formulated, spares_mu
from .graph import Linear, Node, Sum
from .site import Site
from .terms import FormTerm


def _has_wall(site: Site) -> bool:
    return site.system.walls.active or walls_vary(site)


def _wall_entries(site: Site, state: Function) -> dict[int, Expr]:
    system = site.system
    gradient = differentiate(system.energy_form(state), state, TestFunction(system.space))
    entries = system.walls.entries(gradient)
    return {i: ufl.replace(x, {system.walls.weighed: state}) for i, x in entries.items()}


def energy(site: Site, level: Node, time: float) -> Node:
    def made() -> tuple[FormTerm, Function]:
        state = Function(site.system.space)
        return FormTerm(site.system.energy_form(state), site.system.parameters), state

    term, state = site.kept("energy", made)
    return term(site, {state: level}, site.at(time))


def mu_at(site: Site, level: Node, time: float) -> Node:
    """δH/δu."""
    if (nodal := site.system.nodal_mu) and spares_mu(site):
        return Linear(
            level, lambda x: nodal.nodal(x[0])[None], lambda y: nodal.transposed(y[0])[None]
        )
    return site.kept(("mu", _has_wall(site)), lambda: _Mu(site))(site, level, time)


class _Mu:
    def __init__(self, site: Site) -> None:
        system, space = site.system, site.system.space
        self._state, self._wall = Function(space), Function(space) if _has_wall(site) else None
        rest = substitute(system.hamiltonian.rest, {system.u: self._state})
        gradient = differentiate(rest, self._state, TestFunction(space))
        parts = {"gradient": gradient, "implicit": 0, "wall": self._wall}
        equations = system.equations(self._state, Function(space), **parts)
        plan = site.planner.plan(Task(space, system.conditions, linear=True, apart=True))
        self._equation = Equation(formulation.mass_solve_for_mu(equations, plan.layout), plan)
        self._walls = (
            WallValues(site, _wall_entries(site, self._state)) if _has_wall(site) else None
        )

    def __call__(self, site: Site, level: Node, time: float) -> Node:
        known, settings = {self._state: level}, site.at(time)
        wall = self._walls(site, known, settings) if self._walls else None
        z = self._equation.root(site, settings, {**known, self._wall: wall})
        return Sum([self._equation.copy(z, 0) * site.system.stepped, wall])


def solved(site: Site, level: Node, time: float, result: np.ndarray | None = None) -> Node:
    """With the algebraic fields right, as they are in any `result`."""
    system, solver = site.system, site.system.algebraic_solver
    if not solver:
        return level
    result = system.solved(level.value[0], time) if result is None else result

    def made() -> Equation:
        plan = site.planner.plan(solver.task)
        return Equation(solver.formulated(plan.layout), plan)

    equation, dofs = site.kept("algebraic", made), system.algebraic.dofs
    state = (level * ~(dofs & system.boundary.free)).valued(result)
    z = equation.root(site, site.at(time), {solver.problem.base: state}, is_solved=True)
    return state + equation.copy(z, 0).placed(dofs, site.size)


def with_multipliers(site: Site, level: Node, time: float) -> Node:
    return level + _motion(site, level, time, forces=1) * site.system.multipliers.dofs


def projected(site: Site, level: Node, how: Projected) -> Node:
    """A step of Newton's method that is too small to take still has a derivative."""
    system = site.system
    assert system.constraints
    curved = system.constraints.are_curved
    timed = system.boundary.moving or system.constraints.are_timed
    if how.follows_a_step and not (how.rounds or curved or timed):
        return level
    for _ in range(max(how.rounds, 1) + curved):
        move = _motion(site, level, how.time, forces=0) * system.stepped
        level = solved(site, level + move, how.time)
    return level


def _motion(site: Site, level: Node, time: float, forces: int) -> Node:
    """The rates, or without the forces a step towards the constraints; see `Rates`."""
    keeps_mu = not spares_mu(site)
    with_wall = keeps_mu and _has_wall(site)
    rates = site.kept(("rates", keeps_mu, with_wall), lambda: _Rates(site, keeps_mu, with_wall))
    return rates(site, level, time, forces)


class _Rates:
    def __init__(self, site: Site, keeps_mu: bool, with_wall: bool) -> None:
        system = site.system
        self._forms = forms = RateForms(system, with_wall)
        task = Task(system.space, system.conditions, True, needs_mu=system.needs_mu)
        plan = site.planner.plan(task._replace(nodal_mu=not keeps_mu))
        self._equation = Equation(formulated(site, plan.layout, True, forms.equations), plan)
        self._walls, self._motion = None, Function(system.space)
        if with_wall:
            rates = {
                i: expand_derivatives(ufl.derivative(x, forms.state, self._motion))
                + forms.forces * time_derivative(x, system.clock)
                for i, x in _wall_entries(site, forms.state).items()
            }
            self._walls = WallValues(site, rates)

    def __call__(self, site: Site, level: Node, time: float, forces: int) -> Node:
        forms, equation = self._forms, self._equation
        settings = [*site.at(time), (forms.forces, forces), (forms.defects, 1 - forces)]
        data = Data.of(site).rates(site, time) if forces else Node(np.zeros((1, site.size)))
        given = {forms.state: level, forms.mu: mu_at(site, level, time), forms.known: data}

        def known(z: Node) -> Known:
            moving = {forms.state: level, self._motion: data + equation.copy(z, 0)}
            wall = self._walls(site, moving, settings) if self._walls else None
            return {**given, forms.wall: wall}

        return equation.copy(equation.root(site, settings, known), 0)
