"""Fields that a weak equation of their own defines, and that are not in H."""

from collections.abc import Mapping

from firedrake import Function, TrialFunction
from ufl import Form

from ..symbolic.entries import entries_in, entries_of_arguments, field_numbers
from ..symbolic.forms import differentiate
from .fields import Fields, block
from .probes import Probe


def defined_fields(definitions: Form, u: Function) -> Fields:
    """The fields whose test functions occur in the `definitions`."""
    space = u.function_space()
    numbers = field_numbers(space)
    return Fields({numbers[entry] for entry in entries_of_arguments(definitions)}, space)


def check_definitions(fields: Fields, forms: Mapping[str, Form], u: Function) -> None:
    """Raise unless each defined field has an equation for each component, and no other role."""
    tested = entries_of_arguments(forms["definitions"])
    for field in fields.each():
        (number,) = field.numbers
        for name, called in (("H", "H"), ("mass", "the mass form")):
            if entries_in(forms[name], u) & field.entries:
                raise ValueError(
                    f"Field {number} is both defined and in {called}, but a defined field may "
                    "occur only in the operator, the dissipation or the source. If H is stationary "
                    "in it, list it in algebraic= and drop its definition. If it is to be stepped, "
                    "leave its test function out of definitions."
                )
        for name in ("operator", "dissipation", "source", "mass"):
            if entries_of_arguments(forms[name]) & field.entries:
                raise ValueError(
                    f"The {name} form has the trial or test function of field {number}, which is "
                    "defined, and so has neither a μ nor an equation in time. Write its part of u "
                    "there instead, or leave its test function out of definitions."
                )
        if not field.entries <= tested:
            raise ValueError(
                f"The definitions have only some components of the test function of field "
                f"{number}. Give each component an equation."
            )


def jacobian(definitions: Form, u: Function, fields: Fields) -> Form:
    """The derivative of the definitions by the defined `fields`."""
    return block(differentiate(definitions, u, TrialFunction(u.function_space())), None, fields)


def check_defined(fields: Fields, jacobian: Probe) -> None:
    """Raise if one of the defined fields does not occur in the definitions."""
    for field in fields.each():
        if (
            jacobian.form.empty()
            or not (jacobian.responses(jacobian.noise() * field.dofs) > 0).any()
        ):
            raise ValueError(
                f"The definitions have the test function of field {field.numbers[0]}, but not the "
                "field itself, so they do not determine it. Write them in split(u), as in "
                "(q - curl(velocity)) * v_q * dx."
            )
