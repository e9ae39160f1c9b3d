"""The equations of a scheme, from the `StepRule` that the stepper solves."""

import re
from collections.abc import Iterable, Iterator

from firedrake import Constant, Function, TestFunction
from pyadjoint import no_annotations
from sympy.printing.latex import latex_escape
from ufl import Coefficient, Form
from ufl.classes import Expr

from ..schemes import AVF, PAVF, Scheme
from ..schemes.rule import Composition, Hamiltonian, Implicitness, StepRule
from ..symbolic.damping import reach
from ..symbolic.forms import differentiate, scaled, substitute, terminals, total
from ..system import HamiltonianSystem, prepared_forms
from .integrands import Translator, entry_names, field_names, given_name
from .notation import Written, joined, named, number, words, written

_NEW_LINE = " \\\\\n"


class Section:
    """A sentence, and the equations that follow it."""

    def __init__(self, sentence: str, *equations: Written) -> None:
        self.text = "\n    ".join([sentence, *(equation.text for equation in equations)])
        lines = [
            rf"&\text{{{latex_escape(sentence)}}}",
            *(rf"&\qquad {x.latex}" for x in equations),
        ]
        self.latex = _NEW_LINE.join(lines)


class DerivedScheme:
    """What `show_scheme` returns. `str` gives plain text, and `_repr_latex_` gives LaTeX."""

    def __init__(self, sections: list[Section]) -> None:
        self._sections = sections

    def __repr__(self) -> str:
        return "\n\n".join(section.text for section in self._sections)

    def _repr_latex_(self) -> str:
        lines = _NEW_LINE.join(section.latex for section in self._sections)
        return f"$$\\begin{{aligned}}\n{lines}\n\\end{{aligned}}$$"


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
        self._translator = Translator()
        self._write = self._translator.integrals
        self._fields = field_names(u)
        inputs = terminals(total([forms.H, forms.source, forms.definitions, *forms.bilinear]))
        given = [given_name(x) for x in inputs if isinstance(x, Constant | Function)]
        self._taken = {words(name)[0] for name in (*given, *self._fields) if name}
        self._named(self._fields, function=u)
        self._w = self._named(self._beside("w"), function=TestFunction(u.function_space()))
        self._v = self._named(self._beside("v"))

    def sections(self) -> Iterator[Section]:
        rule = self._rule
        yield Section(f"{type(self._scheme).__name__}, of order {rule.order}.")
        if rule.tableau.damping:
            yield Section(f"It is the scheme of order {rule.order + 1} below, with damping.")
        yield Section("The Hamiltonian:", _equation(named("H"), self._write(self._forms.H)))
        if rule.composition or rule.stages:
            derivative = self._write(differentiate(self._forms.H, self._u, self._w), self._w)
            yield Section("Its derivative:", _equation(self._of_w(_DH), derivative))
        if rule.composition:
            yield from self._splitting(rule.composition)
        elif rule.stages:
            yield from self._collocation(rule.stages.count)
        else:
            yield from self._second_order()
        if rule.tableau.damping:
            yield self._damping()
        yield from self._remarks()

    def _second_order(self) -> Iterator[Section]:
        rule = self._rule
        k = rule.levels
        *levels, new = (self._named(self._fields, f"[n+{j}]") for j in range(k + 1))
        step = new - levels[0]
        if k > 1:
            polarised = _equation(named("Hp"), self._write(rule.invariant(*levels)))
            yield Section("The polarised Hamiltonian:", polarised)
        yield Section(
            "The discrete variational derivative:"
            if rule.conservative
            else "In place of a discrete variational derivative (H is not conserved):",
            _equation(self._of_w(_G), self._discrete_derivative(levels, step)),
        )
        state = rule.state(levels, step)
        mu = self._named(self._beside("mu"))
        force = self._force(state, mu)
        if rule.implicitness is Implicitness.LINEARISED:
            old_mu = self._named(self._beside("mu"), "[n]")
            change = differentiate(self._force(self._u, old_mu), self._u, step / 2)
            force = total([force, substitute(change, {self._u: state})])
        kind = "" if rule.implicitness is Implicitness.NONLINEAR else "linear "
        yield Section(
            f"A step solves these {kind}equations for level n+{k}, for all test functions:",
            *self._weak_form(state, step / (k * self._variable("dt")), mu, force, _G),
        )

    def _discrete_derivative(self, levels: list[Coefficient], step: Expr) -> Written:
        rule = self._rule
        averages = isinstance(self._scheme, AVF | PAVF) and not rule.drift_advice
        if not (averages and rule.implicitness is Implicitness.NONLINEAR):
            return self._write(rule.gradient(levels, step, self._w), self._w)
        # The Gauss rule in the solved form is exact to round-off, so show the integral it computes.
        xi = self._variable("xi")
        derivative = differentiate(rule.invariant(*levels), levels[0], self._w)
        along = substitute(derivative, {levels[0]: levels[0] + xi * step})
        return self._write(scaled(len(levels), along), self._w, xi)

    def _collocation(self, stages: int) -> Iterator[Section]:
        yield Section(
            f"Over a step, u is a polynomial of degree {stages} in time. With the {stages} Gauss "
            "points c and weights a on [0, 1]:",
            _STAGE_VALUES,
            _UPDATE,
        )
        if isinstance(self._scheme, AVF):
            yield Section("The discrete variational derivative, with Lagrange's basis l:", _MEAN)
        else:
            yield Section(
                "The discrete variational derivative is the rate of H, with w for the rate of u, "
                "by these rules, where l is Lagrange's basis:",
                *_CHAIN_RULES,
            )
        yield Section(
            "A step solves these equations at all Gauss points together, for all test functions:",
            *self._for_rates(self._named(self._fields, "[i]"), "[i]", _STAGE_G),
        )

    def _damping(self) -> Section:
        tableau = self._rule.tableau
        return Section(
            "To damp, the mass form, the operators and the source are taken at the points c below. "
            "With U the mean of u and Z the last Legendre coefficient of dt*udot, the last "
            "coefficient of DH gains D, and the step loses the energy D(Z):",
            _DAMPING,
            _values("gamma", [tableau.damping]),
            _values("b", [reach(tableau)]),
            _values("c", tableau.quadrature[0]),
        )

    def _splitting(self, composition: Composition) -> Iterator[Section]:
        yield Section(
            "The rates follow from these equations, for all test functions:",
            *self._for_rates(self._u, "", _DH),
        )
        yield Section(
            "If H is separable, momenta and positions move in turn by these shares of dt. A "
            "projection then restores H.",
            _values("momenta", composition.kicks),
            _values("positions", composition.drifts),
        )

    def _remarks(self) -> Iterator[Section]:
        system = self._system
        if fields := [named(self._fields[i]) for i in system.algebraic]:
            yield Section("These fields then make H stationary at the new level:", *fields)
        if fields := [named(self._beside("mu")[i]) for i in system.multipliers]:
            yield Section("These are the Lagrange multipliers:", *fields)
        if system.defined:
            equations = substitute(
                self._forms.definitions, {TestFunction(self._u.function_space()): self._v}
            )
            yield Section(
                "These equations define the other fields, wherever the forms are evaluated:",
                _equation(self._write(equations, self._v), named("0")),
            )
        if system.mu_bcs is not None:
            yield Section("v vanishes where mu has Dirichlet data, and w where u has.")
        elif system.bcs:
            yield Section(
                "The test functions vanish on the Dirichlet boundary. The manual's page on "
                "boundary conditions gives the value of mu there."
            )
        unnamed = self._translator.unnamed.items()
        if values := [_values(name, x.values()) for x, name in unnamed if isinstance(x, Constant)]:
            yield Section("The present values of the Constants without a name:", *values)

    def _force(self, state: Expr, mu: Expr) -> Form:
        """b(μ, v) − r(μ, v) + f(v), with `state` for u."""
        forms = self._forms
        terms = forms.operator, scaled(-1, forms.dissipation), forms.source
        return total(self._applied(form, state, self._v, mu) for form in terms)

    def _applied(self, form: Form, state: Expr, test: Expr, trial: Expr) -> Form:
        arguments = zip(form.arguments(), (test, trial), strict=False)
        return substitute(form, {self._u: state, **dict(arguments)})

    def _for_rates(self, state: Expr, level: str, derivative: Written) -> Iterator[Written]:
        """The weak form at one time, in the time derivatives of the fields."""
        dotted = [re.sub("_|$", r"dot\g<0>", name, count=1) for name in self._fields]
        rate = self._named(dotted, level)
        mu = self._named(self._beside("mu"), level)
        return self._weak_form(state, rate, mu, self._force(state, mu), derivative)

    def _weak_form(
        self, state: Expr, rate: Expr, mu: Expr, force: Form, derivative: Written
    ) -> Iterator[Written]:
        """m(rate, v) = force(v) and m(μ, w) = derivative(w)."""
        inertia = self._applied(self._forms.mass, state, self._v, rate)
        projection = self._applied(self._forms.mass, state, self._w, mu)
        yield _equation(self._write(inertia, self._v), self._write(force, self._v))
        yield _equation(self._write(projection, self._w), self._of_w(derivative))

    def _named(self, names: list[str], level: str = "", function: Expr | None = None) -> Expr:
        """A function in the space of u, by default a new one, with these names for its fields."""
        function = Coefficient(self._u.ufl_function_space()) if function is None else function
        fields = zip(names, self._u.subfunctions, strict=True)
        entries = [entry for name, field in fields for entry in entry_names(name, field.ufl_shape)]
        self._translator.names[function] = entries, level
        return function

    def _variable(self, letter: str) -> Constant:
        """A Constant to write into forms, which is shown as `letter`."""
        constant = Constant(0)
        self._translator.names[constant] = [self._unused(letter)], ""
        return constant

    def _beside(self, letter: str) -> list[str]:
        """Names such as v_q and v_p, for the fields of another function in the space of u."""
        fields = list(map(words, self._fields))
        share_a_letter = len({field[0] for field in fields}) == 1
        return ["_".join([self._unused(letter), *field[share_a_letter:]]) for field in fields]

    def _unused(self, letter: str) -> str:
        """One of our letters, with a prime if the user has it too."""
        return f"{letter}'" if letter in self._taken else letter

    def _of_w(self, start: Written) -> Written:
        """A linear form such as g(w), from the part before w."""
        return joined("", [start, named(self._unused("w")), Written(")", ")")])


def _equation(*sides: Written) -> Written:
    return joined(" = ", sides)


def _values(name: str, values: Iterable[float]) -> Written:
    return _equation(named(name), joined(", ", (written(number(float(x))) for x in values)))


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
_DAMPING = Written(
    "D(w) = gamma * (dH(U + b*Z; w) - dH(U - b*Z; w)) / (2*b)",
    r"D(w) = \gamma \frac{dH(U + bZ; w) - dH(U - bZ; w)}{2b}",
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
