"""Polarising the terms of H that contain algebraic fields y.

The y of each level meets only the other levels. Where H is stationary in y at those, the
polarisation does not depend on it, so a step needs only values of y that are known.
"""

import math
from collections.abc import Collection, Sequence

import ufl
from ufl import Form
from ufl.classes import Coefficient, Expr

from .degree import form_degree
from .entries import entries_in, merged, simplified
from .forms import scaled, substitute, total
from .polarisation import Polarisation
from .scalars import map_terms, scalarise


class AlgebraicTerms:
    """H(u, y) − H(u, 0), as the terms in y alone and those that join it to the other fields."""

    def __init__(self, H: Form, u: Coefficient, algebraic: Collection[int], width: int) -> None:
        self._u = u
        self._y = Coefficient(u.ufl_function_space())
        self._width = width
        only_y = merged(algebraic, u, None)
        without_y = merged(algebraic, None, u)

        def at(term: Expr, value: Expr) -> Expr:
            return scalarise(ufl.replace(term, {u: value}))

        def alone(term: Expr) -> Expr | int:
            if entries_in(term, u).isdisjoint(algebraic):
                return 0
            return at(term, only_y) - at(term, ufl.zero(u.ufl_shape))

        def joining(term: Expr) -> Expr | int:
            found = entries_in(term, u)
            if found.isdisjoint(algebraic) or found.issubset(algebraic):
                return 0
            return term - at(term, without_y) - alone(term)

        apart = {u: merged(algebraic, self._y, u)}
        if form_degree(simplified(H, apart), self._y) > 2:
            raise ValueError(
                "H is more than quadratic in the algebraic fields, so a polarised scheme cannot "
                "find them by linear solves. Use AVF() or Furihata()."
            )
        self._alone = map_terms(alone, H, u)
        self._joining = simplified(map_terms(joining, H, u), apart)
        self._degree = form_degree(self._joining, u)
        self.least_levels = 1 + math.ceil(self._degree / width)

    def alone(self, *levels: Expr) -> Form:
        return Polarisation(self._alone, self._u, len(levels), 0).low_terms(self._alone, levels)

    def joining(self, *levels: Expr) -> Form:
        k = len(levels)
        return total(
            scaled(1 / k, substitute(self._spread([*levels[j + 1 :], *levels[:j]]), {self._y: y}))
            for j, y in enumerate(levels)
        )

    def _spread(self, others: Sequence[Expr]) -> Form:
        if self._degree > self._width:
            theta = self._width - 1
            return Polarisation(self._joining, self._u, len(others), theta, self._width)(*others)
        terms = (substitute(self._joining, {self._u: level}) for level in others)
        return scaled(1 / len(others), total(terms))
