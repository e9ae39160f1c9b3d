"""Fields that have no time derivative, and in which H is stationary."""

from collections.abc import Mapping

import numpy as np
from firedrake import Function, TestFunction, TrialFunction
from ufl import Form

from ..backend.assembly import Parameters
from ..symbolic.entries import entries_of_arguments
from ..symbolic.forms import differentiate
from .fields import Fields, block
from .probes import Response, random_generator

_AS_A_MULTIPLIER = (
    "If it is a Lagrange multiplier, such as a pressure, list it in multipliers= instead. It is "
    "then not in H, and its trial and test functions are in the operator: (lam * div(v) - rho * "
    "div(mu)) * dx for a flow, or (rho * dot(G, mu_p) - lam * dot(G, v_p)) * dx for a constraint "
    "on positions whose gradient is G."
)


def refuse_algebraic_arguments(fields: Fields, forms: Mapping[str, Form]) -> None:
    """Raise if a form has the trial or test function of an algebraic field."""
    for name, form in forms.items() if fields else ():
        found = entries_of_arguments(form)
        for number in fields.numbers:
            if found.intersection(fields.ranges[number]):
                raise ValueError(
                    f"The {name} form has the trial or test function of field {number}, which "
                    "is algebraic. Such a field follows from H alone: leave those terms out. "
                    f"Its part of u may stay. {_AS_A_MULTIPLIER}"
                )


def curvature(H: Form, u: Function, fields: Fields) -> Form:
    """The second derivative of H in these fields."""
    gradient = differentiate(H, u, TestFunction(fields.space))
    return block(differentiate(gradient, u, TrialFunction(fields.space)), fields, fields)


def check_determined(
    fields: Fields, H: Form, u: Function, free: np.ndarray, parameters: Parameters
) -> None:
    """Raise if H has no curvature in one of them."""
    response = Response(curvature(H, u, fields), u, free, parameters)
    noise = random_generator(fields.space).standard_normal(free.size)
    for field in fields.each():
        if not (response(noise * field.dofs) > 0).any():
            raise ValueError(
                f"H does not determine the algebraic field {field.numbers[0]}: it has no term of "
                f"degree 2 or more in the algebraic fields that contains it. {_AS_A_MULTIPLIER}"
            )
