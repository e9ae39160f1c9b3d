"""Checking Lagrange multipliers: fields whose equations are constraints on μ."""

from collections.abc import Mapping

from firedrake import Function
from ufl import Form

from ..errors import warn
from ..symbolic.entries import entries_in, entries_of_arguments
from ..symbolic.forms import total
from .fields import Fields


def check_multipliers(fields: Fields, forms: Mapping[str, Form], u: Function) -> None:
    """Raise unless each multiplier occurs only by its trial and test functions, in b or r."""
    in_mass = entries_of_arguments(forms["mass"])
    of_u = {name: entries_in(form, u) for name, form in forms.items()}
    dynamics = entries_of_arguments(total([forms["operator"], forms["dissipation"]]))
    for field in fields.each():
        (number,) = field.numbers
        for name, entries in of_u.items():
            if entries & field.entries:
                raise ValueError(
                    f"{name} contains field {number} of u, which is a multiplier. Write its trial "
                    "function in the operator or the dissipation instead. If H is stationary in "
                    "the field, list it in algebraic=."
                )
        if in_mass & field.entries:
            raise ValueError(
                f"The mass form contains field {number}, which is a multiplier and has no time "
                "derivative. Leave its terms out."
            )
        if not field.entries <= dynamics:
            raise ValueError(
                f"The multiplier in field {number} constrains nothing. Put its trial and test "
                "functions into the operator or the dissipation, as in (lam * div(v) - rho * "
                "div(mu)) * dx."
            )


def warn_of_unlisted_multipliers(H: Form, u: Function, stepped: Fields) -> None:
    """Warn of a field that is not in H, unless it may be a position with its momentum's element."""
    space = stepped.space
    found = entries_in(H, u)
    absent = [field.numbers[0] for field in stepped.each() if not field.entries & found]
    present = [space[i].ufl_element() for i in stepped.numbers if i not in absent]
    if suspects := [i for i in absent if space[i].ufl_element() not in present]:
        warn(
            f"Field {suspects[0]} of u is not in H, so its part of μ is zero and exerts no force. "
            f"If it is a Lagrange multiplier, such as a pressure, pass multipliers={suspects}. If "
            "it is meant to be stepped, pass a mass form."
        )
