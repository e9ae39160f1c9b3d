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
from .data import BoundaryMuValues, boundary_mu_varies
from .equations import Equation, Known, spares_mu
from .graph import Node, Sum
from .linearisation_point import LinearisationPoint
from .terms import FormTerm


def has_mu_lift(linearisation: LinearisationPoint) -> bool:
    return linearisation.system.boundary_mu.active or boundary_mu_varies(linearisation)


def boundary_mu_entries(linearisation: LinearisationPoint, state: Function) -> dict[int, Expr]:
    system = linearisation.system
    gradient = differentiate(system.forms.energy_form(state), state, TestFunction(system.space))
    entries = system.boundary_mu.entries(gradient)
    return {i: ufl.replace(x, {system.boundary_mu.weighed: state}) for i, x in entries.items()}


def energy(linearisation: LinearisationPoint, level: Node, time: float) -> Node:
    def made() -> tuple[FormTerm, Function]:
        state = Function(linearisation.system.space)
        return FormTerm(
            linearisation.system.forms.energy_form(state), linearisation.system.parameters
        ), state

    term, state = linearisation.kept("energy", made)
    return term(linearisation, {state: level}, linearisation.at(time))


def measured(linearisation: LinearisationPoint, levels: Sequence[Node], how: Measured) -> Node:
    if (invariant := how.invariant) is None:
        return energy(linearisation, levels[0], how.time)
    term = linearisation.kept(
        invariant, lambda: FormTerm(invariant.form, linearisation.system.parameters)
    )
    settings = [*linearisation.at(how.time), *zip(invariant.weighing, how.weights, strict=True)]
    return term(linearisation, dict(zip(invariant.fields, levels, strict=True)), settings)


def mu_at(linearisation: LinearisationPoint, level: Node, time: float) -> Node:
    """δH/δu."""
    if (nodal := linearisation.system.elimination.nodal_mu) and spares_mu(linearisation):
        return level.mapped(nodal.nodal, nodal.transposed)
    return linearisation.kept(("mu", has_mu_lift(linearisation)), lambda: _Mu(linearisation))(
        linearisation, level, time
    )


class OverTheMass:
    """Solves m(state; z + mu_lift, w) = load(w), with z zero in all but the stepped entries."""

    def __init__(
        self,
        linearisation: LinearisationPoint,
        state: Function,
        load: Form,
        mu_lift: Function | None,
        **more: Form,
    ) -> None:
        """A `hessian` among `more` adds its product with the state to the load."""
        system = linearisation.system
        space = linearisation.system.space
        parts = {"gradient": load, "implicit": 0, "mu_lift": mu_lift, "hessian": Form([]), **more}
        equations = system.equations(state, Function(space), **parts)
        plan = linearisation.planner.plan(Task(space, system.conditions, linear=True, apart=True))
        self._equation = Equation(formulation.mass_solve_for_mu(equations, plan.layout), plan)

    def __call__(self, linearisation: LinearisationPoint, known: Known, time: float) -> Node:
        z = self._equation.root(linearisation, linearisation.at(time), known)
        return self._equation.copy(z, 0) * linearisation.system.stepped


def responded(linearisation: LinearisationPoint, level: Node, imposed: Node, time: float) -> Node:
    """`imposed`, plus the response of the free nodes to the jump in the data from `level`."""
    system = linearisation.system

    def made() -> tuple[OverTheMass, Function, Function]:
        state = Function(system.space)
        jump = Function(system.space)
        load = formulation.applied(substitute(system.forms.stepped_mass, {system.u: state}), jump)
        return OverTheMass(linearisation, state, load, None), state, jump

    over_the_mass, state, jump = linearisation.kept("response", made)
    return imposed - over_the_mass(linearisation, {state: level, jump: imposed - level}, time)


class _Mu:
    def __init__(self, linearisation: LinearisationPoint) -> None:
        system = linearisation.system
        space = linearisation.system.space
        H = linearisation.system.hamiltonian
        self._state = state = Function(space)
        self._mu_lift = Function(space) if has_mu_lift(linearisation) else None
        gradient = differentiate(substitute(H.rest, {H.u: state}), state, TestFunction(space))
        hessian = system.forms.hessian(H.quadratic)
        self._over_the_mass = OverTheMass(
            linearisation, state, gradient, self._mu_lift, hessian=hessian
        )
        self._boundary_mu = (
            BoundaryMuValues(linearisation, boundary_mu_entries(linearisation, state))
            if has_mu_lift(linearisation)
            else None
        )

    def __call__(self, linearisation: LinearisationPoint, level: Node, time: float) -> Node:
        known = {self._state: level}
        mu_lift = (
            self._boundary_mu(linearisation, known, linearisation.at(time))
            if self._boundary_mu
            else None
        )
        return Sum(
            [self._over_the_mass(linearisation, {**known, self._mu_lift: mu_lift}, time), mu_lift]
        )


def solved(
    linearisation: LinearisationPoint, level: Node, time: float, result: np.ndarray | None = None
) -> Node:
    """`level` with its algebraic fields right. A `result` spares solving for them."""
    system = linearisation.system
    solver = linearisation.manifold.algebraic_solver
    if not solver:
        return level
    result = linearisation.manifold.solved(level.value[0], time) if result is None else result

    def made() -> Equation:
        plan = linearisation.planner.plan(solver.task)
        return Equation(solver.formulated(plan.layout), plan)

    equation = linearisation.kept("algebraic", made)
    dofs = system.algebraic.dofs
    state = (level * ~(dofs & system.boundary.free)).valued(result)
    z = equation.root(
        linearisation, linearisation.at(time), {solver.problem.base: state}, is_solved=True
    )
    return state + equation.copy(z, 0).placed(dofs, linearisation.size)
