"""The equations of a scheme, from the `StepRule` that the stepper solves."""

from collections.abc import Iterator
from typing import NamedTuple

from firedrake import Constant, Function, TestFunction
from pyadjoint import no_annotations
from sympy.printing.latex import latex_escape
from ufl import Coefficient, Form
from ufl.classes import Expr

from ..schemes import AVF, PAVF, Scheme
from ..schemes.rule import Composition, Hamiltonian, Implicitness, StepRule
from ..symbolic.forms import differentiate, scaled, substitute, terminals, total
from ..system import HamiltonianSystem, prepared_forms
from .integrands import Translator, field_names, given_name
from .notation import Name, Notation, Written


class Section(NamedTuple):
    """A sentence, and the equations that follow it."""

    sentence: str
    equations: tuple[Written, ...] = ()


class DerivedScheme:
    """What `show_scheme` returns. `str` gives plain text, and `_repr_latex_` gives LaTeX."""

    def __init__(self, sections: list[Section]) -> None:
        self._sections = sections

    def __repr__(self) -> str:
        return "\n\n".join(
            "\n    ".join([sentence, *(equation.text for equation in equations)])
            for sentence, equations in self._sections
        )

    def _repr_latex_(self) -> str:
        lines = []
        for sentence, equations in self._sections:
            lines.append(rf"&\text{{{latex_escape(sentence)}}}")
            lines += [rf"&\qquad {equation.latex}" for equation in equations]
        return "$$\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}$$"


@no_annotations
def show_scheme(system: HamiltonianSystem, scheme: Scheme) -> DerivedScheme:
    """The Hamiltonian, its polarisation, the discrete variational derivative and the step.

    Print the result for plain text. A notebook shows it as LaTeX, which ``_repr_latex_()`` returns.
    Above order 2, the stage equations are in general form.

    Fields and coefficients have the names that Firedrake knows: write ``Function(V, name="q")``,
    ``z.sub(0).rename("q")`` or ``Constant(0, name="t")``. Subscripts are components and
    derivatives, and brackets hold the time level, as in ``u_x[n+1]``.
    """
    if not isinstance(system, HamiltonianSystem) or not isinstance(scheme, Scheme):
        raise TypeError(
            "show_scheme takes a HamiltonianSystem and a scheme, as in show_scheme(system, PAVF())."
        )
    return DerivedScheme(list(_Derivation(system, scheme).sections()))


class _Derivation:
    """Puts named time levels into the forms of a step, and writes those forms out."""

    def __init__(self, system: HamiltonianSystem, scheme: Scheme) -> None:
        self._system = system
        self._scheme = scheme
        self._forms = forms = prepared_forms(system, {})
        self._u = u = system.u
        self._rule: StepRule = scheme._rule(
            Hamiltonian(
                u, forms.H, Form([]), forms.H, {}, forms.polarisations, forms.algebraic.entries
            )
        )
        self._notation = Notation()
        self._translate = Translator(self._notation, u)
        self._names = field_names(u)
        self._translate.name_fields(u, self._names)
        inputs = terminals(total([forms.H, forms.source, *forms.bilinear]))
        names = [given_name(x) for x in inputs if isinstance(x, Constant | Function)]
        self._taken = {name.letter for name in (*names, *self._names) if name}
        self._w = TestFunction(u.function_space())
        self._translate.name_fields(self._w, self._beside("w"))
        self._v = self._named(self._beside("v"))
        self._dt = self._notation.symbol("dt", self._unused(Written("dt", r"\Delta t")))
        self._xi = self._notation.symbol("xi", self._unused(Written.named("xi")))

    def sections(self) -> Iterator[Section]:
        rule = self._rule
        yield Section(f"{type(self._scheme).__name__}, of order {rule.order}.")
        yield Section(
            "The Hamiltonian:", (_equation(_H, self._translate.functional(self._forms.H)),)
        )
        if rule.composition:
            yield from self._splitting(rule.composition)
        elif rule.stages:
            yield from self._collocation(rule.stages.count)
        else:
            yield from self._second_order()
        yield from self._remarks()

    def _second_order(self) -> Iterator[Section]:
        rule = self._rule
        k = rule.levels
        *levels, new = (self._at(f"n+{j}" if j else "n") for j in range(k + 1))
        step = new - levels[0]
        if k > 1:
            polarised = _equation(
                Written("Hp", "H_p"), self._translate.functional(rule.invariant(*levels))
            )
            yield Section("The polarised Hamiltonian:", (polarised,))
        yield Section(
            "The discrete variational derivative:"
            if rule.conservative
            else "In place of a discrete variational derivative (H is not conserved):",
            (_equation(self._of_w(_G), self._discrete_derivative(levels, step)),),
        )
        state = rule.state(levels, step)
        mu = self._named(self._beside("mu"))
        rate = step / (k * self._translate.stand_in(self._dt))
        force = self._force(state, mu)
        linearised = rule.implicitness is Implicitness.LINEARISED
        if linearised:
            old_mu = self._named([x._replace(level=Written("n", "n")) for x in self._beside("mu")])
            change = differentiate(self._force(self._u, old_mu), self._u, step / 2)
            force = total([force, substitute(change, {self._u: state})])
        kind = "" if rule.implicitness is Implicitness.NONLINEAR else "linear "
        yield Section(
            f"A step solves these {kind}equations for level n+{k}, for all test functions:",
            self._weak_form(state, rate, mu, force, _G),
        )

    def _discrete_derivative(self, levels: list[Coefficient], step: Expr) -> Written:
        rule = self._rule
        averages = isinstance(self._scheme, AVF | PAVF) and not rule.drift_advice
        if not (averages and rule.implicitness is Implicitness.NONLINEAR):
            return self._translate.linear_form(rule.gradient(levels, step, self._w), self._w)
        # The Gauss rule in the solved form is exact to round-off, so show the integral it computes.
        derivative = differentiate(rule.invariant(*levels), levels[0], self._w)
        along = levels[0] + self._translate.stand_in(self._xi) * step
        derivative = scaled(len(levels), substitute(derivative, {levels[0]: along}))
        return self._translate.linear_form(derivative, self._w, self._xi)

    def _collocation(self, stages: int) -> Iterator[Section]:
        yield self._variational_derivative()
        yield Section(
            f"Over a step, u is a polynomial of degree {stages} in time. With the {stages} Gauss "
            "points c and weights a on [0, 1]:",
            (_STAGE_VALUES, _UPDATE),
        )
        if isinstance(self._scheme, AVF):
            yield Section("The discrete variational derivative, with Lagrange's basis l:", (_MEAN,))
        else:
            yield Section(
                "The discrete variational derivative is the rate of H, with w for the rate of u, "
                "by these rules, where l is Lagrange's basis:",
                _CHAIN_RULES,
            )
        state = self._at("i")
        rate = self._named([_dotted(name)._replace(level=_I) for name in self._names])
        mu = self._named([name._replace(level=_I) for name in self._beside("mu")])
        yield Section(
            "A step solves these equations at all Gauss points together, for all test functions:",
            self._weak_form(state, rate, mu, self._force(state, mu), _STAGE_G),
        )

    def _splitting(self, composition: Composition) -> Iterator[Section]:
        yield self._variational_derivative()
        rate = self._named([_dotted(name) for name in self._names])
        mu = self._named(self._beside("mu"))
        yield Section(
            "The rates follow from these equations, for all test functions:",
            self._weak_form(self._u, rate, mu, self._force(self._u, mu), _DH),
        )
        shares = {"momenta": composition.kicks, "positions": composition.drifts}
        yield Section(
            "If H is separable, momenta and positions move in turn by these shares of dt. A "
            "projection then restores H.",
            tuple(
                _equation(
                    Written.named(name),
                    Written.joined(", ", [self._notation.write_number(share) for share in values]),
                )
                for name, values in shares.items()
            ),
        )

    def _variational_derivative(self) -> Section:
        derivative = self._translate.linear_form(
            differentiate(self._forms.H, self._u, self._w), self._w
        )
        return Section("Its derivative:", (_equation(self._of_w(_DH), derivative),))

    def _remarks(self) -> Iterator[Section]:
        system = self._system
        if system.algebraic:
            fields = tuple(self._names[number].written for number in system.algebraic)
            yield Section("These fields then make H stationary at the new level:", fields)
        if system.multipliers:
            fields = tuple(self._beside("mu")[number].written for number in system.multipliers)
            yield Section("These are the Lagrange multipliers:", fields)
        if system.bcs:
            yield Section(
                "The test functions vanish on the Dirichlet boundary. The manual's page on "
                "boundary conditions gives the value of mu there."
            )
        constants = [
            _equation(
                name.written, Written.joined(", ", [*map(self._notation.write_number, x.values())])
            )
            for x, name in self._translate.unnamed.items()
            if isinstance(x, Constant)
        ]
        if constants:
            yield Section("The present values of the Constants without a name:", tuple(constants))

    def _force(self, state: Expr, mu: Expr) -> Form:
        """b(μ, v) − r(μ, v) + f(v), with `state` for u."""
        forms = self._forms
        operator = total([forms.operator, scaled(-1, forms.dissipation)])
        terms = [self._applied(form, state, self._v, mu) for form in (operator, forms.source)]
        return total(terms)

    def _applied(self, form: Form, state: Expr, test: Expr, trial: Expr) -> Form:
        arguments = zip(form.arguments(), (test, trial), strict=False)
        return substitute(form, {self._u: state, **dict(arguments)})

    def _weak_form(
        self, state: Expr, rate: Expr, mu: Expr, force: Form, derivative: Written
    ) -> tuple[Written, Written]:
        """m(rate, v) = force(v) and m(μ, w) = derivative(w)."""
        inertia = self._applied(self._forms.mass, state, self._v, rate)
        projection = self._applied(self._forms.mass, state, self._w, mu)
        return (
            _equation(
                self._translate.linear_form(inertia, self._v),
                self._translate.linear_form(force, self._v),
            ),
            _equation(self._translate.linear_form(projection, self._w), self._of_w(derivative)),
        )

    def _named(self, names: list[Name]) -> Coefficient:
        function = Coefficient(self._u.ufl_function_space())
        self._translate.name_fields(function, names)
        return function

    def _at(self, level: str) -> Coefficient:
        """u at a time level or a stage."""
        return self._named([name._replace(level=Written(level, level)) for name in self._names])

    def _beside(self, letter: str) -> list[Name]:
        """Names such as v_q and v_p, for another function in the space of u."""
        name = Name(self._unused(Written.named(letter)))
        if len(self._names) == 1:
            return [name]
        if len({field.letter for field in self._names}) == 1:
            return [name.subscripted(*field.subscripts) for field in self._names]
        return [name.subscripted(field.letter, *field.subscripts) for field in self._names]

    def _unused(self, letter: Written) -> Written:
        """One of our letters, with a prime if the user has it too."""
        return letter.primed() if letter in self._taken else letter

    def _of_w(self, start: Written) -> Written:
        """A linear form such as g(w), from the part before w."""
        return Written.joined("", [start, self._unused(Written.named("w")), Written(")", ")")])


def _equation(left: Written, right: Written) -> Written:
    return Written.joined(" = ", [left, right])


def _dotted(name: Name) -> Name:
    """The name of a time derivative."""
    return name._replace(letter=Written(f"{name.letter.text}dot", rf"\dot{{{name.letter.latex}}}"))


_H = Written("H", "H")
_I = Written("i", "i")
_G = Written("DH(", r"\overline{D}H(")
_DH = Written("dH(u; ", "dH(u; ")
_STAGE_G = Written("DH[i](", r"\overline{D}H^i(")
_STAGE_VALUES = Written("u[i] = u(t + c[i]*dt)", r"u^i = u(t + c^i \Delta t)")
_UPDATE = Written(
    "u[n+1] = u[n] + dt * Σ a[i]*udot[i]", r"u^{n+1} = u^n + \Delta t \sum_i a^i \dot u^i"
)
_MEAN = Written(
    "DH[i](w) = ∫₀¹ l[i](xi) * dH(u(t + xi*dt); w) dxi / a[i]",
    r"\overline{D}H^i(w) = \frac{1}{a^i} \int_0^1 l^i(\xi) dH(u(t + \xi \Delta t); w) \, d\xi",
)
_CHAIN_RULES = (
    Written(
        "(p*q)dot[i] = p[i]*qdot[i] + pdot[i]*q[i]",
        r"\dot{(pq)}^i = p^i \dot q^i + \dot p^i q^i",
    ),
    Written(
        "f(p)dot[i] = pdot[i] * ∫₀¹ l[i](xi) * f'(p(t + xi*dt)) dxi / a[i]",
        r"\dot{f(p)}^i = \frac{\dot p^i}{a^i} \int_0^1 l^i(\xi) f'(p(t + \xi \Delta t)) \, d\xi",
    ),
)
