"""Furihata's discrete variational derivative: divided differences and the product rule."""

from collections.abc import Callable
from functools import reduce

import ufl
from ufl import Form
from ufl import classes as c

from .. import roundoff
from .derivatives import gauss_rule
from .forms import absolute, depends_on, map_integrands, operands, require_density
from .quadrature import pin_quadrature
from .rules import Function, Rules, slope_of
from .scalars import scalarise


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


def divided_difference(f: Function, a: c.Expr, b: c.Expr) -> c.Expr:
    """(f(b) − f(a)) / (b − a), accurate however close a is to b.

    The quotient cancels as b nears a. A local mean of f′ replaces it wherever that mean
    reproduces f(b) − f(a) to round-off, so the switch needs no scale and costs no conservation.
    """
    run = b - a
    rise = f(b) - f(a)
    limit = sum(weight * slope_of(f, a + node * run) for node, weight in gauss_rule(3))
    round_off = 2 * roundoff.EPSILON * (absolute(f(a)) + absolute(f(b)))
    close = ufl.le(abs(limit * run - rise), round_off)
    return ufl.conditional(close, limit, rise / ufl.conditional(close, 1, run))


def plain_quotient(node: c.Expr) -> c.Expr:
    """(f(b) − f(a)) / (b − a) if `node` is a `divided_difference`, and otherwise `node`."""
    if not (isinstance(node, c.Conditional) and isinstance(node.ufl_operands[2], c.Division)):
        return node
    rise, guarded = node.ufl_operands[2].ufl_operands
    is_guarded = isinstance(guarded, c.Conditional) and guarded.ufl_operands[1] == 1
    if is_guarded and guarded.ufl_operands[0] == node.ufl_operands[0]:
        return rise / guarded.ufl_operands[2]
    return node


class _Difference(Rules[c.Expr]):
    """Map e to an expression, linear in the test function, that equals e(new) − e(old) there."""

    def __init__(self, u: c.Coefficient, old: c.Expr, new: c.Expr, test: c.Argument) -> None:
        super().__init__(u)
        self._states = (old, new)
        self._test = test

    def _ends(self, o: c.Expr) -> list[c.Expr]:
        return [ufl.replace(o, {self._u: state}) for state in self._states]

    def _given(self, o: c.Expr) -> c.Expr:
        return c.Zero()

    def _atom(self, o: c.Expr) -> c.Expr:
        return ufl.replace(o, {self._u: self._test})

    def _linear(self, function: Callable[..., c.Expr], *inputs: c.Expr) -> c.Expr:
        return function(*map(self, inputs))

    def _function(self, f: Function, argument: c.Expr) -> c.Expr:
        return divided_difference(f, *self._ends(argument)) * self(argument)

    def _product(self, o: c.Expr) -> c.Expr:
        # Factors in the same variables are one function: u·uₓ·uₓ is f(u) g(uₓ) however written.
        groups: dict[frozenset[c.Expr], tuple[c.Expr, c.Expr]] = {}
        for factor in operands(o, c.Product):
            key = self._atoms(factor)
            entry = (factor, self(factor))
            groups[key] = self._product_rule(groups[key], entry) if key in groups else entry
        return reduce(self._product_rule, groups.values())[1]

    def _product_rule(
        self, left: tuple[c.Expr, c.Expr], right: tuple[c.Expr, c.Expr]
    ) -> tuple[c.Expr, c.Expr]:
        (a, change_in_a) = left
        (b, change_in_b) = right
        return a * b, (sum(self._ends(a)) * change_in_b + sum(self._ends(b)) * change_in_a) / 2

    def _quotient(self, numerator: c.Expr, denominator: c.Expr) -> c.Expr:
        if not depends_on(denominator, self._u):
            return self(numerator) / denominator
        before, after = self._ends(denominator)
        reciprocal = (1 / denominator, -self(denominator) / (before * after))
        return self._product_rule((numerator, self(numerator)), reciprocal)[1]

    def _whole_power(self, base: c.Expr, n: int) -> c.Expr:
        before, after = self._ends(base)
        return sum(before**i * after ** (n - 1 - i) for i in range(n)) * self(base)
