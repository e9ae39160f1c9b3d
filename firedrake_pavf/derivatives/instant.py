"""What is found at one instant: the values of forms, μ, and algebraic fields."""

from collections.abc import Callable, Hashable

import numpy as np
from ufl import Form

from ..stepping.equation.evaluator import Evaluator
from ..stepping.manifold.reservoir import ReservoirSolver
from ..stepping.state.trace import Solved
from .data import BoundaryMuValues, Data, boundary_mu_varies
from .equations import Equation, Known, spares_mu
from .graph import Map, Node
from .implicit_function import ImplicitFunction
from .linearisation_point import LinearisationPoint, Settings
from .terms import FormTerm


def evaluated(
    point: LinearisationPoint,
    evaluator: Evaluator[float] | Evaluator[np.ndarray],
    settings: Settings,
    *values: Node,
) -> Node:
    """The result of an evaluator, whose form must not be empty."""
    term = point.kept(evaluator, lambda: FormTerm(evaluator.form, point.system.parameters))
    return term(point, dict(zip(evaluator.fields, values, strict=False)), settings)


def inverted(product: Callable[[Node], Node], solve: Map, load: Node) -> Node:
    """The z with product(z) = `load`, for a symmetric matrix that `solve` inverts."""
    return ImplicitFunction(
        solve(load.value[0])[None],
        lambda z: product(z) - load,
        lambda action, rows, transposed: -solve(rows[0])[None],
    )


def over_the_mass(point: LinearisationPoint, level: Node, load: Node, time: float) -> Node:
    """The result of the manifold's `RieszMap`."""
    riesz_map = point.manifold.riesz_map
    settings = point.at(time)

    def solve(values: np.ndarray) -> np.ndarray:
        point.put(settings)
        return riesz_map(level.value[0], values)

    return inverted(lambda z: evaluated(point, riesz_map.mass, settings, level, z), solve, load)


def has_mu_lift(point: LinearisationPoint) -> bool:
    return point.system.boundary_mu.active or boundary_mu_varies(point)


def on_the_boundary(
    point: LinearisationPoint,
    key: Hashable,
    derivative: Callable[[], Form],
    known: Known,
    level: Node,
    time: float,
    settings: Settings,
    is_rate: bool = False,
) -> Node:
    """The μ of a `derivative` on the Dirichlet nodes, with the mass form at `level`.

    If it `is_rate`, that is the derivative in time.
    """
    boundary_mu = point.system.boundary_mu
    if boundary_mu.data:
        data = Data.of(point, boundary_mu.data)
        return data.rates(point, time) if is_rate else data.values(point, time)
    values = point.kept(key, lambda: BoundaryMuValues(point, boundary_mu.entries(derivative())))
    return values(point, {**known, boundary_mu.weighed: level}, settings)


def mu_at(point: LinearisationPoint, level: Node, time: float) -> Node:
    """δH/δu."""
    if (nodal := point.system.elimination.nodal_mu) and spares_mu(point):
        return level.mapped(nodal.nodal, nodal.transposed)
    riesz_map = point.manifold.riesz_map
    settings = point.at(time)
    load = evaluated(point, riesz_map.gradient, settings, level)
    if not has_mu_lift(point):
        return over_the_mass(point, level, load, time)
    known = {riesz_map.gradient.fields[0]: level}
    on_boundary = on_the_boundary(
        point, "mu", lambda: riesz_map.gradient.form, known, level, time, settings
    )
    load -= evaluated(point, riesz_map.mass, settings, level, on_boundary)
    return over_the_mass(point, level, load, time) + on_boundary


def solved(point: LinearisationPoint, level: Node, how: Solved, result: np.ndarray) -> Node:
    """`level` after one of the solvers of `Consistency`, which makes it `result`."""
    system = point.system
    solver = point.manifold.solved.solvers[how.solver]
    settings = point.at(how.time, how.dt)

    def made() -> Equation:
        plan = point.planner.plan(solver.task._replace(linear=True))
        return Equation(solver.formulated(plan.layout), plan)

    equation = point.kept(solver, made)
    if isinstance(solver, ReservoirSolver):
        data = Data.of(point, system.boundary_mu.data).values(point, how.time)
        guess = equation.layout.stacked(result - level.value, None)
        known = {solver.level: level, solver.data: data}
        if solver.has_length:
            known[solver.motion] = Data.of(point).rates(point, how.time)
        z = equation.root(point, settings, known, guess)
        return level + equation.copy(z, 0)
    state = (level * ~(solver.dofs & system.boundary.free)).valued(result)
    z = equation.root(point, settings, {solver.problem.base: state}, is_solved=True)
    return state + equation.copy(z, 0).placed(solver.dofs, point.size)
