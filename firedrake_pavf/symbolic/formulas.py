"""Scalarised expressions as NumPy functions."""

import operator
from collections.abc import Callable, Mapping

import numpy as np
from scipy import special
from ufl import classes as c

from .scalars import whole_number

Values = np.ndarray | np.float64
Formula = Callable[..., Values]  # of one argument, from which the leaves read their values
OPERATIONS: Mapping[type, Callable[..., np.ndarray]] = {
    **{c.Sum: operator.add, c.Product: operator.mul, c.Division: operator.truediv},
    **{c.Power: np.power, c.Abs: np.abs, c.MinValue: np.minimum, c.MaxValue: np.maximum},
    **{c.Sqrt: np.sqrt, c.Exp: np.exp, c.Ln: np.log, c.Erf: special.erf, c.Atan2: np.arctan2},
    **{c.Cos: np.cos, c.Sin: np.sin, c.Tan: np.tan, c.Acos: np.arccos, c.Asin: np.arcsin},
    **{c.Atan: np.arctan, c.Cosh: np.cosh, c.Sinh: np.sinh, c.Tanh: np.tanh},
    **{c.LT: np.less, c.LE: np.less_equal, c.GT: np.greater, c.GE: np.greater_equal},
    **{c.EQ: np.equal, c.NE: np.not_equal, c.NotCondition: np.logical_not},
    **{c.AndCondition: np.logical_and, c.OrCondition: np.logical_or, c.Conditional: np.where},
}


def formula(node: c.Expr, leaf: Callable[[c.Expr], Formula | None]) -> Formula:
    """A NumPy function for `node`, in which `leaf` may give the function for any part.

    An unknown operation raises NotImplementedError.
    """
    if isinstance(node, c.ScalarValue | c.Zero):
        number = np.float64(float(node))
        return lambda values: number
    if not isinstance(node, c.Condition) and (known := leaf(node)):
        return known
    if type(node) not in OPERATIONS:
        raise NotImplementedError(type(node).__name__)
    operands = [formula(x, leaf) for x in node.ufl_operands]
    if isinstance(node, c.Power) and (power := whole_number(node.ufl_operands[1])):
        # NumPy's power takes fifty times as long as a product.
        return lambda values: _power(operands[0](values), power)
    operation = OPERATIONS[type(node)]
    return lambda values: operation(*(operand(values) for operand in operands))


def _power(base: Values, exponent: int) -> Values:
    if exponent == 1:
        return base
    result = _power(base * base, exponent // 2)
    return result * base if exponent % 2 else result
