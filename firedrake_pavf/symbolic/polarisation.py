"""Polarisation: spreading the factors of each term of a Hamiltonian over k time levels."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from numbers import Real

import ufl
from ufl import Form
from ufl.classes import Coefficient, Expr

from ..errors import warn
from ..limits import MAX_LEVELS, MAX_ORDERS, checked_count
from .degree import Degree, polynomial_degree
from .forms import map_integrands, require_density, total
from .polynomial import Expander, Monomial, monomial_degree, to_expression
from .quadrature import pin_quadrature
from .scalars import scalarise, summands

# The ways to give each level a group of factors, and the weight of each.
Placements = Counter[tuple[Monomial, ...]]


class Polarisation:
    """A polarised Hamiltonian. Call it with `levels` fields to get a UFL 0-form."""

    def __init__(self, H: Form, u: Coefficient, levels: int, theta: float, width: int = 2) -> None:
        self.levels = levels
        self._H = H
        self._u = u
        self._theta = theta
        self._width = width  # the highest degree in any one field
        self._degree = Degree(u)
        self._expand = Expander(u, widest_factor=width)
        self._terms: dict[Expr, tuple[Expr, list[tuple[Expr, Placements]]]] = {}

    def __call__(self, *fields: Expr) -> Form:
        if len(fields) != self.levels:
            raise TypeError(
                f"This polarisation takes {self.levels} fields, but got {len(fields)}. "
                "Pass levels= to polarise() for another number."
            )
        return total([self.low_terms(self._H, fields), self.high_terms(fields)])

    def low_terms(self, form: Form, fields: Sequence[Expr]) -> Form:
        """The polarised terms of degree up to 2 in `form`. They involve no choice of pairs."""
        return map_integrands(lambda g: self._weigh(self._sorted(g)[0], fields), form)

    def high_terms(self, fields: Sequence[Expr]) -> Form:
        """The polarised terms of H of degree 3 and more."""

        def polarised(integrand: Expr) -> Expr:
            terms = self._sorted(integrand)[1]
            return _balanced_sum([value * self._spread(places, fields) for value, places in terms])

        return map_integrands(polarised, self._H)

    def _sorted(self, integrand: Expr) -> tuple[Expr, list[tuple[Expr, Placements]]]:
        """The sum of the low terms, and the coefficient and placements of each high one."""
        if integrand not in self._terms:
            low = []
            high = []
            for term in summands(scalarise(integrand), self._u):
                if self._degree(term) <= 2:
                    low.append(term)
                    continue
                for monomial, coefficient in self._expand(term).items():
                    if monomial_degree(monomial) <= 2:
                        low.append(to_expression({monomial: coefficient}))
                    else:
                        high.append((coefficient, self._placements(monomial)))
            self._terms[integrand] = _balanced_sum(low), high
        return self._terms[integrand]

    def _at(self, expression: Expr, field: Expr) -> Expr:
        return ufl.replace(expression, {self._u: field})

    def _weigh(self, quadratic: Expr, fields: Sequence[Expr]) -> Expr:
        """θ times the mean over levels plus 1 − θ times the mean over pairs of levels.

        The pairs are reached through the value at the mean field, which also averages the
        terms of degree 0 and 1 correctly.
        """
        k = self.levels
        weight = (1 - self._theta) * k / (k - 1)
        at_mean = self._at(quadratic, sum(fields[1:], fields[0]) / k)
        at_levels = sum(self._at(quadratic, field) for field in fields) / k
        return weight * at_mean + (1 - weight) * at_levels

    def _placements(self, monomial: Monomial) -> Placements:
        """Give each group of factors a level, in all the ways of the dihedral group.

        Cyclic shifts alone would conserve too, but leave an O(dt) error in the scheme whenever
        the order of the groups has a direction, which is possible from k = 3 on.
        """
        placements: Placements = Counter()
        for factors in _orders(monomial):
            groups: list[Monomial] = (
                _pairs(factors) if self._width == 2 else [(factor,) for factor in factors]
            )
            groups = [tuple(sorted(group)) for group in groups] + [()] * (self.levels - len(groups))
            placements.update(
                tuple(order[shift:] + order[:shift])
                for order in (groups, groups[::-1])
                for shift in range(self.levels)
            )
        return placements

    def _spread(self, placements: Placements, fields: Sequence[Expr]) -> Expr:
        products = [
            count
            * math.prod(
                math.prod(self._at(factor.expression, field) for factor in group)
                for group, field in zip(placement, fields, strict=True)
            )
            for placement, count in placements.items()
        ]
        return _balanced_sum(products) / placements.total()


def _orders(monomial: Monomial) -> list[Monomial]:
    """The factors in order, once for each order of those that nothing in their structure ranks."""
    powers = Counter(monomial)
    ties = [
        list(tied)
        for _, tied in itertools.groupby(
            sorted(powers, key=lambda factor: (factor.rank, powers[factor])),
            key=lambda factor: (factor.rank, powers[factor]),
        )
    ]
    if math.prod(math.factorial(len(tied)) for tied in ties) > MAX_ORDERS:
        warn(
            "A term of H has too many factors that differ only in their Constants or Functions to "
            "average over their orders. The scheme conserves, but a resumed run may pair them "
            "differently. Write those coefficients as numbers, or use AVF()."
        )
        return [monomial]
    return [
        tuple(factor for tied in order for factor in tied for _ in range(powers[factor]))
        for order in itertools.product(*map(itertools.permutations, ties))
    ]


def _pairs(monomial: Monomial) -> list[Monomial]:
    """Group factors to degree 2. Equal ones go together, so |ψ|⁴ becomes |w₁|²|w₂|²."""
    groups: list[Monomial] = []
    unpaired = []
    for factor, count in Counter(monomial).items():
        size = 2 // factor.degree
        groups += [(factor,) * size] * (count // size)
        unpaired += [factor] * (count % size)
    return groups + [tuple(unpaired[i : i + 2]) for i in range(0, len(unpaired), 2)]


def _balanced_sum(terms: Sequence[Expr]) -> Expr:
    # A running sum of a thousand terms would exceed Python's recursion limit inside UFL.
    if len(terms) <= 2:
        return ufl.as_ufl(sum(terms))
    return _balanced_sum(terms[: len(terms) // 2]) + _balanced_sum(terms[len(terms) // 2 :])


def checked_theta(theta: object) -> float:
    """Return θ as a float in [0, 1]."""
    if not isinstance(theta, Real):
        raise TypeError(f"theta must be a number between 0 and 1, but got {theta!r}.")
    if not 0 <= float(theta) <= 1:
        raise ValueError(f"theta must lie between 0 and 1, but got {theta}. The default is 0.5.")
    return float(theta)


def count_levels(degree: int, levels: int | None, width: int = 2) -> int:
    """The levels that a Hamiltonian of this degree needs, or the user's number if it is enough."""
    least = max(2, math.ceil(degree / width))
    if least > MAX_LEVELS:
        raise ValueError(
            f"H has degree {degree} and would need {least} levels, past the limit of "
            f"{MAX_LEVELS}. Use PAVF() or AVF()."
        )
    if levels is not None and checked_count("levels", levels, 2, MAX_LEVELS) < least:
        raise ValueError(
            f"levels={levels} is too few: H has degree {degree}, which needs at least {least} "
            "levels. Raise levels, or leave it out."
        )
    return least if levels is None else int(levels)


def polarise(
    H: Form,
    u: Coefficient,
    *,
    levels: int | None = None,
    theta: float = 0.5,
) -> Polarisation:
    """Polarise a polynomial Hamiltonian.

    The result Hp is consistent, Hp(u, …, u) = H(u), invariant under cyclic shifts and reversal of
    its arguments, and at most quadratic in each. Its integrals carry the quadrature rules of `H`.

    Parameters
    ----------
    H
        A 0-form that is polynomial in `u` and its derivatives.
    u
        The unknown.
    levels
        The number of arguments k. The default, and the least, is max(2, ⌈p/2⌉) for degree p.
    theta
        A quadratic term u² becomes θ(w₁² + w₂²)/2 + (1 − θ)w₁w₂. For k > 2 the two means run
        over all levels and all pairs of levels.

    Returns
    -------
    callable
        Takes k fields and returns a 0-form. Its attribute ``levels`` is k.
    """
    require_density(H, u, "u**4 * dx")
    if not isinstance(u, Coefficient):
        raise TypeError(f"u must be the Function that H is written in, but got {type(u).__name__}.")
    k = count_levels(polynomial_degree(H, u), levels)
    return Polarisation(pin_quadrature(H), u, k, checked_theta(theta))
