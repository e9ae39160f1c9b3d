"""The equations of a second-order step."""

import dataclasses

from firedrake import Function, TestFunction
from ufl import Form, replace
from ufl.classes import Expr

from ...backend.constants import Constant
from ...schemes.rule import Implicitness, StepRule
from ...solvers.problems.formulation import StepEquations
from ...symbolic.forms import depends_on, differentiate, map_integrands, scaled, substitute, total
from ..equation.semi_discrete import SemiDiscreteSystem


class OneStageForms:
    """The Functions that they read: see `StepEquations`. `mu` is that of an earlier solve."""

    def __init__(self, system: SemiDiscreteSystem, k: int, with_mu_lift: bool) -> None:
        self._system = system
        space = system.space
        self.levels = [Function(space) for _ in range(k)]
        self.base, self.increment, self.mu = (Function(space) for _ in range(3))
        self.lift = Function(space) if system.boundary.moving else None
        self.delta = self.increment if self.lift is None else self.increment + self.lift
        self.mu_lift = Function(space) if with_mu_lift else None

    def equations(self, rule: StepRule) -> StepEquations:
        system = self._system
        u = self._system.u
        test = TestFunction(self._system.space)
        forcing = self._over_midpoints(system.source)
        if rule.implicitness is Implicitness.LINEARISED:
            known = substitute(system.operator, {system.operator.arguments()[1]: self.mu})
            change = differentiate(total([known, forcing]), u, self.delta)
            forcing = total([forcing, scaled(0.5, change)])
        state = {u: rule.state(self.levels, self.delta)}
        equations = system.equations(
            self.base,
            self.increment,
            states=self.levels,
            steps=rule.levels,
            **system.forms_at(state[u]),
            forcing=substitute(forcing, state),
            gradient=self._over_midpoints(rule.gradient(self.levels, self.delta, test)),
            implicit=Constant(rule.implicit) if rule.implicit else 0,
            lift=self.lift,
            mu_lift=self.mu_lift,
        )
        if rule.quadratic is None:
            return equations
        return dataclasses.replace(
            equations,
            hessian=system.hessian(rule.quadratic),
            mass=total([equations.mass, system.padding_of(system.algebraic)]),
            algebraic=frozenset(),
            padding=system.padding_of(system.multipliers),
        )

    def _over_midpoints(self, form: Form) -> Form:
        """The mean of `form` over the middles of the k intervals that a step spans.

        Start-up sees the forcing at those times. Any others would excite a parasitic mode.
        """
        clock = self._system.clock
        dt = self._system.dt
        k = len(self.levels)

        def mean(integrand: Expr) -> Expr:
            if k == 1 or not depends_on(integrand, clock):
                return integrand
            times = (clock + (j - (k - 1) / 2) * dt for j in range(k))
            return sum(replace(integrand, {clock: time}) for time in times) / k

        return map_integrands(mean, form)
