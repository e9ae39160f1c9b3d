"""The variational problems that make up one step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from firedrake import Constant, Function, TestFunction, TrialFunction
from ufl import Form
from ufl.classes import Expr

from ...structure.nodal_map import NodalMap
from ...symbolic.entries import merged
from ...symbolic.forms import depends_on, differentiate, scaled, substitute, total
from .layout import Layout


@dataclass(frozen=True)
class StepEquations:
    """A step as forms on V, for δ = increment and μ:

        mass(δ, v) = span (operator(μ, v) + feedback(state, v) + forcing(v)) + reaction(δ, v)
        mass(μ, w) = hessian(state, w) + gradient(w)

    The state is base + implicit · increment, and the operator includes the `dissipation`.
    `changing` lists the inputs that take new values at every step. In the `algebraic` entries,
    which the mass form lacks, the second equation determines δ, and `padding` makes μ zero.
    On Dirichlet nodes μ is `mu_lift`, or else zero.

    In the entries of a multiplier, μ is zero too and δ is its integral over the step. Only
    `reaction` reads that.
    """

    mass: Form
    operator: Form
    reaction: Form
    forcing: Form
    hessian: Form
    gradient: Form
    implicit: float | Expr
    span: Expr
    base: Function
    increment: Function
    changing: Sequence[Function | Constant]
    algebraic: frozenset[int]
    padding: Form
    mu_lift: Function | None = None
    feedback: Form = Form([])  # noqa: RUF009
    dissipation: Form = Form([])  # noqa: RUF009

    @property
    def state(self) -> Expr:
        """Where the quadratic part of H is differentiated."""
        return self.base + self.implicit * self.increment

    def derivative(self) -> Form:
        """The right-hand side of the second equation."""
        return total([applied(self.hessian, self.state), self.gradient])


@dataclass(frozen=True)
class SplitProblem:
    """Find z, zero on constrained nodes, with fixed(z, ·) + load(base, ·) + varying(·) = 0.

    `fixed` and `load` are bilinear forms that stay the same from step to step.
    """

    layout: Layout
    unknown: Function
    fixed: Form
    load: Form
    base: Function
    varying: Form

    def residual(self) -> Form:
        """The whole left-hand side, as one form."""
        return total(
            [applied(self.fixed, self.unknown), applied(self.load, self.base), self.varying]
        )

    def jacobian(self) -> Form:
        """The whole Jacobian."""
        return total([self.fixed, self.varying_jacobian()])

    def varying_jacobian(self) -> Form:
        """The part of the Jacobian that changes."""
        return differentiate(self.varying, self.unknown, TrialFunction(self.layout.space))


def applied(form: Form, trial: Expr | None = None, test: Expr | None = None) -> Form:
    """`form`, with these in place of its arguments."""
    values = (test, trial)
    chosen = {a: values[a.number()] for a in form.arguments()} if not form.empty() else {}
    return substitute(form, {a: value for a, value in chosen.items() if value is not None})


class _Builder:
    """Collects terms, and sorts each into the fixed or the varying part of a problem."""

    def __init__(self, equations: StepEquations, layout: Layout, delta: Expr | None = None) -> None:
        self.equations = equations
        self.layout = layout
        self.unknown = layout.function()
        self.tests = layout.split(TestFunction(layout.space))
        self._trials = layout.split(TrialFunction(layout.space))
        self._unknowns = layout.split(self.unknown)
        self._delta = self._unknowns[0] if delta is None else delta
        self._fixed: list[Form] = []
        self._load: list[Form] = []
        self._varying: list[Form] = []

    def bilinear(self, factor: Expr | float, form: Form, copy: int, test: Expr) -> None:
        for integral in scaled(factor, form).integrals():
            term = Form([integral])
            if any(depends_on(term, item) for item in self.equations.changing):
                self.known(1, applied(term, self._unknowns[copy]), test)
            else:
                self._fixed.append(applied(term, self._trials[copy], test))

    def known(self, factor: Expr | float, form: Form, test: Expr) -> None:
        term = applied(scaled(factor, form), test=test)
        self._varying.append(substitute(term, {self.equations.increment: self._delta}))

    def mass_of_delta(self, test: Expr) -> None:
        self.bilinear(1, self.equations.mass, 0, test)
        self.bilinear(-1, self.equations.reaction, 0, test)

    def of_mu(self, factor: Expr | float, form: Form, copy: int, test: Expr) -> None:
        self.bilinear(factor, form, copy, test)
        if self.equations.mu_lift is not None:
            self.known(factor, applied(form, self.equations.mu_lift), test)

    def of_state(self, factor: Expr | float, form: Form, test: Expr) -> None:
        equations = self.equations
        for integral in scaled(factor, form).integrals():
            term = Form([integral])
            if any(depends_on(term, item) for item in equations.changing):
                self.known(1, applied(term, equations.state), test)
            else:
                self.bilinear(equations.implicit, term, 0, test)
                self._load.append(applied(term, test=test))

    def minus_source(self, test: Expr) -> None:
        self.of_state(-self.equations.span, self.equations.feedback, test)
        self.known(-self.equations.span, self.equations.forcing, test)

    def minus_gradient(self, factor: Expr | float, test: Expr) -> None:
        equations = self.equations
        self.bilinear(-factor * equations.implicit, equations.hessian, 0, test)
        self._load.append(applied(scaled(-factor, equations.hessian), test=test))
        self.known(-factor, equations.gradient, test)

    def problem(self) -> SplitProblem:
        fixed, load, varying = map(total, (self._fixed, self._load, self._varying))
        return SplitProblem(self.layout, self.unknown, fixed, load, self.equations.base, varying)


def with_mu(equations: StepEquations, layout: Layout) -> SplitProblem:
    """Both equations, for δ and μ together.

    Data for μ remove rows of the first equation, and data for u rows of the second. A solver drops
    the rows of the unknowns that are given, so where those nodes differ the equations swap places.
    """
    builder = _Builder(equations, layout)
    v, w = builder.tests
    if exchanged := layout.exchanged:
        v, w = (merged(exchanged, *pair) for pair in ((w, v), (v, w)))
    builder.mass_of_delta(v)
    builder.of_mu(-equations.span, equations.operator, 1, v)
    builder.minus_source(v)
    builder.of_mu(1, total([equations.mass, equations.padding]), 1, w)
    builder.minus_gradient(1, merged(equations.algebraic, v, w) if equations.algebraic else w)
    return builder.problem()


def without_mu(
    equations: StepEquations, layout: Layout, canonical: NodalMap, recovery: NodalMap | None
) -> SplitProblem:
    """δ alone. As b(μ, v) = m(μ, Lv), the second equation at w = Lv eliminates μ.

    If L leaves the dissipation out, a `recovery` gives the μ that this acts on from uₜ.
    """
    builder = _Builder(equations, layout)
    (v,) = builder.tests
    builder.mass_of_delta(v)
    if recovery:
        builder.bilinear(1, _after(recovery, equations.dissipation), 0, v)
    test = canonical.symbolic(v)
    if equations.algebraic:
        test = merged(equations.algebraic, v, test)
    builder.minus_gradient(equations.span, test)
    builder.minus_source(v)
    return builder.problem()


def with_nodal_mu(equations: StepEquations, layout: Layout, mu_of: NodalMap) -> SplitProblem:
    """δ alone. Where dH(u; w) = m(Lu, w), the second equation says that μ = Lu."""
    builder = _Builder(equations, layout)
    (v,) = builder.tests
    builder.mass_of_delta(v)
    builder.of_state(-equations.span, _after(mu_of, equations.operator), v)
    builder.minus_source(v)
    if equations.algebraic:
        builder.minus_gradient(equations.span, merged(equations.algebraic, v, None))
    return builder.problem()


def _after(first: NodalMap, form: Form) -> Form:
    """`form`, with a matrix applied to its trial function first."""
    return form if form.empty() else applied(form, first.symbolic(form.arguments()[1]))


def mass_solve_for_mu(equations: StepEquations, layout: Layout) -> SplitProblem:
    """The second equation, with the increment known."""
    builder = _Builder(replace(equations, implicit=0), layout, delta=equations.increment)
    (w,) = builder.tests
    builder.of_mu(1, total([equations.mass, equations.padding]), 0, w)
    builder.minus_gradient(1, w)
    return builder.problem()


def mass_solve_for_delta(equations: StepEquations, layout: Layout, mu: Function) -> SplitProblem:
    """The first equation, with μ known."""
    builder = _Builder(equations, layout)
    (v,) = builder.tests
    builder.mass_of_delta(v)
    builder.known(-equations.span, total([applied(equations.operator, mu), equations.forcing]), v)
    return builder.problem()
