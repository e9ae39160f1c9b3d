"""The level after an implicit step, as a node. It is built from the forms that the step solves."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..schemes.rule import Implicitness
from ..stepping.state.trace import Stepped
from ..stepping.steps.stage_forms import StageForms
from ..symbolic.forms import depends_on
from .data import BoundaryMuValues, Data, boundary_mu_varies
from .equations import Equation, Known, sampled, spares_mu
from .graph import Node, Sum
from .instant import mu_at
from .linearisation_point import LinearisationPoint, Settings


class Outcome(NamedTuple):
    """A step's level, its `Step.gradient_along`, and any energy that it has yet to get."""

    level: Node
    gradient: Callable[[Node], Node]
    target: Node | None = None


def stepped(linearisation: LinearisationPoint, step: Stepped, levels: Sequence[Node]) -> Outcome:
    """The outcome of a recorded step from these levels."""
    keeps_mu = step.keeps_mu or not spares_mu(linearisation)
    key = id(step.rule), keeps_mu
    equations = linearisation.kept(key, lambda: _StepEquations(linearisation, step, keeps_mu))
    return equations(linearisation, step, levels)


class _StepEquations:
    """The stage equations of one rule. μ is always solved for together with δ, if at all."""

    def __init__(self, linearisation: LinearisationPoint, step: Stepped, keeps_mu: bool) -> None:
        system = linearisation.system
        self._rule = rule = step.rule
        task = system.task(rule, stages=rule.count)._replace(linear=rule.count == 1)
        if keeps_mu:
            task = task._replace(needs_mu="derivatives need it", nodal_mu=False)
        elif rule.implicitness is Implicitness.EXPLICIT:
            task = task._replace(diagonal=system.properties.is_lumped)
        plan = linearisation.planner.plan(task)
        self._forms = StageForms(system, rule, plan)
        self._equation = Equation(self._forms.problem, plan)
        self._boundary_mu: list[BoundaryMuValues] | None = None

    def __call__(
        self, linearisation: LinearisationPoint, step: Stepped, levels: Sequence[Node]
    ) -> Outcome:
        system = linearisation.system
        rule = self._rule
        forms = self._forms
        equation = self._equation
        layout = equation.layout
        middle = forms.clock_start(step.time, step.dt) + rule.levels * step.dt / 2
        settings = [
            *linearisation.at(middle, step.dt),
            *zip(rule.weighing, step.weights, strict=True),
        ]
        base = Sum(weight * level for weight, level in zip(rule.weights, levels, strict=True))
        known = {**dict(zip(forms.levels, levels, strict=True)), forms.base: base}
        is_kahan = rule.implicitness is Implicitness.LINEARISED
        if is_kahan and depends_on(system.forms.operator, system.u):
            known[forms.mu] = mu_at(linearisation, levels[0], middle)
        lift = _lift(linearisation, step, levels[0]) if system.boundary.moving else None

        def lifted(z: Node) -> Node:
            whole = Sum([z, lift and lift.placed(layout.places[0], layout.size)])
            if not equation.keeps_mu:
                return whole
            mu: Node | None = None
            if data := system.boundary_mu.data:
                given = Data.of(linearisation, data)
                fractions, weights = forms.mu_from_data
                points = zip(weights.T, step.time + fractions * rule.levels * step.dt, strict=True)
                mu = Sum(x[:, None] @ given.values(linearisation, time) for x, time in points)
            elif boundary_mu_varies(linearisation):
                mu = self._mu_lift(linearisation, known, settings, levels, equation.copy(whole, 0))
            elif system.boundary_mu.active and step.mu is not None:
                mu = Node(step.mu * ~system.boundary.free)
            return Sum([whole, mu and mu.placed(layout.places[1], layout.size)])

        free_mu = None if step.mu is None else step.mu * system.boundary_mu.free
        guess = layout.stacked(step.increments * system.boundary.free, free_mu)
        is_solved = not equation.keeps_mu or step.mu is not None
        z = equation.root(linearisation, settings, known, guess, is_solved, step.slack, lifted)
        first = np.eye(rule.count)[:1]
        increments = Sum([equation.copy(z, 0), lift])

        def gradient(increment: Node) -> Node:
            canonical = system.elimination.canonical
            if canonical and not step.keeps_mu:
                return increment.mapped(canonical.nodal, canonical.transposed)
            if equation.keeps_mu:
                return first @ equation.copy(z, 1)
            nodal = system.elimination.nodal_mu
            assert nodal
            return (base + forms.X[:1] @ increments).mapped(nodal.nodal, nodal.transposed)

        level = levels[0] + first @ increments
        return Outcome(level * ~system.multipliers.dofs if system.multipliers else level, gradient)

    def _mu_lift(
        self,
        linearisation: LinearisationPoint,
        known: Known,
        settings: Settings,
        levels: Sequence[Node],
        increments: Node,
    ) -> Node:
        """μ on the Dirichlet nodes, as `BoundaryCoupling` finds it."""
        boundary_mu = linearisation.system.boundary_mu
        terms = self._forms.derivative
        self._boundary_mu = evaluators = self._boundary_mu or [
            BoundaryMuValues(linearisation, boundary_mu.entries(term.form)) for term in terms
        ]

        def over_the_weight(state: Node | None) -> Node:
            values = {**known, boundary_mu.weighed: state}
            return Sum(
                sampled(term, partial(x, linearisation), values, settings, levels[0], increments)
                for term, x in zip(terms, evaluators, strict=True)
            )

        if not linearisation.system.forms.mass_varies:
            return over_the_weight(None)
        tableau = self._rule.tableau
        states = self._forms.states(levels, increments)
        points = zip(tableau.moments.T, tableau.values, states, strict=True)
        return Sum(np.outer(weights, row) @ over_the_weight(x) for weights, row, x in points)


def _lift(linearisation: LinearisationPoint, step: Stepped, start: Node) -> Node:
    """The increments on the Dirichlet nodes."""
    fractions, weights = step.rule.tableau.by_parts
    times = step.time + fractions * step.rule.levels * step.dt
    data = (Data.of(linearisation).imposed(linearisation, start, time) for time in times)
    return Sum(column[:, None] @ (x - start) for column, x in zip(weights.T, data, strict=True))
