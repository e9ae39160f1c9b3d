"""One step of a second-order scheme."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import add, mul

import numpy as np
from firedrake import Function, TestFunction
from ufl import Form

from ...backend.assembly import ScalarAssembler
from ...backend.vectors import Writer, write
from ...schemes.rule import Implicitness, StepRule
from ...solvers.driving.checked import checked_solver
from ...solvers.plan import Plan
from ...solvers.planner import Planner
from ...solvers.problems import formulation
from ...symbolic.forms import (
    absolute,
    depends_on,
    map_integrands,
    scaled,
    substitute,
    total,
)
from ...symbolic.splitting import magnitude
from ..equation.power import PowerMeter
from ..equation.semi_discrete import SemiDiscreteSystem
from ..manifold.manifold import Manifold
from .implicit import WORK_MARGIN, ImplicitStep, gathered
from .one_stage_forms import OneStageForms
from .step import Guess, Unknowns


class OneStageStep(ImplicitStep):
    """Solves for the increment, and perhaps μ, in the middle of the step."""

    def __init__(
        self,
        manifold: Manifold,
        rule: StepRule,
        planner: Planner,
        lender: ImplicitStep | None = None,
    ) -> None:
        system = manifold.system
        _refuse_what_it_cannot_do(system, rule.implicitness)
        explicit = rule.implicitness is Implicitness.EXPLICIT
        task = system.task(rule, apart=explicit, diagonal=explicit and system.is_lumped)
        super().__init__(manifold, planner, task, rule.levels, lender)
        self.implicit = rule.levels * rule.implicit
        self._forms = forms = OneStageForms(system, rule.levels, system.boundary_mu.active)
        self._write_levels = list(map(Writer, forms.levels))
        self._write_base = Writer(forms.base)
        self._size_of_terms: ScalarAssembler | None = None
        self._may_refine = rule.refined is not None
        self._build(rule)

    def _build(self, rule: StepRule) -> None:
        equations = self._forms.equations(rule)
        self._rule = rule
        *for_mu, last = self._problems = self._formulate(equations)
        self._on_boundary = (
            _BoundaryDerivative(self._system, equations)
            if self._forms.mu_lift is not None
            else None
        )
        self._dt = self._system.step_size
        self._lent = self._lender.kept_preconditioner if self._lender else None
        self._solvers = [checked_solver(problem, self._plan_for_mu) for problem in for_mu]
        self._solvers.append(checked_solver(last, self.plan, self._lent))
        if not rule.refined:
            return
        system = self._system
        w = TestFunction(self._system.space)
        coarse, fine = (
            substitute(
                each.gradient(self._forms.levels, self._forms.delta, w), {w: self._forms.delta}
            )
            for each in (rule, rule.refined())
        )
        self._difference = ScalarAssembler(total([coarse, scaled(-1, fine)]), system.parameters)
        if self._size_of_terms is None:  # The first rule serves for all, which spares kernels.
            work = map_integrands(lambda integrand: WORK_MARGIN * absolute(integrand), coarse)
            size = total(
                [magnitude(system.hamiltonian.whole, system.u, at=self._forms.levels[0]), work]
            )
            self._size_of_terms = ScalarAssembler(size, system.parameters)

    @cached_property
    def _plan_for_mu(self) -> Plan:
        return self._planner.plan(self.task._replace(apart=True))

    def _lends_to(self, other: ImplicitStep) -> bool:
        # Neither a mass matrix nor one without the algebraic equations is of use to others.
        rule = self._rule
        is_partial = rule.implicitness is Implicitness.EXPLICIT or rule.quadratic is not None
        return not is_partial and super()._lends_to(other)

    def borrow(self, level: np.ndarray, time: float) -> None:
        if self._lender and self._lender.kept_preconditioner is not self._lent:
            self._build(self._rule)  # The lender has moved to a finer rule, with new solvers.
        super().borrow(level, time)

    def _load_at_rest(self, level: np.ndarray, time: float) -> None:
        self._load([level] * self._rule.levels, time, span=0.0)

    def stages(self) -> Unknowns:
        return self._last[2][None], None if self.mu is None else self.mu[None]

    def _formulate(self, equations: formulation.StepEquations) -> list[formulation.SplitProblem]:
        """The problems to solve in turn. All but the last are for μ."""
        system = self._system
        kind = self._rule.implicitness
        if self.keeps_mu and kind is Implicitness.EXPLICIT:
            last = formulation.mass_solve_for_delta(equations, self.plan.layout, self._forms.mu)
        else:
            last = self.formulated(equations, self.task.linear)
            expands = kind is Implicitness.LINEARISED and depends_on(system.operator, system.u)
            if self._nodal or not expands:
                return [last]
        return [formulation.mass_solve_for_mu(equations, self._plan_for_mu.layout), last]

    def _next_level(self, levels: Sequence[np.ndarray], time: float, guess: Guess) -> np.ndarray:
        self.borrow(levels[-1], time)
        lift = self._load(levels, time, len(levels) * self._system.step_size)
        increments, _ = self._solve_with_a_fine_rule(levels[-1], guess)
        increment = increments[0]
        if self._nodal:
            self.mu = self._nodal.nodal(self._loaded_base + self._rule.implicit * increment)
        self._last = levels, time, increment if lift is None else increment + lift
        if self._estimates_errors:
            self._allowed.record(levels[0], increments / len(levels), levels[-1] is self._newest)
        return self._noted(levels[0] + self._last[2], levels, time, self._rule, None)

    def _mean_power(self, meter: PowerMeter) -> np.ndarray:
        (levels, time, delta) = self._last
        rule = self._rule
        dt = self._system.step_size
        k = rule.levels
        state = rule.state(levels, delta)
        if rule.implicitness is Implicitness.LINEARISED:
            state = state + delta / 2
        rate = delta / (k * dt)
        offsets = [(j - (k - 1) / 2) * dt for j in range(k)]
        mu = self._system.mu_from(rate) if self._canonical else self.mu
        assert mu is not None
        power = meter(state, mu, rate, time + k * dt / 2, offsets)
        if self._on_boundary:
            power[1] += self._on_boundary.work(delta * self._system.boundary.free) / (k * dt)
        return power

    def _nodal_mu(self, increments: np.ndarray) -> np.ndarray:
        assert self._on_boundary
        if self._system.mass_varies:
            levels, lift = self._loaded
            delta = increments[0] if lift is None else increments[0] + lift
            self._system.boundary_mu.weigh_at(self._rule.state(levels, delta))
        return self._on_boundary.mu(increments[0])[None]

    def _load(self, levels: Sequence[np.ndarray], time: float, span: float) -> np.ndarray | None:
        system = self._system
        rule = self._rule
        system.set_clock(time + span / 2)
        self._oldest = levels[0]
        for write_level, level in zip(self._write_levels, levels, strict=True):
            write_level(level)
        base = reduce(add, map(mul, rule.weights, levels))
        lift = None
        if self._forms.lift is not None:
            lift = system.boundary.imposed(levels[0], time + span) - levels[0]
            write(self._forms.lift, lift)
            base = base + rule.implicit * lift
        self._loaded_base = base
        self._loaded = levels, lift
        self._write_base(base)
        if self._nodal and rule.implicitness is Implicitness.LINEARISED:
            write(self._forms.mu, self._nodal.nodal(levels[0]))
        return lift

    def _solve(self, guess: Guess, follows: bool, mu_lift: np.ndarray | None) -> Unknowns:
        if mu_lift is not None:
            write(self._forms.mu_lift, mu_lift[0])
        for problem, solver in zip(self._problems, self._solvers, strict=True):
            layout = problem.layout
            is_last = problem is self._problems[-1]
            start = gathered(guess, layout) if guess and is_last else None
            state, allowed = (self._oldest, self._allowed_norms) if is_last else (None, None)
            solution = solver.solve(state, start, follows, allowed)
            self._system.work.add(*solver.iterations)
            if layout.copies == 2 or not is_last:
                mu = solution[layout.places[-1]]
                self.mu = mu = mu if mu_lift is None else mu + mu_lift[0]
            if not is_last:
                write(self._forms.mu, mu)
        return solution[layout.places[0]][None], None if self.mu is None else self.mu[None]

    def _rule_error(self, found: Unknowns) -> tuple[float, float]:
        assert self._size_of_terms
        write(self._forms.increment, found[0][0])
        return self._difference(), self._size_of_terms()

    def _refine(self) -> bool:
        assert self._rule.refined
        self._build(self._rule.refined())
        return self._rule.refined is not None


def _refuse_what_it_cannot_do(system: SemiDiscreteSystem, kind: Implicitness) -> None:
    if kind is Implicitness.EXPLICIT and system.multipliers:
        raise ValueError(
            "ExplicitPAVF cannot find multipliers, because no constraint on its μ contains the new "
            "level. Use PAVF(), AVF() or Furihata()."
        )
    if kind is Implicitness.LINEARISED and (
        system.mass_varies or depends_on(system.reaction, system.u)
    ):
        raise ValueError(
            "Kahan's method does not expand a mass form or a constraint that contains u. Use "
            "PAVF(), AVF() or Furihata()."
        )


class _BoundaryDerivative:
    """What the discrete derivative of the loaded step gives on the Dirichlet nodes."""

    def __init__(self, system: SemiDiscreteSystem, equations: formulation.StepEquations) -> None:
        self._boundary_mu = system.boundary_mu
        self._increment = Function(system.space)
        self._form = substitute(equations.derivative(), {equations.increment: self._increment})
        work = Form([])
        if equations.lift is not None:
            work = substitute(self._form, {self._form.arguments()[0]: equations.lift})
        self._work = ScalarAssembler(work, system.parameters)

    @cached_property
    def _evaluate(self) -> Callable[[], np.ndarray]:
        return self._boundary_mu.evaluator(self._form)

    def mu(self, increment: np.ndarray) -> np.ndarray:
        write(self._increment, increment)
        return self._evaluate()

    def work(self, increment: np.ndarray) -> float:
        """The derivative along the change in the data."""
        write(self._increment, increment)
        return self._work()
