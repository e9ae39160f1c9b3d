"""The factors through which time enters an expression."""

from collections.abc import Collection, Iterable
from functools import cache, partial

import ufl
from ufl import classes as c
from ufl.corealg.dag_traverser import DAGTraverser
from ufl.corealg.traversal import unique_pre_traversal

from .degree import Degree
from .forms import depends_on, terminals
from .scalars import entries, split_factors, summands


def signals(expressions: Iterable[c.Expr], time: c.Expr, numbers: Iterable[c.Expr]) -> list[c.Expr]:
    """Scalar functions of `time`, of which the expressions are sums with coefficients free of it.

    Each jump and kink also gives one that jumps there. Polynomials are left out, as they have no
    features to miss. `numbers` are the terminals that are the same everywhere.
    """
    splitter = _Splitter(time, numbers)
    degree = Degree(time)
    found = (part for x in expressions for entry in entries(x) for part in splitter(entry))
    return [x for x in dict.fromkeys(found) if splitter.is_timed(x) and degree(x) == float("inf")]


def is_uniform(x: c.Expr, numbers: Collection[c.Expr]) -> bool:
    """Whether an expression is the same everywhere, given the terminals that are."""
    return all(t in numbers or isinstance(t, c.ConstantValue | c.MultiIndex) for t in terminals(x))


def split_uniform(term: c.Expr, numbers: Collection[c.Expr]) -> tuple[c.Expr, c.Expr]:
    """A scalar as a product: of its factors that are the same everywhere, and of the others."""
    one = ufl.as_ufl(1)
    if is_uniform(term, numbers):
        return (one, term) if isinstance(term, c.ScalarValue) else (term, one)
    if isinstance(term, c.Product | c.Division):
        uniform, others = zip(*(split_uniform(x, numbers) for x in term.ufl_operands), strict=True)
        return type(term)(*uniform), type(term)(*others)
    return one, term


def timed_terms(x: c.Expr, time: c.Expr) -> list[c.Expr]:
    """The terms of a scalar expression, without their outer factors that are free of `time`."""
    return [split_factors(term, time)[1] for term in summands(x, time)]


def comparisons(x: c.Expr) -> list[c.Expr]:
    """The inequalities inside an expression."""
    return [node for node in unique_pre_traversal(x) if _is_comparison(node)]


class _Splitter(DAGTraverser):
    """Map a scalarised expression to the parts of which it is a sum, with fixed coefficients."""

    def __init__(self, time: c.Expr, numbers: Iterable[c.Expr]) -> None:
        super().__init__(compress=False)
        self._is_uniform = partial(is_uniform, numbers={*numbers, time})
        self.is_timed = cache(partial(depends_on, terminal=time))

    def process(self, x: c.Expr) -> list[c.Expr]:
        if not self.is_timed(x):
            # An amplitude is kept, because it may be zero.
            return [x if self._is_uniform(x) else c.IntValue(1)]
        if isinstance(x, c.Sum):
            found = [part for term in x.ufl_operands for part in self(term)]
        elif isinstance(x, c.Product):
            left, right = map(self, x.ufl_operands)
            found = [a * b for a in left for b in right]
        elif isinstance(x, c.Division):
            above, below = x.ufl_operands
            divisor = below if self.is_timed(below) or self._is_uniform(below) else 1
            found = [part / divisor for part in self(above)]
        elif isinstance(x, c.Conditional):
            found = self._branches(*x.ufl_operands)
        else:
            switches = (_switch(node) for node in unique_pre_traversal(x) if self.is_timed(node))
            found = [x, *(_step(s) for s in switches if s is not None and self._is_uniform(s))]
        return [x for x in dict.fromkeys(map(ufl.as_ufl, found)) if not isinstance(x, c.Zero)]

    def _branches(self, condition: c.Expr, first: c.Expr, second: c.Expr) -> list[c.Expr]:
        steps = [_step(x) for x in comparisons(condition) if self.is_timed(x)]
        if not self._is_uniform(condition):
            return [*steps, *self(first), *self(second)]
        taken = [ufl.conditional(condition, part, 0) for part in self(first)]
        return [*steps, *taken, *(ufl.conditional(condition, 0, x) for x in self(second))]


def _is_comparison(x: c.Expr) -> bool:
    return isinstance(x, c.LT | c.LE | c.GT | c.GE)


def _switch(x: c.Expr) -> c.Expr | None:
    """The condition at whose change `x` is not smooth."""
    if isinstance(x, c.Abs):
        return ufl.gt(x.ufl_operands[0], 0)
    if isinstance(x, c.MinValue | c.MaxValue):
        return ufl.gt(*x.ufl_operands)
    return x if _is_comparison(x) else None


def _step(condition: c.Expr) -> c.Expr:
    return ufl.conditional(condition, 1, 0)
