"""Constraints on u that lie behind those on μ, as a rod's length lies behind its velocities."""

from typing import NamedTuple

import numpy as np
from firedrake import Function, TestFunction, TrialFunction
from ufl import Form

from ... import roundoff
from ...backend.vectors import components, norms, scalar, write
from ...solvers.plan import Task
from ...solvers.planner import Planner
from ...solvers.problems.formulation import SplitProblem, applied
from ...structure.fields import Fields, block
from ...structure.nodal_map import NodalMap, fit_columns, fit_recovery
from ...structure.probes import Probe, random_generator
from ...symbolic.degree import form_degree
from ...symbolic.entries import entries_in, entries_of_arguments
from ...symbolic.forms import depends_on, substitute, total
from ..equation.evaluator import Evaluator
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.trace import Trace
from .current_solver import CurrentSolver
from .riesz_map import RieszMap


class HolonomicConstraints:
    """For a form N with N(u; uₜ) = 0 that is the derivative of a linear or quadratic g(u).

    A step keeps g by itself. These take a correction back onto it, by the least move.

    Attributes
    ----------
    change
        Takes a state and a direction to the derivative of g.
    """

    def __init__(
        self, system: SemiDiscreteSystem, planner: Planner, trace: Trace, N: Form, fields: Fields
    ) -> None:
        self._clock = system.time.clock
        self._trace = trace
        self.fields = fields
        self.change = Evaluator[np.ndarray](system.forms, N)
        state = Function(system.space)
        self.inputs = [state, *self.change.fields]
        self.plan = planner.with_defaults().plan(Task(system.space, system.conditions, linear=True))
        layout = self.plan.layout
        unknown = layout.function()
        N = substitute(N, {system.u: state})
        test, trial, value = (
            layout.split(z)[0]
            for z in (TestFunction(layout.space), TrialFunction(layout.space), unknown)
        )
        fixed = applied(block(system.forms.metric, ~fields), trial, test)
        borders = total(
            [applied(N, value, test), applied(N, test, value), applied(self.change.form, test=test)]
        )
        self.problem = SplitProblem(layout, unknown, fixed, Form([]), state, borders)
        self._solver = CurrentSolver(system, self.problem, self.plan)

    def undoing(
        self, values: np.ndarray, at: np.ndarray, direction: np.ndarray, solves: bool = True
    ) -> np.ndarray:
        """In the stepped entries, the least move of `values` that takes that `change` away.

        Unless it `solves`, that is known to be zero, and only the trace is told.
        """
        sources = values, at, direction
        for function, source in zip(self.inputs, sources, strict=True):
            write(function, source)
        move = self._solver() if solves else 0 * values
        return self._trace.note(move, Undone(scalar(self._clock), self), *sources)


class Undone(NamedTuple):
    """`HolonomicConstraints.undoing`, of its three sources."""

    time: float
    holonomic: HolonomicConstraints


def holonomic_constraints(
    system: SemiDiscreteSystem, planner: Planner, riesz_map: RieszMap, trace: Trace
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
    found = {}
    for field in system.multipliers.each():
        rows = block(constraint, field)
        if rows.empty() or field.entries & sourced or form_degree(rows, system.u) > 1:
            continue
        read = entries_in(rows, TrialFunction(space))
        wanted = [i for i, part in enumerate(parts) if read.intersection(part.values)]
        if (recovery := fit_recovery(matrix, wanted, unknown)) is not None:
            N = applied(rows, NodalMap(recovery, space).symbolic(TrialFunction(space)))
            if _is_holonomic(system, riesz_map, N, field):
                found[field.numbers[0]] = N
    if not found:
        return None
    return HolonomicConstraints(system, planner, trace, total(found.values()), Fields(found, space))


def _is_holonomic(system: SemiDiscreteSystem, riesz_map: RieszMap, N: Form, field: Fields) -> bool:
    """Whether N(u; uₜ) is the constraint at a generic state, and N the derivative of something."""
    free = system.boundary.free
    comm = system.comm
    constraint = Evaluator[np.ndarray](system.forms, N)
    operator = Probe(system.forms.operator, system.u, free, system.parameters)
    a, b = random_generator(system.space).standard_normal((2, free.size)) * free

    def agree(first: np.ndarray, second: np.ndarray) -> bool:
        misfit, size = (
            norms(comm, x, field.slices) for x in ((first - second) * free, first * free)
        )
        return bool(misfit <= roundoff.ACCUMULATED * size)

    state = operator.move_to_generic_state()
    image = operator(a)
    # Both ways from 0 to a + b must change g alike.
    ways = (constraint(x / 2, x).copy() + constraint(x + y / 2, y) for x, y in ((a, b), (b, a)))
    return agree(constraint(state, riesz_map(state, image)), image) and agree(*ways)
