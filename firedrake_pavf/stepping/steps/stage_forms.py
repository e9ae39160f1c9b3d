"""A scheme's rule as the equations of a step, for any number of stages and levels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import add, mul
from typing import TypeVar

import numpy as np
import ufl
from firedrake import Function, TestFunction
from ufl import Form
from ufl.classes import Expr

from ...backend.constants import Constant
from ...backend.vectors import Writer, as_function
from ...schemes.rule import Implicitness, StepRule
from ...solvers.plan import Plan
from ...solvers.preconditioning.splittings import splitting
from ...solvers.problems import formulation
from ...solvers.problems.formulation import SplitProblem, StepEquations, applied
from ...solvers.problems.sampling import SampledTerm, StepClock
from ...solvers.problems.stages import StageProblem
from ...structure.fields import Fields
from ...symbolic.collocation import at_the_increment
from ...symbolic.damping import damping_form, damping_sampling
from ...symbolic.forms import (
    depends_on,
    differentiate,
    later,
    map_integrands,
    scaled,
    substitute,
    total,
)
from ..equation.semi_discrete import SemiDiscreteSystem
from ..state.horizon import time_roundoff

Rows = TypeVar("Rows", bound=Expr)


def formulated(system: SemiDiscreteSystem, plan: Plan, equations: StepEquations) -> SplitProblem:
    """The equations as a problem for the unknowns that `plan` has chosen."""
    if plan.keeps_mu:
        return formulation.with_mu(equations, plan.layout)
    if canonical := system.elimination.canonical:
        return formulation.without_mu(
            equations, plan.layout, canonical, system.elimination.friction
        )
    assert system.elimination.nodal_mu
    return formulation.with_nodal_mu(equations, plan.layout, system.elimination.nodal_mu)


class StageForms:
    """The `problem` of a step, and the Functions that it reads.

    The quadratic part of H is differentiated at δⱼ₀ `base` + Σₖ Xⱼₖ Zₖ for stage j, where `base`
    is the rule's weighted sum of the `levels`. `mu` holds a μ that is known before the solve.
    `gamma` is the γ in the matrix M − γ dt A that the solver factorises.

    If the problem has `loads`, the caller writes the source's terms that are free of u there.
    Otherwise they are in the forms, as Firedrake's solver and derivatives need them.
    """

    def __init__(
        self, system: SemiDiscreteSystem, rule: StepRule, plan: Plan, with_loads: bool = False
    ) -> None:
        self._system = system
        self._rule = rule
        self._plan = plan
        space = system.space
        self.levels = [Function(space) for _ in rule.weights]
        self.base = Function(space)
        self.mu = Function(space)
        self._writers = [Writer(x) for x in (self.base, *self.levels)]
        self._clock = StepClock(system.time.clock, system.time.dt, rule.levels)
        self.tableau = rule.tableau
        self._implicit = rule.implicit + rule.tableau.damping
        self.X = rule.tableau.X if rule.stages else np.array([[self._implicit]])
        self.gamma = rule.levels * self._implicit
        self.remainder = self.remainder_of(rule)
        source = system.forms.parts_of_source
        with_loads &= not (source.load.empty() or plan.layout.exchanged)
        # One-level schemes read the source where they differentiate the quadratic part of H.
        is_fed_back = rule.implicitness is Implicitness.NONLINEAR and rule.weights == (1,)
        self._feedback = source.linear if is_fed_back else Form([])
        in_u = source.rest if is_fed_back else source.in_u
        self._source = in_u if with_loads else total([source.load, in_u])
        problem = self._several_stages() if rule.stages else self._one_stage()
        is_lifted = system.boundary.moving or (system.boundary_mu.active and plan.keeps_mu)
        lift = np.zeros((len(self.X), plan.layout.size)) if is_lifted else None
        loads = np.zeros((len(self.X), plan.layout.size)) if with_loads else None
        canonical = None if plan.keeps_mu else system.elimination.canonical
        pairs = canonical.pairs() if canonical and len(plan.layout.space) == 1 else None
        self.problem = replace(
            problem, base=self.base, lift=lift, loads=loads, clock=self._clock, pairs=pairs
        )

    def load(self, levels: Sequence[np.ndarray], time: float) -> np.ndarray:
        """Take the levels, the oldest of which is at `time`, and return the values of `base`."""
        base = reduce(add, map(mul, self._rule.weights, levels))
        for write, values in zip(self._writers, (base, *levels), strict=True):
            write(values)
        self._clock.start = self.clock_start(time, self._system.time.step_size)
        self._clock.move_to_middle()
        return base

    def clock_start(self, time: float, dt: float) -> float:
        """The time from which the forms are read in a step from `time`.

        Radau's last node is the end of the step, where it must not see a load that has jumped.
        """
        if not self.tableau.damping:
            return time
        return time - math.copysign(time_roundoff(time, time + dt), dt)

    def node_times(self, time: float) -> np.ndarray:
        """The times of the tableau's nodes, in a step whose oldest level is at `time`."""
        dt = self._system.time.step_size
        return self.clock_start(time, dt) + self.tableau.quadrature[0] * (self._rule.levels * dt)

    def loads(self, time: float) -> np.ndarray:
        """The source's load at each node, or with k levels its mean as in `_over_midpoints`."""
        k = self._rule.levels
        source = self._system.forms.parts_of_source
        times = self.node_times(time)
        if k == 1:
            return source(times)
        offsets = (np.arange(k) - (k - 1) / 2) * self._system.time.step_size
        return np.asarray(source(times + offsets).mean(axis=0, keepdims=True))

    @cached_property
    def mu_from_data(self) -> tuple[np.ndarray, np.ndarray]:
        """Fractions of the step, and the matrix that takes data for μ there to the stages' μ.

        It treats them as the scheme treats u in a quadratic H. Any other rule would leave a
        defect at each level, and excite a parasitic mode.
        """
        k = self._rule.levels
        weights = np.array(self._rule.weights)
        X = self.X
        if not weights.any():  # The user's own polarisation counts as one with θ = 1/2.
            weights = np.append(1, np.full(k - 1, 1 / (k - 1))) / 2
            X = np.array([[weights[0] / 2]])
        fractions, increments = self.tableau.by_parts
        of_changes = X @ increments
        of_levels = np.outer(np.eye(len(X))[0], weights)
        of_levels[:, 0] -= of_changes.sum(axis=1)
        return np.append(np.arange(k) / k, fractions), np.hstack([of_levels, of_changes])

    def states(self, levels: Sequence[Rows], increments: Rows) -> list[Rows]:
        """Where the operator and the mass form are evaluated, at each node of the tableau.

        The arguments are arrays, or stand for them. A level has one row.
        """
        if self._rule.stages:
            return [levels[0] + row[None] @ increments for row in self.tableau.integrals]
        state = self._rule.state(levels, increments)
        is_damped = self.tableau.damping and self.tableau.damps_state
        return [state + self.tableau.damping * increments if is_damped else state]

    @cached_property
    def derivative(self) -> list[SampledTerm]:
        """Terms on the space of u, whose sum is the discrete derivative of H."""
        change = Function(self._system.space)
        sampling = self.tableau.at_nodes()
        mixing = self.tableau.damped_integrals[:, None] if self._rule.stages else self.X[None]
        sampling = sampling._replace(starts=np.zeros(1), mixing=mixing)
        form = applied(self._hessian, self.base + change)
        quadratic = SampledTerm(form, [change], sampling, self._system.parameters)
        return [term for term in (quadratic, *self._of_the_rest) if not term.form.empty()]

    @cached_property
    def derivative_on_boundary(self) -> list[SampledTerm]:
        """A cheaper `derivative`, which is right only in the rows of the Dirichlet nodes."""
        nodes = as_function(self._system.space, ~self._system.boundary.free)
        return [term.with_form(term.form, near=nodes) for term in self.derivative]

    @cached_property
    def _of_the_rest(self) -> list[SampledTerm]:
        """The `remainder`, and any damping term for that part of H which is not in it already."""
        system = self._system
        if not (self._rule.stages and self.tableau.damping):
            return [self.remainder]
        state = Function(system.space)
        form = substitute(system.forms.gradient(system.hamiltonian.rest), {system.u: state})
        sampling = damping_sampling(self.tableau, depends_on(form, system.time.clock))
        return [
            self.remainder,
            SampledTerm(form, [state], sampling, system.parameters, self._clock),
        ]

    def remainder_of(self, rule: StepRule) -> SampledTerm:
        """The discrete derivative by `rule` of the part of H that is not quadratic."""
        system = self._system
        test = TestFunction(system.space)
        sampling = rule.stages.sampling if rule.stages else at_the_increment()
        inputs = [Function(system.space) for _ in sampling.starts]
        switches = [Constant(0) for _ in sampling.switches[0]]
        if rule.stages:
            form = rule.stages.gradient(inputs, switches, (system.time.clock, system.time.dt), test)
        else:
            (step,) = inputs
            form = rule.gradient(self.levels, step, test)
            if self.tableau.damping:
                rest = differentiate(system.hamiltonian.rest, system.u, test)
                mean = self.levels[0] + step / 2
                form = total([form, damping_form(self.tableau, rest, system.u, mean, step)])
            form = self._over_midpoints(form)
        return SampledTerm(form, inputs, sampling, system.parameters, self._clock, switches)

    def problem_for_mu(self, plan: Plan) -> SplitProblem:
        """The second equation of a step with one stage, at δ = 0."""
        return formulation.mass_solve_for_mu(self._equations, plan.layout)

    @cached_property
    def _hessian(self) -> Form:
        own = self._rule.quadratic
        return self._system.forms.hessian(
            self._system.hamiltonian.quadratic if own is None else own
        )

    @cached_property
    def _equations(self) -> StepEquations:
        """The equations of a step with one stage."""
        system = self._system
        forms = system.forms
        rule = self._rule
        increment = Function(system.space)
        # Several levels give the state at which the forms are read, with its defined fields.
        held = system.defined if rule.levels > 1 else Fields((), system.space)
        forcing = self._over_midpoints(
            self._source if held else total([self._source, forms.definitions])
        )
        if rule.implicitness is Implicitness.LINEARISED:
            change = differentiate(
                total([applied(forms.operator, self.mu), forcing]), system.u, increment
            )
            forcing = total([forcing, scaled(0.5, change)])
        (state,) = self.states(self.levels, increment)
        equations = system.equations(
            self.base,
            increment,
            states=self.levels,
            steps=rule.levels,
            **{name: self._at_the_node(form) for name, form in forms.at(state).items()},
            forcing=substitute(forcing, {system.u: state}),
            feedback=self._feedback,
            hessian=self._hessian,
            gradient=substitute(self.remainder.form, {self.remainder.inputs[0]: increment}),
            implicit=Constant(self._implicit) if self._implicit else 0,
        )
        return forms.holding(held if rule.quadratic is None else held | system.algebraic, equations)

    def _one_stage(self) -> StageProblem:
        plan = self._plan
        if plan.keeps_mu and plan.layout.copies == 1:
            problem = formulation.mass_solve_for_delta(self._equations, plan.layout, self.mu)
        else:
            problem = formulated(self._system, plan, self._equations)
        return StageProblem.of_one_stage(problem, self._system.parameters)

    def _several_stages(self) -> StageProblem:
        system = self._system
        u = system.u
        state = Function(system.space)
        increment = Function(system.space)
        nothing = Form([])
        forcing = total([self._source, system.forms.definitions])
        parts = {"forcing": substitute(forcing, {u: state}), "feedback": self._feedback}
        equations = system.equations(state, increment, **parts, gradient=nothing, implicit=0)

        def problem_with(changed: StepEquations) -> SplitProblem:
            return formulated(system, self._plan, changed)

        structure = problem_with(equations)
        others = dict.fromkeys((*system.forms.at(u), *parts, "hessian"), nothing)
        terms = [
            term.with_form(problem_with(replace(equations, gradient=term.form, **others)).varying)
            for term in self._of_the_rest
        ]
        sampled = structure
        inputs = [state]
        if not self.tableau.damps_state:  # An eliminated μ is then a multiple of another state.
            inputs.append(Function(system.space))
            changing = [*equations.changing, inputs[1]]
            sampled = problem_with(replace(equations, base=inputs[1], changing=changing))
        whole = sampled.unknown
        at_nodes = self.tableau.at_nodes()
        terms.append(
            SampledTerm(
                sampled.varying,
                [*inputs, whole],
                at_nodes,
                system.parameters,
                self._clock,
                (),
                whole,
            )
        )
        self.gamma = splitting(self.X)[1][0, 0]
        gamma = Constant(self.gamma)
        shifted = {u: state + gamma * increment}
        rest = differentiate(system.hamiltonian.rest, u, TestFunction(system.space))
        single_stage = replace(
            equations,
            **system.forms.at(shifted[u]),
            forcing=substitute(forcing, shifted),
            gradient=substitute(rest, shifted),
            implicit=gamma,
        )
        return StageProblem(
            structure,
            replace(problem_with(single_stage), load=nothing),
            self.X,
            [term for term in terms if not term.form.empty()],
            self.base,
            start=self.levels[0],
        )

    def _over_midpoints(self, form: Form) -> Form:
        """The mean of `form` over the middles of the k intervals that a step spans.

        Start-up sees the forcing at those times. Any others would excite a parasitic mode.
        """
        clock = self._system.time.clock
        dt = self._system.time.dt
        k = len(self.levels)

        def mean(integrand: Expr) -> Expr:
            if k == 1 or not depends_on(integrand, clock):
                return integrand
            times = (later(integrand, clock, dt, j - (k - 1) / 2) for j in range(k))
            return sum(ufl.replace(integrand, time) for time in times) / k

        return self._at_the_node(map_integrands(mean, form))

    def _at_the_node(self, form: Form) -> Form:
        """`form`, at the time of the only stage. Damping moves that on from the middle."""
        time = self._system.time
        if not (self.tableau.damping and depends_on(form, time.clock)):
            return form
        return substitute(form, later(form, time.clock, time.dt, self.tableau.damping))
