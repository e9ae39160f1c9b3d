"""Rewriting an integrand as arithmetic on scalars.

The result has no tensors and no free indices. A field occurs in it only through *atoms*: one
component of the field or of a derivative, perhaps restricted to one side of a facet.
"""

import itertools
from collections.abc import Callable

import ufl
from ufl import Form
from ufl import classes as c
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.dag_traverser import DAGTraverser

from .forms import depends_on, integrands, map_integrands, operands, outermost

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
    """`value` in index notation, with derivatives only of fields. Often it is so already."""

    def is_compound(o: c.Expr) -> bool:
        if isinstance(o, c.Grad):
            return not isinstance(o.ufl_operands[0], c.Grad | c.FormArgument)
        return isinstance(o, (c.CompoundTensorOperator, c.Derivative, c.Conj, c.Real, c.Imag))

    if not outermost(value, is_compound):
        return value
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(value)))


def terms(form: Form, u: c.Coefficient) -> list[c.Expr]:
    """The `summands` of all integrands of a form."""
    return [term for x in integrands(form) for term in summands(scalarise(x), u)]


def map_terms(function: Callable[[c.Expr], c.Expr | int], form: Form, u: c.Coefficient) -> Form:
    """Transform each of the `terms` of a form, in its own integral."""
    return map_integrands(lambda x: sum(map(function, summands(scalarise(x), u))), form)


def summands(density: c.Expr, u: c.Coefficient) -> list[c.Expr]:
    """The terms of a scalarised density, with outer factors free of `u` multiplied in."""
    if isinstance(density, c.Sum):
        return [term for operand in operands(density, c.Sum) for term in summands(operand, u)]
    if isinstance(density, c.Product | c.Division):
        left, right = density.ufl_operands
        if not depends_on(right, u):
            return [type(density)(term, right) for term in summands(left, u)]
        if isinstance(density, c.Product) and not depends_on(left, u):
            return [left * term for term in summands(right, u)]
    return [density]


def split_factors(term: c.Expr, u: c.Expr) -> tuple[c.Expr, c.Expr]:
    """A scalar as a product: of its factors that are free of `u`, and of the others."""
    if not depends_on(term, u):
        return term, ufl.as_ufl(1)
    if isinstance(term, c.Product | c.Division):
        outer, inner = zip(*(split_factors(x, u) for x in term.ufl_operands), strict=True)
        return type(term)(*outer), type(term)(*inner)
    return ufl.as_ufl(1), term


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

    def process(self, o: c.Expr, at: Component, bound: Bindings, side: str | None) -> c.Expr:
        inside = o.ufl_operands
        match o:
            case c.Zero():
                return c.Zero()
            case (
                c.Terminal()
                | c.Grad()
                | c.BaseFormOperator()
                | c.ReferenceGrad()
                | c.ReferenceValue()
            ):
                atom = o[at] if at else o
                return atom(side) if side and not isinstance(atom, c.ConstantValue) else atom
            case c.CellAvg() | c.FacetAvg():
                average = type(o)(self.visit(inside[0], at, bound, None))
                return average(side) if side else average
            case c.Restricted():
                side = o.side()
            case c.Indexed():
                values = dict(bound)
                at = tuple(
                    int(i) if isinstance(i, c.FixedIndex) else values[i.count()] for i in inside[1]
                )
            case c.ComponentTensor():
                bound += tuple(zip((i.count() for i in inside[1]), at, strict=True))
                at = ()
            case c.ListTensor():
                return self.visit(inside[at[0]], at[1:], bound, side)
            case c.IndexSum():
                return sum(
                    self.visit(inside[0], at, (*bound, (o.index().count(), value)), side)
                    for value in range(o.dimension())
                )
            case _ if not isinstance(o, c.Variable):
                return _rebuilt(
                    o, [self.visit(x, at if _is_tensor(x) else (), bound, side) for x in inside]
                )
        # The other nodes only choose a component of their first operand, or its side.
        return self.visit(inside[0], at, bound, side)


def _is_tensor(o: c.Expr) -> bool:
    return not isinstance(o, c.Condition) and o.ufl_shape != ()


def _rebuilt(o: c.Expr, scalars: list[c.Expr]) -> c.Expr:
    """The operation of `o` on other operands."""
    if isinstance(o, c.Power):
        return _power(*scalars)
    if not isinstance(o, c.Product):
        return o._ufl_expr_reconstruct_(*scalars)
    left, right = scalars
    is_square = isinstance(left, c.Abs | c.Sqrt) and left == right
    return _power(left, ufl.as_ufl(2)) if is_square else left * right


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
