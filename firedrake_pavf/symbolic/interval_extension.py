"""Bounds on scalarised expressions, from bounds on their leaves, by interval arithmetic.

Bounds are pairs of arrays. Where the leaves' bounds coincide, so do the result's, in its value. A
condition is true or false.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import product, starmap

import numpy as np
from scipy import special
from ufl import classes as c

from .formulas import OPERATIONS
from .scalars import AVERAGES

Bounds = tuple[np.ndarray, np.ndarray]


def _hull(*values: np.ndarray) -> Bounds:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _at_corners(function: Callable[..., np.ndarray], *operands: Bounds) -> Bounds:
    """The exact bounds of a function that is monotone in each of its arguments."""
    return _hull(*starmap(function, product(*operands)))


def _absolute(x: Bounds) -> Bounds:
    return np.maximum(np.maximum(x[0], -x[1]), 0), np.maximum(x[1], -x[0])


def _unbounded_at_zero(result: Bounds, x: Bounds, where: np.ndarray | bool = True) -> Bounds:
    pole = (x[0] < 0) & (x[1] > 0) & where
    return np.where(pole, -np.inf, result[0]), np.where(pole, np.inf, result[1])


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    if np.all(exponent[0] % 2 == 0) and np.all(exponent[0] == exponent[1]):
        return _at_corners(np.power, _absolute(base), exponent)
    return _unbounded_at_zero(_at_corners(np.power, base, exponent), base, exponent[0] < 0)


def _wave(function: np.ufunc, crest: float, x: Bounds) -> Bounds:
    low, high = _at_corners(function, x)
    first, last = ((end - crest) / (2 * np.pi) for end in x)
    has_trough, has_crest = (np.floor(last + s) > np.floor(first + s) for s in (0.5, 0))
    return np.where(has_trough, -1, low), np.where(has_crest, 1, high)


def _chosen(condition: Bounds, first: Bounds, second: Bounds) -> Bounds:
    always, ever = condition
    low, high = _hull(*first, *second)
    return (
        np.where(always, first[0], np.where(ever, low, second[0])),
        np.where(always, first[1], np.where(ever, high, second[1])),
    )


def _tangent(x: Bounds) -> Bounds:
    low, high = _at_corners(np.tan, x)
    has_pole = np.floor(x[1] / np.pi + 0.5) > np.floor(x[0] / np.pi + 0.5)
    return np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)


def _angle(y: Bounds, x: Bounds) -> Bounds:
    low, high = _at_corners(np.arctan2, y, x)
    meets_the_cut = (x[0] < 0) & (y[0] < 0) & (y[1] >= 0)
    return np.where(meets_the_cut, -np.pi, low), np.where(meets_the_cut, np.pi, high)


def _oscillating(function: Callable[..., np.ndarray], order: Bounds, x: Bounds) -> Bounds:
    """Bounds on Bessel's J and Y, whose slope is below 1 wherever they are not monotone."""
    low, high = _at_corners(function, order, x)
    reach = (x[1] - x[0]) / 2
    return np.fmin(low, np.maximum(low - reach, -1)), np.fmax(high, np.minimum(high + reach, 1))


def _modified_bessel(order: Bounds, x: Bounds) -> Bounds:
    nearest_to_zero = np.clip(0, *x)
    return _hull(*(special.iv(order[0], point) for point in (*x, nearest_to_zero)))


_RULES: dict[type, Callable[..., Bounds]] = {
    # An operation is monotone in each argument, unless it has another rule below.
    **{kind: partial(_at_corners, function) for kind, function in OPERATIONS.items()},
    c.Sqrt: partial(_at_corners, lambda x: np.sqrt(np.maximum(x, 0))),
    c.Ln: partial(_at_corners, lambda x: np.log(np.maximum(x, 0))),
    c.BesselK: partial(_at_corners, special.kv),
    c.Sum: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    c.Division: lambda a, b: _unbounded_at_zero(_at_corners(np.divide, a, b), b),
    c.Power: _power,
    c.Abs: _absolute,
    c.Cosh: lambda x: _at_corners(np.cosh, _absolute(x)),
    c.Sin: partial(_wave, np.sin, np.pi / 2),
    c.Cos: partial(_wave, np.cos, 0),
    c.Tan: _tangent,
    c.Atan2: _angle,
    c.BesselJ: partial(_oscillating, special.jv),
    c.BesselY: partial(_oscillating, special.yv),
    c.BesselI: _modified_bessel,
    c.Conditional: _chosen,
    **dict.fromkeys((c.PositiveRestricted, c.NegativeRestricted, *AVERAGES), lambda x: x),
}


class IntervalExtension:
    """Evaluates several expressions, and what they share only once."""

    def __init__(self, expressions: Sequence[c.Expr]) -> None:
        self._places: dict[c.Expr, int] = {}
        self._program: list[tuple[c.Expr, Callable[..., Bounds] | None, list[int]]] = []
        self._results = list(map(self._place, expressions))
        self.leaves = [node for node, rule, _ in self._program if rule is None]

    def _place(self, node: c.Expr) -> int:
        if node not in self._places:
            rule = _RULES.get(type(node))
            operands = list(map(self._place, node.ufl_operands)) if rule else []
            if isinstance(node, c.Product) and operands[0] == operands[1]:
                rule = _square
            self._places[node] = len(self._program)
            self._program.append((node, rule, operands))
        return self._places[node]

    def __call__(self, leaves: Mapping[c.Expr, Bounds]) -> list[Bounds]:
        found: list[Bounds] = []
        with np.errstate(all="ignore"):
            for node, rule, operands in self._program:
                found.append(rule(*(found[i] for i in operands)) if rule else leaves[node])
        return [found[i] for i in self._results]


def _square(x: Bounds, same: Bounds) -> Bounds:
    return _at_corners(np.square, _absolute(x))
