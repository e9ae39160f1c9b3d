"""The level after an implicit step, as a node."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend.vectors import write
from ..schemes.rule import Implicitness
from ..solvers.plan import Plan
from ..solvers.problems import formulation
from ..solvers.problems.layout import Layout
from ..solvers.problems.stages import SampledTerm
from ..stepping.state.trace import Stepped
from ..stepping.steps.one_stage_forms import OneStageForms
from ..stepping.steps.stage_forms import StageForms
from ..symbolic.collocation import basis, by_parts, gauss, integration, moments
from ..symbolic.forms import depends_on
from .data import BoundaryMuValues, Data, boundary_mu_varies
from .equations import Equation, Known, Solvers, formulated, spares_mu
from .graph import Node, Sum
from .implicit_function import ImplicitFunction
from .instant import mu_at
from .linearisation_point import LinearisationPoint, Settings
from .terms import FormTerm, MatrixTerm


class Outcome(NamedTuple):
    """A step's level, its `Step._gradient_along`, and any energy that it has yet to get."""

    level: Node
    gradient: Callable[[Node], Node]
    target: Node | None = None


def _outcome(
    linearisation: LinearisationPoint, step: Stepped, level: Node, mean: Node, mu: Node | None
) -> Outcome:
    """`mean` is where the quadratic part of H is differentiated."""
    system = linearisation.system

    def gradient(increment: Node) -> Node:
        if system.canonical and not step.keeps_mu:
            return increment.mapped(system.canonical.nodal, system.canonical.transposed)
        if mu:
            return mu
        assert system.nodal_mu
        return mean.mapped(system.nodal_mu.nodal, system.nodal_mu.transposed)

    return Outcome(level * ~system.multipliers.dofs if system.multipliers else level, gradient)


def _plan(linearisation: LinearisationPoint, step: Stepped, keeps_mu: bool) -> Plan:
    stages = len(step.increments)
    task = linearisation.system.task(step.rule, stages=stages)._replace(linear=stages == 1)
    if keeps_mu:
        return linearisation.planner.plan(
            task._replace(needs_mu="derivatives need it", nodal_mu=False)
        )
    is_explicit = step.rule.implicitness is Implicitness.EXPLICIT
    return linearisation.planner.plan(
        task._replace(diagonal=is_explicit and linearisation.system.is_lumped)
    )


def _recorded(
    linearisation: LinearisationPoint, step: Stepped, layout: Layout
) -> tuple[np.ndarray, bool]:
    """The unknown, and whether it is whole."""
    z = np.zeros((len(step.increments), layout.size))
    for place, rows in zip(layout.places, (step.increments, step.mu), strict=False):
        z[:, place] = 0 if rows is None else rows * linearisation.system.boundary.free
    return z, layout.copies == 1 or step.mu is not None


def _steady_mu_lift(linearisation: LinearisationPoint, step: Stepped) -> Node:
    assert step.mu is not None
    return Node(step.mu * ~linearisation.system.boundary.free)


def stepped(linearisation: LinearisationPoint, step: Stepped, levels: Sequence[Node]) -> Outcome:
    keeps_mu = step.keeps_mu or not spares_mu(linearisation)
    with_mu_lift = keeps_mu and (
        linearisation.system.boundary_mu.active or boundary_mu_varies(linearisation)
    )
    kind = Multistage if step.rule.stages else OneStage
    key = id(step.rule), keeps_mu, with_mu_lift
    return linearisation.kept(key, lambda: kind(linearisation, step, keeps_mu, with_mu_lift))(
        linearisation, step, levels
    )


class OneStage:
    def __init__(
        self, linearisation: LinearisationPoint, step: Stepped, keeps_mu: bool, with_mu_lift: bool
    ) -> None:
        self._rule = step.rule
        plan = _plan(linearisation, step, keeps_mu)
        self._forms = OneStageForms(linearisation.system, step.rule.levels, with_mu_lift)
        self._equations = self._forms.equations(step.rule)
        self._equation = Equation(
            formulated(linearisation, plan.layout, True, self._equations), plan
        )
        self._boundary_mu: BoundaryMuValues | None = None
        self._for_mu: Equation | None = None

    def __call__(
        self, linearisation: LinearisationPoint, step: Stepped, levels: Sequence[Node]
    ) -> Outcome:
        rule = self._rule
        forms = self._forms
        equation = self._equation
        span = rule.levels * step.dt
        weighing = zip(rule.weighing, step.weights, strict=True)
        settings = [*linearisation.at(step.time + span / 2, step.dt), *weighing]
        lift = None
        if forms.lift is not None:
            lift = (
                Data.of(linearisation).imposed(linearisation, levels[0], step.time + span)
                - levels[0]
            )
        terms = [weight * level for weight, level in zip(rule.weights, levels, strict=True)]
        base = Sum([*terms, lift and rule.implicit * lift])
        given = {**dict(zip(forms.levels, levels, strict=True)), forms.base: base, forms.lift: lift}

        def known(z: Node) -> Known:
            mu_lift = None
            if forms.mu_lift is not None:
                mu_lift = self._mu_lift(linearisation, step, settings, given, equation.copy(z, 0))
            values = {**given, forms.mu_lift: mu_lift}
            expands = rule.implicitness is Implicitness.LINEARISED
            if expands and depends_on(linearisation.system.operator, linearisation.system.u):
                values[forms.mu] = self._first_mu(linearisation, step, settings, values)
            return values

        z = equation.root(
            linearisation,
            settings,
            known,
            *_recorded(linearisation, step, equation.layout),
            step.slack,
        )
        increment = equation.copy(z, 0)
        mu = equation.copy(z, 1) if equation.keeps_mu else None
        level = Sum([levels[0], increment, lift])
        return _outcome(linearisation, step, level, base + rule.implicit * increment, mu)

    def _mu_lift(
        self,
        linearisation: LinearisationPoint,
        step: Stepped,
        settings: Settings,
        given: Known,
        increment: Node,
    ) -> Node:
        boundary_mu = linearisation.system.boundary_mu
        forms = self._forms
        if not boundary_mu_varies(linearisation):
            return _steady_mu_lift(linearisation, step)
        self._boundary_mu = self._boundary_mu or BoundaryMuValues(
            linearisation, boundary_mu.entries(self._equations.derivative())
        )
        levels: Any = [given[level] for level in forms.levels]
        state: Any = self._rule.state(levels, Sum([increment, given[forms.lift]]))
        return self._boundary_mu(
            linearisation,
            {**given, forms.increment: increment, boundary_mu.weighed: state},
            settings,
        )

    def _first_mu(
        self, linearisation: LinearisationPoint, step: Stepped, settings: Settings, known: Known
    ) -> Node:
        """μ of the old level, about which Kahan's method expands the skew operator."""
        system = linearisation.system
        forms = self._forms
        nothing = Node(np.zeros((1, linearisation.size)))
        level = known[forms.levels[0]]
        assert level
        if not step.keeps_mu:
            return mu_at(linearisation, level, settings[0][1])
        if self._for_mu is None:
            plan = linearisation.planner.plan(system.task(self._rule, apart=True))
            self._for_mu = Equation(
                formulation.mass_solve_for_mu(self._equations, plan.layout), plan
            )
        z = self._for_mu.root(linearisation, settings, {**known, forms.increment: nothing})
        return Sum([self._for_mu.copy(z, 0), known[forms.mu_lift]])


class Multistage:
    def __init__(
        self, linearisation: LinearisationPoint, step: Stepped, keeps_mu: bool, with_mu_lift: bool
    ) -> None:
        assert step.rule.stages
        system = linearisation.system
        plan = _plan(linearisation, step, keeps_mu)
        pairs = system.canonical.pairs() if system.canonical and not keeps_mu else None
        self._rule = step.rule
        self._with_mu_lift = with_mu_lift
        self._layout = plan.layout
        formulate = partial(formulated, linearisation, plan.layout, False)
        self._forms = StageForms(system, step.rule.stages, formulate, pairs)
        problem = self._forms.problem
        parameters = system.parameters
        self._solvers = Solvers(problem, plan)
        structure = problem.structure
        self._fixed, self._load = (
            MatrixTerm(x, parameters) for x in (structure.fixed, structure.load)
        )
        self._terms = [(term, FormTerm(term.form, parameters)) for term in problem.terms]
        self._boundary_mu: list[tuple[SampledTerm, BoundaryMuValues]] | None = None

    def __call__(
        self, linearisation: LinearisationPoint, step: Stepped, levels: Sequence[Node]
    ) -> Outcome:
        (start,) = levels
        layout = self._layout
        count = len(step.increments)
        first = np.eye(count)[:, :1]
        settings = linearisation.at(step.time + step.dt / 2, step.dt)
        lift = (
            self._lift(linearisation, step, start) if linearisation.system.boundary.moving else None
        )
        mean: dict[str, Node] = {}

        def residual_at(z: Node) -> Node:
            whole: Node = Sum([z, lift and lift.placed(layout.places[0], layout.size)])
            increments = whole.at(layout.places[0], layout.size)
            if self._with_mu_lift:
                whole += self._mu_lift(linearisation, step, start, increments).placed(
                    layout.places[1], layout.size
                )
            means = first @ start + integration(count) @ increments
            mean.update(states=means, unknowns=whole)
            point = linearisation, step, start, increments, whole
            sampled = (self._sampled(term, evaluate, *point) for term, evaluate in self._terms)
            linear = (
                self._fixed(linearisation, whole, settings),
                self._load(linearisation, means, settings),
            )
            return Sum([*linear, *sampled])

        def locate() -> None:
            problem = self._forms.problem
            unknowns = mean["unknowns"].value[0].copy()
            unknowns[layout.places[0]] = 0
            write(problem.single_stage.base, mean["states"].value[0])
            for each in (problem.single_stage, problem.structure):
                write(each.unknown, unknowns)
            linearisation.put(settings)

        guess, is_solved = _recorded(linearisation, step, layout)
        z = ImplicitFunction(
            guess, residual_at, self._solvers.about(linearisation, locate, step.slack), is_solved
        )
        increments = Sum([z.at(layout.places[0], layout.size), lift])
        mu = first.T @ z.at(layout.places[1], layout.size) if layout.copies == 2 else None
        middle = start + integration(count)[:1] @ increments
        return _outcome(linearisation, step, start + first.T @ increments, middle, mu)

    def _sampled(
        self,
        term: SampledTerm,
        evaluate: Callable[..., Node],
        linearisation: LinearisationPoint,
        step: Stepped,
        start: Node,
        increments: Node,
        whole: Node,
        weighed: Node | None = None,
    ) -> Node:
        is_gradient = term is self._forms.gradient or term is self._forms.measured
        sampling = step.sampling if is_gradient and step.sampling else term.sampling
        ones = np.ones((len(sampling.times), 1))
        known = {linearisation.system.boundary_mu.weighed: weighed and ones @ weighed}
        for n, field in enumerate(term.inputs):
            mixing = sampling.mixing[:, n]
            moving = mixing @ (whole if term.is_whole[n] else increments) if mixing.any() else None
            known[field] = Sum([ones @ start if sampling.starts[n] else None, moving])
        rows = [
            [
                *linearisation.at(step.time + x * step.dt, step.dt),
                *zip(term.switches, values, strict=True),
            ]
            for x, values in zip(sampling.times, sampling.switches, strict=True)
        ]
        return sampling.weights @ evaluate(linearisation, known, *rows)

    def _lift(self, linearisation: LinearisationPoint, step: Stepped, start: Node) -> Node:
        fractions, weights = by_parts(len(step.increments))
        data = (
            Data.of(linearisation).imposed(linearisation, start, step.time + x * step.dt)
            for x in fractions
        )
        return Sum(column[:, None] @ (x - start) for column, x in zip(weights.T, data, strict=True))

    def _mu_lift(
        self, linearisation: LinearisationPoint, step: Stepped, start: Node, increments: Node
    ) -> Node:
        if not boundary_mu_varies(linearisation):
            return _steady_mu_lift(linearisation, step)
        if self._boundary_mu is None:
            terms = self._forms.derivative_terms()
            entries = linearisation.system.boundary_mu.entries
            self._boundary_mu = [
                (term, BoundaryMuValues(linearisation, entries(term.form))) for term in terms
            ]

        def over(weighed: Node | None) -> Node:
            point = linearisation, step, start, increments, increments, weighed
            return Sum(
                self._sampled(term, values, *point) for term, values in self._boundary_mu or ()
            )

        if not linearisation.system.mass_varies:
            return over(None)
        count = len(step.increments)
        nodes = gauss(count)[0]
        weights = moments(count, count)
        return Sum(
            np.outer(weights[:, q], basis(count, x))
            @ over(start + basis(count, x, -1) @ increments)
            for q, x in enumerate(nodes)
        )
