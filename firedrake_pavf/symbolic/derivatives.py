"""Discrete variational derivatives of the averaged-vector-field kind, as UFL 1-forms."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from ufl import Form
from ufl.classes import Argument, Coefficient, Expr

from ..limits import MAX_POINTS, checked_count
from .collocation import gauss
from .degree import form_degree
from .forms import differentiate, require_density, scaled, substitute, total
from .quadrature import pin_quadrature


def gauss_rule(points: int) -> list[list[float]]:
    """Pairs of a node and its weight in Gauss's rule on [0, 1], as floats that UFL takes."""
    return np.column_stack(gauss(points)).tolist()


def exact_points(H: Form, u: Coefficient, stages: int = 1) -> int | None:
    """The Gauss points that average the derivative of `H` exactly; None if no number does."""
    degree = form_degree(H, u)
    return None if math.isinf(degree) else max(stages, math.ceil(degree * stages / 2))


def average_along(form: Form, u: Coefficient, start: Expr, step: Expr, points: int) -> Form:
    """∫₀¹ form(start + ξ step) dξ by Gauss's rule."""
    return total(
        scaled(weight, substitute(form, {u: start + node * step}))
        for node, weight in gauss_rule(points)
    )


def avf_derivative(
    H: Form, u: Coefficient, old: Expr, new: Expr, test: Argument, *, points: int | None = None
) -> Form:
    """The AVF discrete variational derivative, ∫₀¹ dH(old + ξ(new − old); test) dξ.

    Its value at test = new − old is H(new) − H(old).

    Parameters
    ----------
    H, u
        The Hamiltonian and the Function that it is written in.
    old, new
        The two states.
    test
        A test function on the space of `u`.
    points
        The number of Gauss points in ξ. The default is exact for a polynomial `H`; any other
        `H` needs a number.
    """
    require_density(H, u, "u**4 * dx")
    if points is None:
        points = exact_points(H, u)
    if points is None:
        raise ValueError(
            "H is not polynomial, so no Gauss rule in ξ is exact. Pass points=, or use "
            "furihata_derivative."
        )
    points = checked_count("points", points, 1, MAX_POINTS)
    return average_along(differentiate(pin_quadrature(H), u, test), u, old, new - old, points)


def pavf_derivative(
    polarisation: Callable[..., Form],
    fields: Sequence[Expr],
    test: Argument,
    *,
    points: int | None = None,
) -> Form:
    """The polarised AVF derivative, ∫₀¹ d₁Hp(w₁ + ξ(wₖ₊₁ − w₁), w₂, …, wₖ; test) dξ.

    Its value at test = wₖ₊₁ − w₁ is Hp(w₂, …, wₖ₊₁) − Hp(w₁, …, wₖ). When all the fields are
    equal, k times it is the derivative of H.

    Parameters
    ----------
    polarisation
        A callable of k fields that returns a 0-form, such as the result of `polarise`.
    fields
        The k + 1 states, oldest first.
    test
        A test function on their space.
    points
        As for `avf_derivative`.
    """
    first = Coefficient(test.ufl_function_space())
    polarised = polarisation(first, *fields[1:-1])
    return avf_derivative(polarised, first, fields[0], fields[-1], test, points=points)
