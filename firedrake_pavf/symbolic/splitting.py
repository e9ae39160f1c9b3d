"""Separating the part of a Hamiltonian whose Hessian never changes."""

from contextlib import suppress
from functools import cache

from ufl import Form
from ufl.classes import Coefficient, Expr

from ..limits import MAX_DEGREE
from .degree import Degree
from .densities import atoms
from .forms import absolute, depends_on, map_integrands, substitute
from .polynomial import Expander, homogeneous_part, to_expression
from .scalars import map_terms, scalarise, summands, terms

_LONGEST_EXPANSION = 50  # terms, beyond which the kernel of a mere size compiles slowly


def split_quadratic(H: Form, u: Coefficient, time: Expr) -> tuple[Form, Form]:
    """Write `H`, up to a constant, as a quadratic form free of `time` plus the rest."""
    degree = Degree(u)
    expand = Expander(u)

    @cache
    def parts(integrand: Expr) -> tuple[Expr, Expr]:
        quadratic = []
        rest = []
        found = summands(scalarise(integrand), u)
        # A kernel that evaluates ∇u anyway may as well take all such terms. It gives no force for
        # a rigid motion, as the round-off in a stiffness matrix would.
        quasilinear = any(degree(term) > 2 and _has_gradient(term, u) for term in found)
        for term in found:
            varies = degree(term) > 2 or depends_on(term, time)
            if varies or (quasilinear and _has_gradient(term, u)):
                rest.append(term)
            else:
                quadratic.append(to_expression(homogeneous_part(expand(term), 2)))
                rest.append(to_expression(homogeneous_part(expand(term), 1)))
        return sum(quadratic), sum(rest)

    return map_integrands(lambda g: parts(g)[0], H), map_integrands(lambda g: parts(g)[1], H)


def is_semilinear(H: Form, u: Coefficient) -> bool:
    """Whether H has terms of degree above 2, and none of them has a derivative of u."""
    high = [term for term in terms(H, u) if Degree(u)(term) > 2]
    return bool(high) and not any(_has_gradient(term, u) for term in high)


def _has_gradient(term: Expr, u: Coefficient) -> bool:
    return any(atom.order for atom in atoms(term, u))


def magnitude(H: Form, u: Coefficient, at: Expr) -> Form:
    """The integral of the absolute values of the terms of H(at): the scale of its round-off."""
    degree = Degree(u)
    expand = Expander(u)

    def size(term: Expr) -> Expr:
        # A term too long to expand has to be measured whole.
        with suppress(ValueError):
            if degree(term) <= MAX_DEGREE and len(parts := expand(term)) <= _LONGEST_EXPANSION:
                return sum(absolute(to_expression({m: value})) for m, value in parts.items())
        return absolute(term)

    return substitute(map_terms(size, H, u), {u: at})


def written_size(H: Form, u: Coefficient, at: Expr) -> Form:
    """The integral of the absolute values of the terms of H(at), with no power multiplied out."""
    return substitute(map_terms(absolute, H, u), {u: at})
