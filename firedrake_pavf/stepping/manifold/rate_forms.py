"""The equations at one instant, with the constraints differentiated in time."""

from functools import partial

from firedrake import Function, TestFunction
from ufl import Form
from ufl.classes import Expr

from ...backend.constants import Constant
from ...backend.vectors import is_real
from ...solvers.plan import Plan, Task
from ...solvers.planner import Planner
from ...solvers.problems.formulation import (
    SplitProblem,
    StepEquations,
    applied,
    with_mu,
    with_nodal_mu,
)
from ...structure.fields import Fields, block
from ...structure.null_space import floating_entries
from ...structure.probes import Probe
from ...symbolic.entries import merged, simplified
from ...symbolic.forms import (
    differentiate,
    map_integrands,
    scaled,
    substitute,
    time_derivative,
    total,
)
from ..equation.semi_discrete import SemiDiscreteSystem

# A constraint that contains its own multiplier fixes that without being differentiated. Where it
# leaves a constant free, as a stabilised pressure's does, it is met this share of a step later.
_LOOK_AHEAD = 1e-9


class RateForms:
    """Forms for uₜ and the multipliers, in `state`, `mu`, the `known` motion and `mu_lift`.

    The `strict` multipliers do not occur in their own constraints, which therefore bind u.
    """

    def __init__(self, system: SemiDiscreteSystem, with_mu_lift: bool) -> None:
        self._system = system
        space = system.space
        self.state, self.mu, self.known = (Function(space) for _ in range(3))
        self.mu_lift = Function(space) if with_mu_lift else None
        # Switches for the two loads.
        self.forces = Constant(0)
        self.defects = Constant(0)
        fields = system.multipliers.each()
        strict = (f.numbers[0] for f in fields if block(system.forms.reaction, f, f).empty())
        self.strict = Fields(strict, space)
        self._constraint = total(
            [
                applied(system.forms.constraint, self.mu),
                block(system.forms.source, system.multipliers),
            ]
        )
        self.unmet = substitute(self._constraint, {system.u: self.state})
        self.equations = self._equations()

    def formulated(self, planner: Planner, spares_mu: bool) -> tuple[SplitProblem, Plan]:
        """The equations as a problem. If it `spares_mu`, that is eliminated where it can be."""
        system = self._system
        nodal = system.elimination.nodal_mu if spares_mu else None
        needs_mu = system.elimination.needs_mu
        plan = planner.plan(
            Task(system.space, system.conditions, True, needs_mu=needs_mu, nodal_mu=bool(nodal))
        )
        if nodal and not plan.keeps_mu:
            return with_nodal_mu(self.equations, plan.layout, nodal), plan
        return with_mu(self.equations, plan.layout), plan

    def _leaves_a_constant(self) -> bool:
        system = self._system
        others = Fields(set(system.multipliers.numbers) - set(self.strict.numbers), system.space)
        if all(is_real(system.space[number]) for number in others.numbers):
            return False
        own = block(system.forms.reaction, others, others)
        return bool(
            floating_entries(Probe(own, system.u, system.boundary.free, system.parameters), others)
        )

    def _equations(self) -> StepEquations:
        system = self._system
        u = self._system.u
        increment = Function(self._system.space)
        motion = self.known + increment
        test = TestFunction(system.space)
        strict = self.strict.entries
        H = system.hamiltonian

        def in_time(form: Form) -> Form:
            return scaled(
                self.forces, map_integrands(partial(time_derivative, time=system.time.clock), form)
            )

        def rate(form: Form) -> Form:
            return total([differentiate(form, u, motion), in_time(form)])

        def tested(form: Form, of_strict: Expr | float, of_others: Expr | float) -> Form:
            weighted = merged(strict, of_strict * test, of_others * test)
            return simplified(form, {u: self.state, test: weighted})

        # With the sign of the strict constraints reversed, the matrix is often symmetric.
        ahead = Constant(_LOOK_AHEAD * system.time.step_size) if self._leaves_a_constant() else 0
        stepped = ~system.multipliers
        forces = [
            applied(system.forms.drive, self.mu),
            block(system.forms.source, stepped),
            scaled(-1, applied(system.forms.stepped_mass, self.known)),
        ]
        forcing = [
            tested(scaled(self.forces, total(forces)), 0, 1),
            tested(self._constraint, -self.defects, self.forces),
            tested(rate(self._constraint), -1, ahead),
        ]
        gradient = [
            rate(system.forms.gradient(H.rest)),
            scaled(-1, rate(applied(system.forms.stepped_mass, self.mu))),
        ]
        equations = StepEquations(
            mass=substitute(system.forms.stepped_mass, {u: self.state}),
            operator=tested(system.forms.constraint, -1, ahead),
            reaction=tested(system.forms.reaction, -1, 1),
            forcing=total(forcing),
            hessian=system.forms.hessian(H.quadratic),
            gradient=substitute(total(gradient), {u: self.state}),
            implicit=1,
            span=1,
            base=self.known,
            increment=increment,
            changing=[self.state, self.mu, system.time.clock],
            algebraic=system.algebraic.entries,
            padding=system.forms.padding,
            mu_lift=self.mu_lift,
        )
        return system.forms.holding(system.defined, equations)
