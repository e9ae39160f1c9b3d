"""Checking a polarisation that the user wrote."""

import inspect
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from firedrake import Function
from ufl import Form
from ufl.classes import Expr

from .. import roundoff
from ..backend.assembly import ScalarAssembler
from ..backend.vectors import write
from ..errors import warn
from ..limits import MAX_LEVELS, checked_count
from ..structure.probes import random_generator, trial_states
from ..symbolic.degree import form_degree
from ..symbolic.forms import scaled, substitute, total
from ..symbolic.polarisation import count_levels
from ..symbolic.splitting import magnitude
from .rule import Hamiltonian


class _InconsistentError(ValueError):
    """Hp(w, …, w) is not H(w), perhaps only because of its quadrature."""


def checked_polarisation(
    polarisation: Callable[..., Form], H: Hamiltonian, levels: int | None, symmetric: bool
) -> tuple[Callable[..., Form], int]:
    """Return the polarisation, with its quadrature pinned, and its number of levels."""
    k = _count_arguments(polarisation, H, levels)
    fields = [Function(H.u.function_space()) for _ in range(k)]
    errors = []
    for form in H.adopt(polarisation(*fields), fields):
        evaluate = partial(_evaluate, form, fields)
        try:
            reversible = _check(evaluate, fields, H)
            break
        except _InconsistentError as error:
            errors.append(str(error))
    else:
        raise ValueError(errors[0])

    def symmetrised(*values: Expr) -> Form:
        return scaled(0.5, total([evaluate(*values), evaluate(*values[::-1])]))

    if not (reversible or symmetric):
        warn(
            "The polarisation changes when its arguments are reversed, so the scheme is in general "
            "only first order. Pass symmetric=True."
        )
    return symmetrised if symmetric else evaluate, k


def _evaluate(form: Form, fields: list[Function], *values: Expr) -> Form:
    return substitute(form, dict(zip(fields, values, strict=True)))


def _count_arguments(polarisation: Callable[..., Form], H: Hamiltonian, levels: int | None) -> int:
    required = [
        parameter
        for parameter in inspect.signature(polarisation).parameters.values()
        if parameter.default is parameter.empty and parameter.kind < parameter.VAR_POSITIONAL
    ]
    degree = form_degree(H.whole, H.u)
    k = levels or getattr(polarisation, "levels", None) or len(required)
    k = k or (2 if math.isinf(degree) else count_levels(int(degree), None))
    try:
        inspect.signature(polarisation).bind(*range(k))
    except TypeError:
        raise TypeError(
            f"The polarisation cannot be called with {k} fields. Give it one argument a level."
        ) from None
    return checked_count("The number of levels in the polarisation", k, 2, MAX_LEVELS)


def _check(Hp: Callable[..., Form], fields: list[Function], H: Hamiltonian) -> bool:
    """Raise unless `Hp` is consistent and cyclic, and return whether it is reversible."""
    first = fields[0]
    forms = [
        magnitude(H.whole, H.u, at=first),
        substitute(H.whole, {H.u: first}),
        Hp(*[first] * len(fields)),
        Hp(*fields),
        Hp(*fields[1:], first),
        Hp(*fields[::-1]),
    ]
    assemblers = [ScalarAssembler(form, H.parameters) for form in forms]
    generator = random_generator(first.function_space())
    reversible = True
    checked = False
    for state in trial_states(H.u):
        for field in fields:
            write(field, state * generator.uniform(0.5, 1.5, state.size))
        scale, energy, diagonal, value, shifted, mirrored = (assemble() for assemble in assemblers)
        if not np.isfinite(scale):
            continue
        checked = True
        reversible &= abs(mirrored - value) <= roundoff.SOLVE * scale
        if not abs(diagonal - energy) <= roundoff.SOLVE * scale:
            raise _InconsistentError(
                "The polarisation is not consistent: for a random w, Hp(w, …, w) = "
                f"{diagonal:.12g} but H(w) = {energy:.12g}. Check its coefficients, and give both "
                "the same quadrature rule."
            )
        if not abs(shifted - value) <= roundoff.SOLVE * scale:
            raise ValueError(
                f"The polarisation is not cyclic: shifting its arguments turns {value:.12g} into "
                f"{shifted:.12g}. Average it over the cyclic shifts of its arguments."
            )
    if not checked:
        warn(
            "The polarisation could not be checked, because H is not finite at random states near "
            "u or of size 1. Set u to its initial data before you create the stepper."
        )
    return reversible
