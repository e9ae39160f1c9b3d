"""How Furihata's derivative takes a density apart, at every order."""

from abc import abstractmethod
from collections.abc import Callable
from functools import singledispatchmethod
from typing import Any

import ufl
from firedrake import Constant
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.corealg.dag_traverser import DAGTraverser

from ..limits import MAX_DEGREE
from .forms import absolute, depends_on, terminals
from .scalars import AVERAGES, scalarise, whole_number

Function = Callable[[c.Expr], c.Expr]
_ATOMS = (c.Coefficient, c.Indexed, c.Grad, c.Restricted, *AVERAGES)


def slope_of(f: Function, x: c.Expr) -> c.Expr:
    """f′(x). It is found for a stand-in, since `x` may be a large expression."""
    stand_in = Constant(0)
    variable = ufl.variable(stand_in)
    slope = scalarise(expand_derivatives(ufl.diff(f(variable), variable)))
    return ufl.replace(slope, {stand_in: x})


class Rules(DAGTraverser):
    """Reduces a scalarised expression to linear maps, products and functions of one argument.

    A subclass says what becomes of those. `moving` holds u, and the time if that moves too.
    """

    def __init__(self, *moving: c.Expr) -> None:
        super().__init__(compress=False)
        self._u = moving[0]
        self._moving = moving

    def __call__(self, o: c.Expr) -> Any:
        return super().__call__(o) if depends_on(o, self._u) else self._given(o)

    @abstractmethod
    def _given(self, o: c.Expr) -> Any: ...
    @abstractmethod
    def _atom(self, o: c.Expr) -> Any: ...
    @abstractmethod
    def _linear(self, function: Callable[..., c.Expr], *operands: c.Expr) -> Any: ...
    @abstractmethod
    def _product(self, o: c.Expr) -> Any: ...
    @abstractmethod
    def _quotient(self, numerator: c.Expr, denominator: c.Expr) -> Any: ...
    @abstractmethod
    def _whole_power(self, base: c.Expr, n: int) -> Any: ...
    @abstractmethod
    def _function(self, f: Function, argument: c.Expr) -> Any: ...

    def _is_fixed(self, o: c.Expr) -> bool:
        return not any(found == x for found in terminals(o) for x in self._moving)

    def _atoms(self, o: c.Expr) -> frozenset[c.Expr]:
        """The components of u and of its derivatives."""
        if isinstance(o, _ATOMS):
            return frozenset([o] if depends_on(o, self._u) else [])
        return frozenset().union(*map(self._atoms, o.ufl_operands))

    @singledispatchmethod
    def process(self, o: c.Expr) -> Any:
        return self._of_one_atom(o)

    def _of_one_atom(self, o: c.Expr) -> Any:
        atom, *others = self._atoms(o)
        if not (others or any(depends_on(o, time) for time in self._moving[1:])):
            return self._function(lambda x: ufl.replace(o, {atom: x}), atom)
        cause = "has both u and t inside a conditional or a special function"
        cause = "is not built from functions of one argument" if others else cause
        raise ValueError(
            f"Furihata's derivative has no rule for {str(o)[:300]}, which {cause}. Use AVF()."
        )

    @process.register(c.Coefficient)
    @process.register(c.Indexed)
    def _(self, o: c.Expr) -> Any:
        return self._atom(o)

    @process.register(c.Sum)
    @process.register(c.Restricted)
    @process.register(c.CellAvg)
    @process.register(c.FacetAvg)
    def _(self, o: c.Expr) -> Any:
        def rebuilt(*operands: c.Expr) -> c.Expr:
            vanishes = all(isinstance(x, c.Zero) for x in operands)
            return operands[0] if vanishes else o._ufl_expr_reconstruct_(*operands)

        return self._linear(rebuilt, *o.ufl_operands)

    @process.register(c.Product)
    def _(self, o: c.Expr) -> Any:
        return self._product(o)

    @process.register(c.Division)
    def _(self, o: c.Expr) -> Any:
        return self._quotient(*o.ufl_operands)

    @process.register(c.Power)
    def _(self, o: c.Expr) -> Any:
        base, exponent = o.ufl_operands
        if not self._is_fixed(exponent):
            return self(ufl.exp(exponent * ufl.ln(base)))
        n = whole_number(exponent)
        if n is None or n > MAX_DEGREE:
            return self._function(lambda x: x**exponent, base)
        return self._whole_power(base, n)

    @process.register(c.MathFunction)
    @process.register(c.Abs)
    def _(self, o: c.Expr) -> Any:
        return self._function(absolute if isinstance(o, c.Abs) else type(o), o.ufl_operands[0])

    @process.register(c.MaxValue)
    @process.register(c.MinValue)
    def _(self, o: c.Expr) -> Any:
        a, b = o.ufl_operands
        sign = 1 if isinstance(o, c.MaxValue) else -1
        return self((a + b + sign * absolute(a - b)) / 2)

    @process.register(c.Conditional)
    def _(self, o: c.Expr) -> Any:
        condition, true, false = o.ufl_operands
        if depends_on(condition, self._u):
            return self._of_one_atom(o)
        if self._is_fixed(condition):
            return self._linear(lambda a, b: ufl.conditional(condition, a, b), true, false)
        switch = ufl.conditional(condition, 1, 0)
        return self(switch * true + (1 - switch) * false)
