"""Rewriting an integrand as arithmetic on scalars.

The result has no tensors and no free indices. A field occurs in it only through *atoms*: one
component of the field or of a derivative, perhaps restricted to one side of a facet.
"""

import itertools
import math
from collections.abc import Iterator
from functools import singledispatchmethod

import ufl
from ufl import classes as c
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.dag_traverser import DAGTraverser

from .forms import depends_on

Component = tuple[int, ...]
Bindings = tuple[tuple[int, int], ...]
AVERAGES = (c.CellAvg, c.FacetAvg)


def scalarise(integrand: c.Expr) -> c.Expr:
    """Write out all tensor algebra, index sums and derivatives in `integrand`."""
    return _Scalariser(compress=False).visit(_lowered(integrand), (), (), None)


def entries(tensor: c.Expr) -> list[c.Expr]:
    """Each component of `tensor`, for each value of its free indices, scalarised."""
    lowered = _lowered(tensor)
    scalariser = _Scalariser(compress=False)
    return [
        scalariser.visit(
            lowered, at, tuple(zip(tensor.ufl_free_indices, values, strict=True)), None
        )
        for at in itertools.product(*map(range, tensor.ufl_shape))
        for values in itertools.product(*map(range, tensor.ufl_index_dimensions))
    ]


def _lowered(value: c.Expr) -> c.Expr:
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(value)))


def summands(density: c.Expr, u: c.Coefficient) -> list[c.Expr]:
    """The terms of a scalarised density, with outer factors free of `u` multiplied in."""
    if isinstance(density, c.Sum):
        return [term for operand in density.ufl_operands for term in summands(operand, u)]
    if isinstance(density, c.Product | c.Division):
        left, right = density.ufl_operands
        if not depends_on(right, u):
            return [type(density)(term, right) for term in summands(left, u)]
        if isinstance(density, c.Product) and not depends_on(left, u):
            return [left * term for term in summands(right, u)]
    return [density]


def split_factors(term: c.Expr, u: c.Expr) -> tuple[c.Expr, c.Expr]:
    """A scalar as a product: of its factors that are free of `u`, and of the others."""
    factors = list(_factors(term, u))
    outer, inner = ([x for x in factors if depends_on(x, u) == has_u] for has_u in (False, True))
    return ufl.as_ufl(math.prod(outer)), ufl.as_ufl(math.prod(inner))


def _factors(term: c.Expr, u: c.Expr) -> Iterator[c.Expr]:
    if isinstance(term, c.Product):
        for operand in term.ufl_operands:
            yield from _factors(operand, u)
    elif isinstance(term, c.Division) and not depends_on(term.ufl_operands[1], u):
        yield from _factors(term.ufl_operands[0], u)
        yield ufl.as_ufl(1.0) / term.ufl_operands[1]
    else:
        yield term


def whole_number(exponent: c.Expr) -> int | None:
    """The value of a literal exponent such as 3 or 2.0; None for anything else."""
    if isinstance(exponent, c.RealValue) and float(exponent).is_integer() and float(exponent) > 0:
        return int(float(exponent))
    return None


class _Scalariser(DAGTraverser):
    """Evaluate one component of a node, for given values of its free indices."""

    def visit(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        # Dropping indices that `o` does not use lets equal subexpressions share one visit.
        free = () if isinstance(o, c.Condition) else o.ufl_free_indices
        used = tuple(binding for binding in bound if binding[0] in free)
        return self(o, at=at, bound=used, side=side)

    @singledispatchmethod
    def process(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        return o._ufl_expr_reconstruct_(*self._operands(o, at, bound, side))

    def _operands(
        self, o: c.Expr, at: Component, bound: Bindings, side: str | None
    ) -> list[c.Expr]:
        return [
            self.visit(x, at if not isinstance(x, c.Condition) and x.ufl_shape else (), bound, side)
            for x in o.ufl_operands
        ]

    @process.register(c.Terminal)
    @process.register(c.Grad)
    @process.register(c.ReferenceGrad)
    @process.register(c.ReferenceValue)
    @process.register(c.BaseFormOperator)
    def _atom(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        if isinstance(o, c.Zero):
            return c.Zero()
        atom = o[at] if at else o
        return atom(side) if side and not isinstance(atom, c.ConstantValue) else atom

    @process.register(c.CellAvg)
    @process.register(c.FacetAvg)
    def _average(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        average = type(o)(self.visit(o.ufl_operands[0], at, bound, None))
        return average(side) if side else average

    @process.register(c.Restricted)
    def _restricted(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        return self.visit(o.ufl_operands[0], at, bound, o.side())

    @process.register(c.Variable)
    def _variable(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        return self.visit(o.ufl_operands[0], at, bound, side)

    @process.register(c.Indexed)
    def _indexed(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        tensor, indices = o.ufl_operands
        values = dict(bound)
        at = tuple(int(i) if isinstance(i, c.FixedIndex) else values[i.count()] for i in indices)
        return self.visit(tensor, at, bound, side)

    @process.register(c.IndexSum)
    def _index_sum(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        summand, (index,) = o.ufl_operands
        return sum(
            self.visit(summand, at, (*bound, (index.count(), value)), side)
            for value in range(o.dimension())
        )

    @process.register(c.ComponentTensor)
    def _tensor(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        entry, indices = o.ufl_operands
        values = zip((index.count() for index in indices), at, strict=True)
        return self.visit(entry, (), (*bound, *values), side)

    @process.register(c.ListTensor)
    def _list(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        return self.visit(o.ufl_operands[at[0]], at[1:], bound, side)

    @process.register(c.Product)
    def _product(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        left, right = self._operands(o, at, bound, side)
        if isinstance(left, c.Abs | c.Sqrt) and left == right:
            return _power(left, ufl.as_ufl(2))
        return left * right

    @process.register(c.Power)
    def _raised(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        return _power(*self._operands(o, at, bound, side))


def _power(base: c.Expr, exponent: c.Expr) -> c.Expr:
    """`base**exponent`, without the abs or sqrt that an even power cancels."""
    n = whole_number(exponent)
    if n is None:
        return base**exponent
    if n % 2 == 0 and isinstance(base, c.Abs):
        return _power(base.ufl_operands[0], exponent)
    if n % 2 == 0 and isinstance(base, c.Sqrt):
        return _power(base.ufl_operands[0], ufl.as_ufl(n // 2))
    return base**n
