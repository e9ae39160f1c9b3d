"""Single entries of a function's value, by their place in the flattened value."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import ufl
from ufl import Form
from ufl.classes import Expr, Grad, Indexed

from .forms import depends_on, map_integrands, outermost
from .scalars import scalarise


def flattened(z: Expr) -> list[Expr]:
    return [z[index] if index else z for index in np.ndindex(z.ufl_shape)]


def shaped(flat: Sequence[Expr | int], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return ufl.as_ufl(flat[0])
    return ufl.as_tensor(np.fromiter(flat, dtype=object).reshape(shape).tolist())


def merged(chosen: Collection[int], inside: Expr | None, outside: Expr | None) -> Expr:
    """The `chosen` entries of one expression and all others of another. None stands for zero."""
    shape = next(z for z in (inside, outside) if z is not None).ufl_shape
    first, second = (flattened(ufl.zero(shape) if z is None else z) for z in (inside, outside))
    return shaped([first[i] if i in chosen else x for i, x in enumerate(second)], shape)


def simplified(form: Form, mapping: Mapping[Expr, Expr]) -> Form:
    """Replace terminals, and drop the terms that this makes zero."""
    return map_integrands(lambda integrand: scalarise(ufl.replace(integrand, dict(mapping))), form)


def entries_in(value: Form | Expr, function: Expr) -> set[int]:
    """The entries of `function` that a form or a scalar expression reads."""
    if not function.ufl_shape:
        return {0} if depends_on(value, function) else set()
    scalars = map_integrands(scalarise, value) if isinstance(value, Form) else scalarise(value)
    rank = len(function.ufl_shape)
    return {
        int(np.ravel_multi_index([*map(int, atom.ufl_operands[1])][:rank], function.ufl_shape))
        for atom in outermost(scalars, lambda node: isinstance(node, Indexed))
        if depends_on(atom, function)
    }


def entries_of_arguments(form: Form) -> set[int]:
    """The entries that `form` reads of its trial or its test function."""
    return set().union(*(entries_in(form, a) for a in (() if form.empty() else form.arguments())))


def without_gradients(form: Form) -> Form:
    """The terms that differentiate neither the trial nor the test function."""
    scalars = map_integrands(scalarise, form)
    arguments = form.arguments()
    gradients = outermost(scalars, lambda node: isinstance(node, Grad))
    ours = (x for x in gradients if any(depends_on(x, argument) for argument in arguments))
    return simplified(scalars, {x: ufl.zero(x.ufl_shape) for x in ours})
