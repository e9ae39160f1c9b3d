"""Small operations on whole forms. An empty Form stands for zero."""

from collections.abc import Callable, Iterable, Mapping

import ufl
from ufl import Form
from ufl.algorithms import expand_derivatives
from ufl.classes import Abs, Argument, Coefficient, Expr, Zero
from ufl.corealg.traversal import traverse_unique_terminals


def depends_on(value: Form | Expr, terminal: Expr) -> bool:
    """Whether `terminal` occurs in a form or an expression."""
    return any(terminal == found for found in terminals(value))


def terminals(value: Form | Expr) -> list[Expr]:
    """The terminals of a form or an expression, in an order that all ranks share."""
    roots = [i.integrand() for i in value.integrals()] if isinstance(value, Form) else [value]
    return list(dict.fromkeys(t for root in roots for t in traverse_unique_terminals(root)))


def absolute(value: Expr) -> Expr:
    """|value|. UFL's `abs` of an absolute value turns that node into its own operand."""
    return value if isinstance(value, Abs) else abs(value)


def map_integrands(function: Callable[[Expr], Expr | float], form: Form) -> Form:
    """Transform each integrand, keeping its measure and dropping those that vanish."""
    mapped = (
        (integral, ufl.as_ufl(function(integral.integrand()))) for integral in form.integrals()
    )
    return Form([i.reconstruct(integrand=new) for i, new in mapped if not isinstance(new, Zero)])


def total(forms: Iterable[Form]) -> Form:
    """The sum of forms, any of which may be empty."""
    return Form([integral for form in forms for integral in form.integrals()])


def scaled(factor: Expr | float, form: Form) -> Form:
    """`factor` times `form`."""
    return map_integrands(lambda integrand: factor * integrand, form)


def substitute(form: Form, mapping: Mapping[Expr, Expr]) -> Form:
    """Replace terminals, all at once."""
    return map_integrands(lambda integrand: ufl.replace(integrand, dict(mapping)), form)


def differentiate(form: Form, field: Coefficient, direction: Expr) -> Form:
    """UFL's `derivative`, evaluated at once so that `field` can then be replaced."""
    if not depends_on(form, field):
        return Form([])
    if not isinstance(direction, Argument | Coefficient):
        stand_in = Coefficient(field.ufl_function_space())
        return substitute(differentiate(form, field, stand_in), {stand_in: direction})
    derivative = expand_derivatives(ufl.derivative(form, field, direction))
    return total([derivative]) if isinstance(derivative, Form) else Form([])


def require_form(name: str, form: object, rank: int, example: str) -> None:
    """Raise unless `form` is a UFL form with `rank` arguments."""
    if not isinstance(form, Form):
        hint = " Multiply it by a measure such as dx." if isinstance(form, Expr) else ""
        raise TypeError(
            f"{name} must be a UFL form such as {example}, but got {type(form).__name__}.{hint}"
        )
    found = len(form.arguments())
    if found != rank:
        needs = "both a TrialFunction and a TestFunction" if rank else "no trial or test function"
        raise ValueError(
            f"{name} must be a form of rank {rank}, with {needs}, but has rank {found}. "
            f"An example is {example}."
        )
