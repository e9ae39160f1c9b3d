"""Furihata's derivative at any order: the chain rule, with every subexpression a polynomial.

Over a step with s Gauss points, a subexpression has a value at the start and a rate at each point,
and so is a polynomial of degree s in time. The rules for the rates make each end at its true value.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from ufl import Form
from ufl import classes as c

from .. import roundoff
from .collocation import basis, gauss, moments
from .forms import absolute, depends_on, later, map_integrands
from .rules import Function, Rules, slope_of
from .scalars import scalarise


def chain_rule_derivative(
    H: Form,
    u: c.Coefficient,
    start: c.Expr,
    rates: Sequence[c.Expr],
    choice: Sequence[c.Expr],
    test: c.Argument,
    time: tuple[c.Expr, c.Expr],
) -> Form:
    """The rate of `H` at one Gauss point, with `test` in place of the rate of `u` there.

    Rates are per step. `choice` is 1 for that point and 0 for the others, so that one kernel serves
    them all. `time` is the clock, which holds the time of the start, and dt.
    """
    paths = _Paths(u, start, rates, choice, test, time)
    return map_integrands(lambda integrand: paths(scalarise(integrand)).variation, H)


def _combination(weights: Sequence[float] | np.ndarray, terms: Sequence[c.Expr]) -> c.Expr:
    # The weights are of size 1. One that is only round-off would cost a term.
    pairs = zip(map(float, weights), terms, strict=True)
    return ufl.as_ufl(sum(w * term for w, term in pairs if abs(w) > roundoff.ARITHMETIC))


class _Path:
    """A polynomial in time, and its variation at the chosen point."""

    def __init__(
        self,
        start: c.Expr,
        rates: Sequence[c.Expr],
        variation: c.Expr,
        values: Sequence[c.Expr] | None = None,
    ) -> None:
        self.start = start
        self.rates = rates
        self.variation = variation
        if values is not None:
            self.values = list(values)

    @cached_property
    def values(self) -> list[c.Expr]:
        """The values at the Gauss points."""
        return self.at(gauss(len(self.rates))[0])

    def at(self, times: Sequence[float] | np.ndarray) -> list[c.Expr]:
        s = len(self.rates)
        rows = basis(s, times, -1) @ moments(s, s)
        return [self.start + _combination(row, self.rates) for row in rows]


class _Paths(Rules[_Path]):
    """Map a scalarised expression to its `_Path`."""

    def __init__(
        self,
        u: c.Coefficient,
        start: c.Expr,
        rates: Sequence[c.Expr],
        choice: Sequence[c.Expr],
        test: c.Argument,
        time: tuple[c.Expr, c.Expr],
    ) -> None:
        super().__init__(u, time[0])
        self._start = start
        self._rates = rates
        self._test = test
        self._choice = choice
        (self._clock, self._dt) = time
        self._stages = len(rates)

    def _given(self, o: c.Expr) -> _Path:
        """A coefficient in t follows its values at the points, so it may jump between steps."""
        s = self._stages
        zero = c.Zero()
        if self._is_fixed(o):
            return _Path(o, [zero] * s, zero, [o] * s)
        nodes = gauss(s)[0]
        values = [ufl.replace(o, later(o, self._clock, self._dt, float(x))) for x in nodes]
        (start,), rates = (
            [_combination(row, values) for row in rows @ moments(s, s)]
            for rows in (basis(s, 0), basis(s, nodes, 1))
        )
        return _Path(start, rates, zero, values)

    def _chosen(self, values: Sequence[c.Expr]) -> c.Expr:
        if all(value is values[0] for value in values):
            return values[0]
        return sum(weight * value for weight, value in zip(self._choice, values, strict=True))

    def _times(self, a: _Path, b: _Path) -> _Path:
        rates = [
            x * dy + dx * y
            for x, dx, y, dy in zip(a.values, a.rates, b.values, b.rates, strict=True)
        ]
        variation = self._chosen(a.values) * b.variation + a.variation * self._chosen(b.values)
        return _Path(a.start * b.start, rates, variation)

    def _composed(self, f: Function, a: _Path, slopes: Sequence[c.Expr]) -> _Path:
        rates = [slope * rate for slope, rate in zip(slopes, a.rates, strict=True)]
        return _Path(f(a.start), rates, self._chosen(slopes) * a.variation)

    def _mean_slopes(self, slope: Function, a: _Path, points: int) -> list[c.Expr]:
        """For each Gauss point, the mean of f′(a) that its Lagrange polynomial weighs."""
        s = self._stages
        samples = [slope(value) for value in (a.values if points == s else a.at(gauss(points)[0]))]
        return [_combination(row, samples) for row in basis(s, gauss(s)[0]) @ moments(s, points)]

    def _function(self, f: Function, argument: c.Expr) -> _Path:
        """No rule is exact for the means, so they are shifted until f(a) ends at its true value.

        As in `divided_difference`, a miss that is only round-off is left alone.
        """
        a = self(argument)
        slopes = self._mean_slopes(lambda x: slope_of(f, x), a, self._stages + 2)
        weights = gauss(self._stages)[1]
        (end,) = a.at([1])
        first = f(a.start)
        last = f(end)
        gained = _combination(weights, [x * y for x, y in zip(slopes, a.rates, strict=True)])
        miss = last - first - gained
        speed = _combination(weights, [x * x for x in a.rates])
        steepest = sum(map(absolute, slopes)) / self._stages
        sizes = absolute(first) + absolute(last) + steepest * absolute(end)
        close = ufl.le(absolute(miss), 2 * roundoff.EPSILON * sizes)
        shift = ufl.conditional(close, 0, miss / ufl.conditional(close, 1, speed))
        return self._composed(f, a, [x + shift * y for x, y in zip(slopes, a.rates, strict=True)])

    def _atom(self, o: c.Expr) -> _Path:
        start, variation, *rates = (
            ufl.replace(o, {self._u: x}) for x in (self._start, self._test, *self._rates)
        )
        return _Path(start, rates, variation)

    def _linear(self, function: Callable[..., c.Expr], *operands: c.Expr) -> _Path:
        paths = list(map(self, operands))
        return _Path(
            function(*(path.start for path in paths)),
            list(map(function, *(path.rates for path in paths))),
            function(*(path.variation for path in paths)),
            list(map(function, *(path.values for path in paths))),
        )

    def _product(self, o: c.Expr) -> _Path:
        left, right = o.ufl_operands
        for factor, other in ((left, right), (right, left)):
            if self._is_fixed(factor):
                return self._linear(factor.__mul__, other)
        return self._times(self(left), self(right))

    def _quotient(self, numerator: c.Expr, denominator: c.Expr) -> _Path:
        if not depends_on(denominator, self._u):
            return self(numerator * (1 / denominator))
        return self._times(self(numerator), self._function(lambda x: 1 / x, denominator))

    def _whole_power(self, base: c.Expr, n: int) -> _Path:
        points = max(math.ceil(n * self._stages / 2), self._stages)
        path = self(base)
        slopes = self._mean_slopes(lambda x: n * x ** (n - 1), path, points)
        return self._composed(lambda x: x**n, path, slopes)
