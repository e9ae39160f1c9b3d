"""What is found at one instant: μ, algebraic fields and energies."""

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import Function, TestFunction
from ufl import Form
from ufl.classes import Expr

from ..solvers.plan import Task
from ..solvers.problems import formulation
from ..stepping.invariants.invariant import Measured
from ..symbolic.forms import differentiate, substitute
from .data import WallValues, walls_vary
from .equations import Equation, Known, spares_mu
from .graph import Node, Sum
from .site import Site
from .terms import FormTerm


def has_wall(site: Site) -> bool:
    return site.system.walls.active or walls_vary(site)


def wall_entries(site: Site, state: Function) -> dict[int, Expr]:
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


def measured(site: Site, levels: Sequence[Node], how: Measured) -> Node:
    if (invariant := how.invariant) is None:
        return energy(site, levels[0], how.time)
    term = site.kept(invariant, lambda: FormTerm(invariant.form, site.system.parameters))
    settings = [*site.at(how.time), *zip(invariant.weighing, how.weights, strict=True)]
    return term(site, dict(zip(invariant.fields, levels, strict=True)), settings)


def mu_at(site: Site, level: Node, time: float) -> Node:
    """δH/δu."""
    if (nodal := site.system.nodal_mu) and spares_mu(site):
        return level.mapped(nodal.nodal, nodal.transposed)
    return site.kept(("mu", has_wall(site)), lambda: _Mu(site))(site, level, time)


class OverTheMass:
    """Solves m(state; z + wall, w) = load(w), with z zero in all but the stepped entries."""

    def __init__(
        self, site: Site, state: Function, load: Form, wall: Function | None, **more: Form
    ) -> None:
        """A `hessian` among `more` adds its product with the state to the load."""
        system = site.system
        space = site.system.space
        parts = {"gradient": load, "implicit": 0, "wall": wall, "hessian": Form([]), **more}
        equations = system.equations(state, Function(space), **parts)
        plan = site.planner.plan(Task(space, system.conditions, linear=True, apart=True))
        self._equation = Equation(formulation.mass_solve_for_mu(equations, plan.layout), plan)

    def __call__(self, site: Site, known: Known, time: float) -> Node:
        z = self._equation.root(site, site.at(time), known)
        return self._equation.copy(z, 0) * site.system.stepped


def responded(site: Site, level: Node, imposed: Node, time: float) -> Node:
    """`imposed`, plus the response of the free nodes to the jump in the data from `level`."""
    system = site.system

    def made() -> tuple[OverTheMass, Function, Function]:
        state = Function(system.space)
        jump = Function(system.space)
        load = formulation.applied(substitute(system.stepped_mass, {system.u: state}), jump)
        return OverTheMass(site, state, load, None), state, jump

    over_the_mass, state, jump = site.kept("response", made)
    return imposed - over_the_mass(site, {state: level, jump: imposed - level}, time)


class _Mu:
    def __init__(self, site: Site) -> None:
        system = site.system
        space = site.system.space
        H = site.system.hamiltonian
        self._state = state = Function(space)
        self._wall = Function(space) if has_wall(site) else None
        gradient = differentiate(substitute(H.rest, {H.u: state}), state, TestFunction(space))
        hessian = system.hessian(H.quadratic)
        self._over_the_mass = OverTheMass(site, state, gradient, self._wall, hessian=hessian)
        self._walls = WallValues(site, wall_entries(site, state)) if has_wall(site) else None

    def __call__(self, site: Site, level: Node, time: float) -> Node:
        known = {self._state: level}
        wall = self._walls(site, known, site.at(time)) if self._walls else None
        return Sum([self._over_the_mass(site, {**known, self._wall: wall}, time), wall])


def solved(site: Site, level: Node, time: float, result: np.ndarray | None = None) -> Node:
    """With the algebraic fields right, as they are in any `result`."""
    system = site.system
    solver = site.manifold.algebraic_solver
    if not solver:
        return level
    result = site.manifold.solved(level.value[0], time) if result is None else result

    def made() -> Equation:
        plan = site.planner.plan(solver.task)
        return Equation(solver.formulated(plan.layout), plan)

    equation = site.kept("algebraic", made)
    dofs = system.algebraic.dofs
    state = (level * ~(dofs & system.boundary.free)).valued(result)
    z = equation.root(site, site.at(time), {solver.problem.base: state}, is_solved=True)
    return state + equation.copy(z, 0).placed(dofs, site.size)
