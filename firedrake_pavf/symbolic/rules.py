"""How Furihata's derivative takes a density apart, at every order."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

import ufl
from firedrake import Constant
from ufl import classes as c
from ufl.corealg.dag_traverser import DAGTraverser

from ..limits import MAX_DEGREE
from .forms import absolute, depends_on, outermost
from .scalars import AVERAGES, scalarise, whole_number

Function = Callable[[c.Expr], c.Expr]
Result = TypeVar("Result")
_ATOMS = (c.Coefficient, c.Indexed, c.Grad, c.Restricted, *AVERAGES)


def slope_of(f: Function, x: c.Expr) -> c.Expr:
    """f′(x). It is found for a stand-in, since `x` may be a large expression."""
    stand_in = Constant(0)
    variable = ufl.variable(stand_in)
    return ufl.replace(scalarise(ufl.diff(f(variable), variable)), {stand_in: x})


def partial_derivative(density: c.Expr, atom: c.Expr) -> c.Expr:
    """The derivative of a scalarised expression by one of its atoms."""
    return slope_of(lambda x: ufl.replace(density, {atom: x}), atom)


class Rules(DAGTraverser, Generic[Result]):
    """Reduces a scalarised expression to linear maps, products and functions of one argument.

    A subclass says what becomes of those. `moving` holds u, and the time if that moves too.
    """

    def __init__(self, *moving: c.Expr) -> None:
        super().__init__(compress=False)
        self._u = moving[0]
        self._moving = moving

    def __call__(self, o: c.Expr) -> Result:
        return super().__call__(o) if depends_on(o, self._u) else self._given(o)

    @abstractmethod
    def _given(self, o: c.Expr) -> Result: ...
    @abstractmethod
    def _atom(self, o: c.Expr) -> Result: ...
    @abstractmethod
    def _linear(self, function: Callable[..., c.Expr], *operands: c.Expr) -> Result: ...
    @abstractmethod
    def _product(self, o: c.Expr) -> Result: ...
    @abstractmethod
    def _quotient(self, numerator: c.Expr, denominator: c.Expr) -> Result: ...
    @abstractmethod
    def _whole_power(self, base: c.Expr, n: int) -> Result: ...
    @abstractmethod
    def _function(self, f: Function, argument: c.Expr) -> Result: ...

    def _is_fixed(self, o: c.Expr) -> bool:
        return not any(depends_on(o, x) for x in self._moving)

    def _atoms(self, o: c.Expr) -> frozenset[c.Expr]:
        """The components of u and of its derivatives."""
        found = outermost(o, lambda node: isinstance(node, _ATOMS))
        return frozenset(x for x in found if depends_on(x, self._u))

    def process(self, o: c.Expr) -> Result:
        match o, *o.ufl_operands:
            case c.Coefficient() | c.Indexed(), *_:
                return self._atom(o)
            case c.Sum() | c.Restricted() | c.CellAvg() | c.FacetAvg(), *operands:
                return self._linear(partial(_rebuilt, o), *operands)
            case c.Product(), *_:
                return self._product(o)
            case c.Division(), numerator, denominator:
                return self._quotient(numerator, denominator)
            case c.Power(), base, exponent:
                return self._power(base, exponent)
            case c.MathFunction() | c.Abs(), argument:
                return self._function(absolute if isinstance(o, c.Abs) else type(o), argument)
            case c.MaxValue() | c.MinValue(), a, b:
                sign = 1 if isinstance(o, c.MaxValue) else -1
                return self((a + b + sign * absolute(a - b)) / 2)
            case c.Conditional(), condition, yes, no if self._is_fixed(condition):
                return self._linear(partial(ufl.conditional, condition), yes, no)
            case c.Conditional(), condition, yes, no if not depends_on(condition, self._u):
                switch = ufl.conditional(condition, 1, 0)
                return self(switch * yes + (1 - switch) * no)
        return self._of_one_atom(o)

    def _power(self, base: c.Expr, exponent: c.Expr) -> Result:
        if not self._is_fixed(exponent):
            return self(ufl.exp(exponent * ufl.ln(base)))
        n = whole_number(exponent)
        if n is None or n > MAX_DEGREE:
            return self._function(lambda x: x**exponent, base)
        return self._whole_power(base, n)

    def _of_one_atom(self, o: c.Expr) -> Result:
        atom, *others = self._atoms(o)
        if not (others or any(depends_on(o, time) for time in self._moving[1:])):
            return self._function(lambda x: ufl.replace(o, {atom: x}), atom)
        cause = "has both u and t inside a conditional or a special function"
        cause = "is not built from functions of one argument" if others else cause
        raise ValueError(
            f"Furihata's derivative has no rule for {str(o)[:300]}, which {cause}. Use AVF()."
        )


def _rebuilt(linear: c.Expr, *operands: c.Expr) -> c.Expr:
    """A linear operation on other operands. UFL would not see that an average of zero is zero."""
    vanishes = all(isinstance(x, c.Zero) for x in operands)
    return operands[0] if vanishes else linear._ufl_expr_reconstruct_(*operands)
