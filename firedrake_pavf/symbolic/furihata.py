"""Furihata's discrete variational derivative: divided differences and the product rule."""

import sys
from collections.abc import Callable
from functools import reduce, singledispatchmethod

import ufl
from firedrake import Constant
from ufl import Form
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.corealg.dag_traverser import DAGTraverser

from ..limits import MAX_DEGREE
from .derivatives import gauss_rule
from .forms import absolute, depends_on, map_integrands, require_density
from .quadrature import pin_quadrature
from .scalars import AVERAGES, scalarise, whole_number

_ATOMS = (c.Coefficient, c.Indexed, c.Grad, c.Restricted, *AVERAGES)


def furihata_derivative(
    H: Form, u: c.Coefficient, old: c.Expr, new: c.Expr, test: c.Argument
) -> Form:
    """Furihata's discrete variational derivative, as a 1-form.

    A function of one argument contributes its divided difference, and a product follows
    ab − cd = ½(a + c)(b − d) + ½(b + d)(a − c). The value at test = new − old is
    H(new) − H(old), whether or not `H` is polynomial.

    Parameters
    ----------
    H, u
        The Hamiltonian and the Function that it is written in.
    old, new
        The two states. They may coincide.
    test
        A test function on the space of `u`.
    """
    require_density(H, u, "(1 - cos(u)) * dx")
    difference = _Difference(u, old, new, test)
    return map_integrands(lambda integrand: difference(scalarise(integrand)), pin_quadrature(H))


def slope_of(f: Callable[[c.Expr], c.Expr], x: c.Expr) -> c.Expr:
    """f′(x). It is found for a stand-in, since `x` may be a large expression."""
    stand_in = Constant(0)
    variable = ufl.variable(stand_in)
    slope = scalarise(expand_derivatives(ufl.diff(f(variable), variable)))
    return ufl.replace(slope, {stand_in: x})


def atoms_in(o: c.Expr, u: c.Coefficient) -> frozenset[c.Expr]:
    """The components of `u` and of its derivatives in a scalarised expression."""
    if isinstance(o, _ATOMS):
        return frozenset([o] if depends_on(o, u) else [])
    return frozenset().union(*(atoms_in(x, u) for x in o.ufl_operands))


def no_rule_for(
    o: c.Expr, cause: str = "is not built from functions of one argument"
) -> ValueError:
    return ValueError(
        f"Furihata's derivative has no rule for {str(o)[:300]}, which {cause}. Use AVF()."
    )


def divided_difference(f: Callable[[c.Expr], c.Expr], a: c.Expr, b: c.Expr) -> c.Expr:
    """(f(b) − f(a)) / (b − a), accurate however close a is to b.

    The quotient cancels as b nears a. A local mean of f′ replaces it wherever that mean
    reproduces f(b) − f(a) to round-off, so the switch needs no scale and costs no conservation.
    """
    run, rise = b - a, f(b) - f(a)
    limit = sum(weight * slope_of(f, a + node * run) for node, weight in gauss_rule(3))
    round_off = 2 * sys.float_info.epsilon * (absolute(f(a)) + absolute(f(b)))
    close = ufl.le(abs(limit * run - rise), round_off)
    return ufl.conditional(close, limit, rise / ufl.conditional(close, 1, run))


class _Difference(DAGTraverser):
    """Map e to an expression, linear in the test function, that equals e(new) − e(old) there."""

    def __init__(self, u: c.Coefficient, old: c.Expr, new: c.Expr, test: c.Argument) -> None:
        super().__init__(compress=False)
        self._u, self._states, self._test = u, (old, new), test

    def __call__(self, o: c.Expr) -> c.Expr:
        return super().__call__(o) if depends_on(o, self._u) else c.Zero()

    def _ends(self, o: c.Expr) -> list[c.Expr]:
        return [ufl.replace(o, {self._u: state}) for state in self._states]

    def _chain(self, f: Callable[[c.Expr], c.Expr], inner: c.Expr) -> c.Expr:
        return divided_difference(f, *self._ends(inner)) * self(inner)

    def _atoms(self, o: c.Expr) -> frozenset[c.Expr]:
        return atoms_in(o, self._u)

    @singledispatchmethod
    def process(self, o: c.Expr) -> c.Expr:
        return self._of_one_atom(o)

    def _of_one_atom(self, o: c.Expr) -> c.Expr:
        atoms = self._atoms(o)
        if len(atoms) > 1:
            raise no_rule_for(o)
        (atom,) = atoms
        return self._chain(lambda x: ufl.replace(o, {atom: x}), atom)

    @process.register(c.Coefficient)
    @process.register(c.Indexed)
    def _atom(self, o: c.Expr) -> c.Expr:
        return ufl.replace(o, {self._u: self._test})

    @process.register(c.Sum)
    @process.register(c.Restricted)
    @process.register(c.CellAvg)
    @process.register(c.FacetAvg)
    def _linear(self, o: c.Expr) -> c.Expr:
        return o._ufl_expr_reconstruct_(*map(self, o.ufl_operands))

    @process.register(c.Product)
    def _product(self, o: c.Expr) -> c.Expr:
        # Factors in the same variables are one function: u·uₓ·uₓ is f(u) g(uₓ) however written.
        groups: dict[frozenset[c.Expr], tuple[c.Expr, c.Expr]] = {}
        for factor in _factors(o):
            key, entry = self._atoms(factor), (factor, self(factor))
            groups[key] = self._product_rule(groups[key], entry) if key in groups else entry
        return reduce(self._product_rule, groups.values())[1]

    def _product_rule(
        self, left: tuple[c.Expr, c.Expr], right: tuple[c.Expr, c.Expr]
    ) -> tuple[c.Expr, c.Expr]:
        (a, change_in_a), (b, change_in_b) = left, right
        return a * b, (sum(self._ends(a)) * change_in_b + sum(self._ends(b)) * change_in_a) / 2

    @process.register(c.Division)
    def _division(self, o: c.Expr) -> c.Expr:
        numerator, denominator = o.ufl_operands
        if not depends_on(denominator, self._u):
            return self(numerator) / denominator
        before, after = self._ends(denominator)
        reciprocal = (1 / denominator, -self(denominator) / (before * after))
        return self._product_rule((numerator, self(numerator)), reciprocal)[1]

    @process.register(c.Power)
    def _power(self, o: c.Expr) -> c.Expr:
        base, exponent = o.ufl_operands
        if depends_on(exponent, self._u):
            return self(ufl.exp(exponent * ufl.ln(base)))
        n = whole_number(exponent)
        if n is None or n > MAX_DEGREE:
            return self._chain(lambda x: x**exponent, base)
        before, after = self._ends(base)
        return sum(before**i * after ** (n - 1 - i) for i in range(n)) * self(base)

    @process.register(c.MathFunction)
    @process.register(c.Abs)
    def _function(self, o: c.Expr) -> c.Expr:
        return self._chain(type(o), o.ufl_operands[0])

    @process.register(c.MaxValue)
    @process.register(c.MinValue)
    def _extremum(self, o: c.Expr) -> c.Expr:
        a, b = o.ufl_operands
        sign = 1 if isinstance(o, c.MaxValue) else -1
        return self(a + b + sign * absolute(a - b)) / 2

    @process.register(c.Conditional)
    def _conditional(self, o: c.Expr) -> c.Expr:
        condition, true, false = o.ufl_operands
        if self._atoms(condition):
            return self._of_one_atom(o)
        return ufl.conditional(condition, self(true), self(false))


def _factors(o: c.Expr) -> list[c.Expr]:
    if isinstance(o, c.Product):
        return [factor for operand in o.ufl_operands for factor in _factors(operand)]
    return [o]
