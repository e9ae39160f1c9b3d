"""Constraints on u that lie behind those on μ, as a rod's length lies behind its velocities."""

from typing import NamedTuple

import numpy as np
from firedrake import Function, TestFunction, TrialFunction
from ufl import Form

from ...backend.assembly import VectorAssembler
from ...backend.vectors import Writer, components, norms, on_any_rank, write
from ...solvers.driving.checked import checked_solver
from ...solvers.plan import Task
from ...solvers.planner import Planner
from ...solvers.problems.formulation import SplitProblem, applied
from ...structure.fields import Fields, block
from ...structure.nodal_map import NodalMap, fit_columns, fit_recovery
from ...structure.probes import Probe, random_generator, trial_states
from ...symbolic.degree import form_degree
from ...symbolic.entries import entries_in, entries_of_arguments
from ...symbolic.forms import depends_on, substitute, total
from ..equation.semi_discrete import SemiDiscreteSystem
from .mass_solver import MassSolver

_SAME = 1e-9  # of two images: above the round-off of a mass solve


class HolonomicConstraints:
    """For a form N with N(u; uₜ) = 0 that is the derivative of a linear or quadratic g(u).

    A step keeps g by itself. These take a correction back onto it, by the least move.
    """

    def __init__(
        self, system: SemiDiscreteSystem, planner: Planner, N: Form, fields: Fields
    ) -> None:
        self._system = system
        self.fields = fields
        space = system.space
        self.inputs = state, middle, direction = [Function(space) for _ in range(3)]
        self._write_state = Writer(state)
        self._write_middle = Writer(middle)
        self._write_direction = Writer(direction)
        change = applied(substitute(N, {system.u: middle}), direction)
        self._change = VectorAssembler(change, system.parameters)
        plan = planner.with_defaults().plan(Task(space, system.conditions, linear=True))
        layout = plan.layout
        self._place = plan.layout.places[0]
        unknown = layout.function()
        N = substitute(N, {system.u: state})
        test, trial, value = (
            layout.split(z)[0]
            for z in (TestFunction(layout.space), TrialFunction(layout.space), unknown)
        )
        fixed = applied(block(system.forms.metric, ~fields), trial, test)
        borders = [applied(N, value, test), applied(N, test, value), applied(change, test=test)]
        problem = SplitProblem(layout, unknown, fixed, Form([]), state, total(borders), True)
        self.problem = problem
        self.plan = plan
        self._solver = checked_solver(problem, plan)

    def refresh(self) -> None:
        self._solver.refresh()

    def change(self, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The derivative of g."""
        self._write_middle(at)
        self._write_direction(direction)
        return self._change() * self._system.boundary.free

    def undoing(self, values: np.ndarray, at: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The least move of `values` that takes that change away."""
        self._write_state(values)
        self._write_middle(at)
        self._write_direction(direction)
        return self._solver.solve(None, None, follows=False)[self._place] * self._system.stepped


class HolonomicProjection(NamedTuple):
    """The first source, with the second's holonomic constraints, after so many Newton steps."""

    time: float
    rounds: int
    holonomic: HolonomicConstraints


class Tangent(NamedTuple):
    """The second source, made tangent to all constraints at the first."""

    time: float
    holonomic: HolonomicConstraints | None


def holonomic_constraints(
    system: SemiDiscreteSystem, planner: Planner, mass_solver: MassSolver
) -> HolonomicConstraints | None:
    """Any constraints on u, which exist where the constrained μ follows from uₜ node by node."""
    constraint = system.forms.constraint
    space = system.space
    is_moving = (
        system.boundary.moving
        or system.boundary_mu.open
        or depends_on(constraint, system.time.clock)
    )
    if is_moving or constraint.empty() or system.forms.drive.empty() or system.forms.mass_varies:
        return None
    parts = components(space)
    sourced = entries_of_arguments(system.forms.source)
    probed = (
        system.forms.drive,
        system.forms.mass,
        system.u,
        system.boundary.free,
        system.parameters,
    )
    columns = list(fit_columns(*probed))
    unknown = [i for i, x in enumerate(columns) if x is None or sourced & set(parts[i].values)]
    matrix = np.array([np.zeros(len(parts)) if x is None else x for x in columns]).T
    forms = list[Form]()
    numbers = list[int]()
    for field in system.multipliers.each():
        rows = block(constraint, field)
        if rows.empty() or field.entries & sourced or form_degree(rows, system.u) > 1:
            continue
        read = entries_in(rows, TrialFunction(space))
        wanted = [i for i, part in enumerate(parts) if read.intersection(part.values)]
        if (recovery := fit_recovery(matrix, wanted, unknown)) is not None:
            N = applied(rows, NodalMap(recovery, space).symbolic(TrialFunction(space)))
            if _is_holonomic(system, mass_solver, N, field):
                forms = [*forms, N]
                numbers = [*numbers, *field.numbers]
    return (
        HolonomicConstraints(system, planner, total(forms), Fields(numbers, space))
        if forms
        else None
    )


def _is_holonomic(
    system: SemiDiscreteSystem, mass_solver: MassSolver, N: Form, field: Fields
) -> bool:
    """Whether N(u; uₜ) is the constraint at a generic state, and N the derivative of something."""
    free = system.boundary.free
    comm = system.comm
    constraint, operator = (
        Probe(form, system.u, free, system.parameters) for form in (N, system.forms.operator)
    )
    a, b = random_generator(system.space).standard_normal((2, free.size)) * free

    def at(state: np.ndarray, probe: Probe, x: np.ndarray) -> np.ndarray:
        write(probe.state, state)
        return probe(x)

    def agree(first: np.ndarray, second: np.ndarray) -> bool:
        misfit, size = (norms(comm, x, field.slices) for x in (first - second, first))
        return bool(misfit <= _SAME * size)

    for state in reversed(trial_states(system.u)):
        image = at(state, operator, a)
        if not on_any_rank(comm, not np.isfinite(image).all()):
            break
    rate = mass_solver(state, image)
    # Both ways from 0 to a + b must change g alike.
    ways = (at(x / 2, constraint, x) + at(x + y / 2, constraint, y) for x, y in ((a, b), (b, a)))
    return agree(at(state, constraint, rate), image) and agree(*ways)
