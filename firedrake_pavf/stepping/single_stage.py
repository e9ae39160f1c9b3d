"""One step of a second-order scheme."""

import sys
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from firedrake import Function, TestFunction
from ufl import Form, replace
from ufl.classes import Expr

from ..backend.assembly import ScalarAssembler
from ..backend.constants import Constant
from ..backend.vectors import Writer, write
from ..errors import warn
from ..schemes.rule import Implicitness, StepRule
from ..solvers import formulation
from ..solvers.checked import checked_solver
from ..solvers.options import SolverOptions
from ..symbolic.forms import (
    absolute,
    depends_on,
    differentiate,
    map_integrands,
    scaled,
    substitute,
    total,
)
from ..symbolic.splitting import magnitude
from .clocked_system import ClockedSystem
from .power import PowerMeter
from .step_solver import FINEST_RULE, Guess, StepSolver, Unknowns, gathered


class SingleStageSolver(StepSolver):
    """Solves for the increment, and perhaps μ, in the middle of the step."""

    def __init__(
        self,
        system: ClockedSystem,
        rule: StepRule,
        options: SolverOptions,
        lender: StepSolver | None = None,
    ) -> None:
        super().__init__(system, options, 1, lender)
        self.implicit = rule.levels * rule.implicit
        self._levels = [Function(system.space) for _ in range(rule.levels)]
        self._base, self._increment, self._mu = (Function(system.space) for _ in range(3))
        self._write_levels, self._write_base = list(map(Writer, self._levels)), Writer(self._base)
        self._lift = Function(system.space) if system.boundary.moving else None
        self._delta = self._increment if self._lift is None else self._increment + self._lift
        self._wall = Function(system.space) if system.walls.active else None
        self._rule_check: _RuleCheck | None = None
        self._build(rule)

    def _build(self, rule: StepRule) -> None:
        self._rule = rule
        equations = self._equations()
        self._problems = self._formulate(equations)
        self._on_walls = _OnWalls(self._system, equations) if self._wall is not None else None
        self._lent = lent = self._lender.kept_preconditioner if self._lender else None
        self._dt = self._system.step_size
        self._solvers = [
            checked_solver(problem, self._options, lent if problem is self._problems[-1] else None)
            for problem in self._problems
        ]
        if not rule.refined:
            self._rule_check = None
            return
        coarse, fine = (
            substitute(each.gradient(self._levels, self._delta, w), {w: self._delta})
            for each in (rule, rule.refined())
            for w in [TestFunction(self._system.space)]
        )
        self._rule_check = self._rule_check or _RuleCheck(self._system, coarse, self._levels[0])
        self._rule_check.compare(coarse, fine)

    def _lends_to(self, other: StepSolver) -> bool:
        # Neither a mass matrix nor one without the algebraic equations is of use to others.
        partial = (
            self._rule.implicitness is Implicitness.EXPLICIT or self._rule.quadratic is not None
        )
        return not partial and super()._lends_to(other)

    def borrow(self, level: np.ndarray, time: float) -> None:
        if self._lender and self._lender.kept_preconditioner is not self._lent:
            self._build(self._rule)  # The lender has moved to a finer rule, with new solvers.
        super().borrow(level, time)

    def _load_at_rest(self, level: np.ndarray, time: float) -> None:
        self._load([level] * self._rule.levels, time)

    def stages(self) -> Unknowns:
        return self._last[2][None], None if self.mu is None else self.mu[None]

    def _equations(self) -> formulation.StepEquations:
        system, rule = self._system, self._rule
        u, test = system.u, TestFunction(system.space)
        forcing, lags = self._over_midpoints(system.source), rule.quadratic is not None
        if rule.implicitness is Implicitness.LINEARISED:
            known = substitute(system.operator, {system.operator.arguments()[1]: self._mu})
            change = differentiate(total([known, forcing]), u, self._delta)
            forcing = total([forcing, scaled(0.5, change)])
        state = {u: rule.state(self._levels, self._delta)}
        return formulation.StepEquations(
            mass=system.mass if lags else system.stepped_mass,
            operator=substitute(system.operator, state),
            forcing=substitute(forcing, state),
            hessian=system.hessian(rule.quadratic if lags else system.hamiltonian.quadratic),
            gradient=self._over_midpoints(rule.gradient(self._levels, self._delta, test)),
            # As Constants, these let all schemes share the kernels of the fixed part.
            implicit=Constant(rule.implicit) if rule.implicit else 0,
            span=Constant(rule.levels) * system.dt,
            base=self._base,
            increment=self._increment,
            lift=self._lift,
            changing=[*self._levels, self._increment, system.clock],
            algebraic=frozenset() if lags else system.algebraic.entries,
            padding=Form([]) if lags else system.padding,
            wall=self._wall,
        )

    def _over_midpoints(self, form: Form) -> Form:
        """The mean of `form` over the middles of the k intervals that a step spans.

        Start-up sees the forcing at those times. Any others would excite a parasitic mode.
        """
        clock, dt, k = self._system.clock, self._system.dt, self._rule.levels

        def mean(integrand: Expr) -> Expr:
            if k == 1 or not depends_on(integrand, clock):
                return integrand
            times = (clock + (j - (k - 1) / 2) * dt for j in range(k))
            return sum(replace(integrand, {clock: time}) for time in times) / k

        return map_integrands(mean, form)

    def _formulate(self, equations: formulation.StepEquations) -> list[formulation.SplitProblem]:
        """The problems to solve in turn. All but the last are for μ."""
        kind, layout = self._rule.implicitness, self._new_layout
        if self.keeps_mu and kind is Implicitness.EXPLICIT:
            return [
                formulation.mass_solve_for_mu(equations, layout(1)),
                formulation.mass_solve_for_delta(equations, layout(1), self._mu),
            ]
        linear = kind is not Implicitness.NONLINEAR
        problems = [self.formulated(equations, linear)]
        if kind is Implicitness.LINEARISED and depends_on(self._system.operator, self._system.u):
            problems.insert(0, formulation.mass_solve_for_mu(equations, layout(1)))
        return problems

    def _next_level(self, levels: Sequence[np.ndarray], time: float, guess: Guess) -> np.ndarray:
        self.borrow(levels[-1], time)
        lift = self._load(levels, time)
        found = self._solve_with_walls(levels[-1], guess)
        while self._rule_check and self._rule_is_too_coarse(found[0][0]):
            found = self._solve_with_walls(levels[-1], found)
        (increment,) = found[0]
        self._last = levels, time, increment if lift is None else increment + lift
        if self._matched and self._given is None:
            follows = levels[-1] is self._newest
            self._allowed.record(levels[0], increment[None] / len(levels), follows)
        return levels[0] + self._last[2]

    def _mean_power(self, meter: PowerMeter) -> np.ndarray:
        (levels, time, delta), rule, dt = self._last, self._rule, self._system.step_size
        k, state = rule.levels, rule.state(levels, delta)
        if rule.implicitness is Implicitness.LINEARISED:
            state = state + delta / 2
        rate, offsets = delta / (k * dt), [(j - (k - 1) / 2) * dt for j in range(k)]
        mu = self.mu if self.keeps_mu else self._system.mu_from(rate)
        assert mu is not None
        power = meter(state, mu, rate, time + k * dt / 2, offsets)
        if self._on_walls:
            power[1] += self._on_walls.work(delta * self._system.boundary.free) / (k * dt)
        return power

    def _nodal_mu(self, increments: np.ndarray) -> np.ndarray:
        assert self._on_walls
        return self._on_walls.mu(increments[0])[None]

    def _load(self, levels: Sequence[np.ndarray], time: float) -> np.ndarray | None:
        system, rule = self._system, self._rule
        span = rule.levels * system.step_size
        system.set_clock(time + span / 2)
        self._oldest = levels[0]
        for write_level, level in zip(self._write_levels, levels, strict=True):
            write_level(level)
        base = sum(weight * level for weight, level in zip(rule.weights, levels, strict=True))
        lift = None
        if self._lift is not None:
            lift = system.boundary.imposed(levels[0], time + span) - levels[0]
            write(self._lift, lift)
            base = base + rule.implicit * lift
        self._write_base(np.asarray(base))
        return lift

    def _solve(self, guess: Guess, follows: bool, wall: np.ndarray | None) -> Unknowns:
        if wall is not None:
            write(self._wall, wall[0])
        for problem, solver in zip(self._problems, self._solvers, strict=True):
            layout, is_last = problem.layout, problem is self._problems[-1]
            start = gathered(guess, layout) if guess and is_last else None
            state, allowed = (self._oldest, self._allowed_norms) if is_last else (None, None)
            solution = solver.solve(state, start, follows, allowed)
            self._system.work.add(*solver.iterations.tolist())
            if layout.copies == 2 or not is_last:
                mu = solution[layout.places[-1]]
                self.mu = mu = mu if wall is None else mu + wall[0]
            if not is_last:
                write(self._mu, mu)
        return solution[layout.places[0]][None], None if self.mu is None else self.mu[None]

    def _rule_is_too_coarse(self, increment: np.ndarray) -> bool:
        """Check the Gauss rule in ξ, and move to a finer one if it falls short."""
        assert self._rule_check and self._rule.refined
        write(self._increment, increment)
        if self._rule_check.passes():
            return False
        self._count_refinement()
        self._build(self._rule.refined())
        if self._rule_check is None:
            warn(FINEST_RULE)
        return True


class _OnWalls:
    """What the discrete derivative of the loaded step gives on the Dirichlet nodes."""

    def __init__(self, system: ClockedSystem, equations: formulation.StepEquations) -> None:
        self._walls, self._increment = system.walls, Function(system.space)
        self._form = substitute(equations.derivative(), {equations.increment: self._increment})
        work = Form([])
        if equations.lift is not None:
            work = substitute(self._form, {self._form.arguments()[0]: equations.lift})
        self._work = ScalarAssembler(work, system.parameters)

    @cached_property
    def _evaluate(self) -> Callable[[], np.ndarray]:
        return self._walls.evaluator(self._form)

    def mu(self, increment: np.ndarray) -> np.ndarray:
        write(self._increment, increment)
        return self._evaluate()

    def work(self, increment: np.ndarray) -> float:
        """The derivative along the change in the data."""
        write(self._increment, increment)
        return self._work()


class _RuleCheck:
    """Compares the change in H that two Gauss rules predict for one step."""

    def __init__(self, system: ClockedSystem, first: Form, state: Function) -> None:
        """The `first` rule gives the size of the terms for all, which spares a kernel for each."""
        work = map_integrands(lambda integrand: 16 * absolute(integrand), first)
        size = total([magnitude(system.hamiltonian.whole, system.u, at=state), work])
        self._size, self._parameters = ScalarAssembler(size, system.parameters), system.parameters

    def compare(self, coarse: Form, fine: Form) -> None:
        self._error = ScalarAssembler(total([coarse, scaled(-1, fine)]), self._parameters)

    def passes(self) -> bool:
        return not abs(self._error()) > sys.float_info.epsilon / 2 * self._size()
