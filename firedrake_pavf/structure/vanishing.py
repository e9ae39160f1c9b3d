"""Warning of derivatives that are zero for every function in the space."""

from collections.abc import Mapping

import ufl
from firedrake import Function, dx
from ufl import Form
from ufl.classes import Expr

from .. import roundoff
from ..backend.assembly import ScalarAssembler
from ..backend.vectors import read, write
from ..errors import warn
from ..symbolic.forms import map_integrands
from ..symbolic.suspects import suspects
from .probes import random_generator


def warn_of_vanishing_derivatives(forms: Mapping[str, Form], u: Function) -> None:
    """Give one warning that names all derivatives in `forms` that are zero on their element."""
    space = u.function_space()
    sample = Function(space)
    write(sample, random_generator(space).standard_normal(read(u).size))
    verdicts: dict[tuple[Expr, ...], bool] = {}
    found = []
    for name, form in forms.items():
        for function, called in zip((u, *form.arguments()), ("u", "v", "mu"), strict=False):
            for suspect in suspects(form, function, called):
                values = tuple(ufl.replace(value, {function: sample}) for value in suspect.values)
                if values not in verdicts:
                    verdicts[values] = _vanish(values, sample, suspect.field, suspect.order)
                if verdicts[values]:
                    element = space[suspect.field].ufl_element().shortstr()
                    where = f"field {suspect.field}, " if len(space) > 1 else ""
                    found.append(f"{suspect.written} in {name} ({where}{element})")
    if found:
        warn(
            "These derivatives are zero inside every cell, whatever the values, so their terms "
            f"drop out of the equation: {'; '.join(dict.fromkeys(found))}. Use an element that "
            "carries them (a higher degree, or a C¹ element such as Hermite for second "
            "derivatives), integrate by parts, or leave the terms out if jumps replace them."
        )


def _vanish(values: tuple[Expr, ...], sample: Function, field: int, order: int) -> bool:
    mesh = sample.function_space()[field].mesh().unique()
    whole = ufl.split(sample)[field] if len(sample.function_space()) > 1 else sample
    width_squared = ufl.inner(ufl.Jacobian(mesh), ufl.Jacobian(mesh))
    reference = ufl.inner(whole, whole) * dx(domain=mesh, degree=4)
    squares = map_integrands(lambda _: width_squared**order * sum(x**2 for x in values), reference)
    if squares.empty():
        return True
    # In units of the field and the cell, a derivative that has lost half the digits is round-off.
    return ScalarAssembler(squares, None)() <= roundoff.EPSILON * ScalarAssembler(reference, None)()
