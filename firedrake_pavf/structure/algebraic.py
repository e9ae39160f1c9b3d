"""Fields that have no time derivative, and in which H is stationary."""

from collections.abc import Mapping
from itertools import product

from firedrake import Function
from ufl import Form

from ..symbolic.entries import entries_of_arguments
from ..symbolic.forms import hessian
from .fields import Fields, block
from .probes import Probe

_AS_A_MULTIPLIER = (
    "If it is a Lagrange multiplier, such as a pressure, list it in multipliers= instead. It is "
    "then not in H, and its trial and test functions are in the operator: (lam * div(v) - rho * "
    "div(mu)) * dx for a flow, or (rho * dot(G, mu_p) - lam * dot(G, v_p)) * dx for a constraint "
    "on positions whose gradient is G."
)


def refuse_algebraic_arguments(fields: Fields, forms: Mapping[str, Form]) -> None:
    """Raise if a form has the trial or test function of an algebraic field."""
    for field, (name, form) in product(fields.each(), forms.items()):
        if entries_of_arguments(form) & field.entries:
            raise ValueError(
                f"The {name} form has the trial or test function of field {field.numbers[0]}, "
                "which is algebraic. Such a field follows from H alone: leave those terms out. "
                f"Its part of u may stay. {_AS_A_MULTIPLIER}"
            )


def curvature(H: Form, u: Function, fields: Fields) -> Form:
    """The second derivative of H in these fields."""
    return block(hessian(H, u), fields, fields)


def check_determined(fields: Fields, curvature: Probe) -> None:
    """Raise if H has no `curvature` in one of the algebraic fields."""
    for field in fields.each():
        if not (curvature.responses(curvature.noise() * field.dofs) > 0).any():
            raise ValueError(
                f"H does not determine the algebraic field {field.numbers[0]}: it has no term of "
                f"degree 2 or more in the algebraic fields that contains it. {_AS_A_MULTIPLIER}"
            )
