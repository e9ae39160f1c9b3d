"""Single entries of a function's value, by their place in the flattened value."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import ufl
from ufl import Form
from ufl.classes import Expr

from .densities import atoms
from .forms import depends_on, integrands, map_integrands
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
    return map_integrands(lambda integrand: scalarise(ufl.replace(integrand, mapping)), form)


def rows(form: Form, entries: Collection[int]) -> Form:
    """The terms of a form that have these entries of its test function."""
    return simplified(form, {v: merged(entries, v, None) for v in form.arguments()[:1]})


def entries_in(value: Form | Expr, function: Expr) -> set[int]:
    """The entries of `function` that a form or a scalarised expression reads."""
    if not function.ufl_shape:  # There is no need to scalarise.
        return {0} if depends_on(value, function) else set()
    return {atom.entry for atom in atoms(value, function)}


def entries_of_arguments(form: Form) -> set[int]:
    """The entries that `form` reads of its trial or its test function."""
    scalars = map(scalarise, integrands(form))
    return {entry for x in scalars for v in form.arguments() for entry in entries_in(x, v)}


def trial_entries(form: Form) -> set[int]:
    """The entries that a bilinear form reads of its trial function."""
    return set() if form.empty() else entries_in(form, form.arguments()[1])


def without_gradients(form: Form) -> Form:
    """The terms that differentiate neither the trial nor the test function."""
    derivatives = {a.node: 0 for x in form.arguments() for a in atoms(form, x) if a.order}
    return map_integrands(lambda x: ufl.replace(scalarise(x), derivatives), form)


def is_symmetric(form: Form) -> bool:
    """Whether a bilinear form is written the same way with its arguments exchanged."""
    test, trial = form.arguments()
    scalars = map(scalarise, integrands(form))
    return all(x == ufl.replace(x, {test: trial, trial: test}) for x in scalars)


def field_numbers(space: ufl.FunctionSpace) -> list[int]:
    """For each entry of the flattened value, the number of its field."""
    return [number for number, field in enumerate(space) for _ in range(field.value_size)]
