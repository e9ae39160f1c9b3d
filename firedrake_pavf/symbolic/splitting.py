"""Separating the part of a Hamiltonian whose Hessian never changes."""

from contextlib import suppress

from ufl import Form
from ufl.classes import Coefficient, Expr

from ..limits import MAX_DEGREE
from .degree import Degree
from .forms import absolute, depends_on, map_integrands, substitute
from .polynomial import Expander, homogeneous_part, to_expression
from .scalars import scalarise, summands

_LONGEST_EXPANSION = 50


def split_quadratic(H: Form, u: Coefficient, time: Expr) -> tuple[Form, Form]:
    """Write `H`, up to a constant, as a quadratic form free of `time` plus the rest."""
    degree, expand = Degree(u), Expander(u)

    def parts(integrand: Expr) -> tuple[Expr, Expr]:
        quadratic, rest = [], []
        for term in summands(scalarise(integrand), u):
            if degree(term) > 2 or depends_on(term, time):
                rest.append(term)
            else:
                quadratic.append(to_expression(homogeneous_part(expand(term), 2)))
                rest.append(to_expression(homogeneous_part(expand(term), 1)))
        return sum(quadratic), sum(rest)

    return map_integrands(lambda g: parts(g)[0], H), map_integrands(lambda g: parts(g)[1], H)


def magnitude(H: Form, u: Coefficient, at: Expr) -> Form:
    """The integral of the absolute values of the terms of H(at): the scale of its round-off."""
    degree, expand = Degree(u), Expander(u)

    def size(term: Expr) -> Expr:
        # A term too long to expand has to be measured whole.
        with suppress(ValueError):
            if degree(term) <= MAX_DEGREE and len(terms := expand(term)) <= _LONGEST_EXPANSION:
                return sum(absolute(to_expression({m: value})) for m, value in terms.items())
        return absolute(term)

    sizes = map_integrands(lambda g: sum(map(size, summands(scalarise(g), u))), H)
    return substitute(sizes, {u: at})
