"""Small operations on whole forms. An empty Form stands for zero."""

from collections.abc import Callable, Iterable, Mapping

import ufl
from firedrake import TestFunction, TrialFunction
from ufl import Form, Integral
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.classes import (
    Abs,
    BaseForm,
    BaseFormOperator,
    Coefficient,
    Expr,
    FormArgument,
    Zero,
    ZeroBaseForm,
)
from ufl.corealg.traversal import traverse_unique_terminals

from .followers import Follower, follows


def integrands(value: Form | Expr) -> list[Expr]:
    """The integrands of a form. An expression stands for itself."""
    return [i.integrand() for i in value.integrals()] if isinstance(value, Form) else [value]


def terminals(value: Form | Expr) -> list[Expr]:
    """The terminals of a form or an expression, in an order that all ranks share."""
    return list(dict.fromkeys(t for x in integrands(value) for t in traverse_unique_terminals(x)))


def depends_on(value: Form | Expr, terminal: Expr) -> bool:
    """Whether `terminal`, or a follower of it, occurs in a form or an expression."""
    found = (t for x in integrands(value) for t in traverse_unique_terminals(x))
    return any(t == terminal or follows(t, terminal) for t in found)


def followers(value: Form | Expr) -> list[Follower]:
    """The followers of any clock in a form or an expression."""
    return [t for t in terminals(value) if isinstance(t, Follower)]


def later(value: Form | Expr, clock: Expr, dt: Expr, steps: float) -> dict[Expr, Expr]:
    """The replacements that move a form or an expression on in time by so many `steps` of dt."""
    moved: dict[Expr, Expr] = {x: x.later(steps) for x in followers(value)}
    return moved | {clock: clock + steps * dt}


def outermost(value: Form | Expr, matches: Callable[[Expr], bool]) -> list[Expr]:
    """The nodes that match and are not inside another that does, in an order that ranks share."""
    pending = integrands(value)
    found = []
    seen = set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if matches(node):
                found.append(node)
            else:
                pending += node.ufl_operands
    return list(dict.fromkeys(found))


def operands(node: Expr, kind: type[Expr]) -> list[Expr]:
    """The terms of a nested sum, or the factors of a nested product, from left to right."""
    found = []
    pending = [node]
    while pending:  # A sum can be too deep for recursion.
        node = pending.pop()
        if isinstance(node, kind):
            pending += reversed(node.ufl_operands)
        else:
            found.append(node)
    return found


def nonlocal_operators(form: Form | Expr) -> list[Expr]:
    """The interpolations and external operators in `form`, which no kernel can evaluate."""
    return outermost(form, lambda node: isinstance(node, BaseFormOperator))


def labels(integral: Integral) -> tuple[int, ...]:
    """The subdomain ids of an integral; none if it covers the whole mesh."""
    ids = integral.subdomain_id()
    return () if isinstance(ids, str) else ids if isinstance(ids, tuple) else (ids,)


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
    terms = [form for form in forms if not form.empty()]
    if len(terms) == 1:  # A form remembers its signature, which is costly.
        return terms[0]
    return Form([integral for form in terms for integral in form.integrals()])


def scaled(factor: Expr | float, form: Form) -> Form:
    """`factor` times `form`."""
    return map_integrands(lambda integrand: factor * integrand, form)


def substitute(form: Form, mapping: Mapping[Expr, Expr]) -> Form:
    """Replace terminals, all at once."""
    return form if form.empty() or not mapping else ufl.replace(form, mapping)


def differentiate(form: Form, field: Coefficient, direction: Expr) -> Form:
    """UFL's `derivative`, evaluated at once so that `field` can then be replaced."""
    return differentiate_along(form, {field: direction})


def differentiate_along(form: Form, directions: Mapping[Coefficient, Expr]) -> Form:
    """The derivative in several fields at once, which shares their common subexpressions."""
    fields = [field for field in directions if depends_on(form, field)]
    if not fields:
        return Form([])
    # UFL takes no expression for a direction. And it would answer with actions of nonlocal
    # operators, even of those that are free of the fields.
    masks = {
        node: Coefficient(node.ufl_function_space())
        for node in nonlocal_operators(form)
        if not any(depends_on(node, field) for field in fields)
    }
    hidden = {mask: node for node, mask in masks.items()}
    arguments = [directions[field] for field in fields]
    for i, field in enumerate(fields):
        if not isinstance(arguments[i], FormArgument):
            arguments[i] = Coefficient(field.ufl_function_space())
            hidden[arguments[i]] = directions[field]
    derivative = expand_derivatives(ufl.derivative(substitute(form, masks), fields, arguments))
    if isinstance(derivative, ZeroBaseForm):
        return Form([])
    if not isinstance(derivative, Form):
        raise ValueError(
            f"The derivative of a form is a {type(derivative).__name__}, not a sum of integrals. "
            "Write the form without interpolate(...) or external operators of the unknown."
        )
    return substitute(derivative, hidden)


def hessian(H: Form, u: Coefficient) -> Form:
    """The second derivative of a 0-form, as a bilinear form."""
    space = u.ufl_function_space()
    return differentiate(differentiate(H, u, TestFunction(space)), u, TrialFunction(space))


def time_derivative(value: Expr, time: Expr) -> Expr:
    """The partial derivative by a Constant, or by a Function in the Real space."""
    if not depends_on(value, time):
        return ufl.zero(value.ufl_shape)
    variable = ufl.variable(time)
    tangents = {x: x + (variable - time) * x.rate() for x in followers(value) if x.clock is time}
    moving = ufl.replace(value, {time: variable, **tangents})
    return strip_variables(expand_derivatives(ufl.diff(moving, variable)))


def require_density(H: Form, u: Coefficient, example: str) -> None:
    """Raise unless `H` is a 0-form whose integrands depend on `u` point by point."""
    require_form("H", H, 0, example)
    require_local("H", H, [u], "u")


def require_local(name: str, form: Form, unknowns: Iterable[Expr], called: str) -> None:
    """Raise if one of `unknowns` is inside an interpolation or an external operator."""
    for unknown in unknowns:
        for node in nonlocal_operators(form):
            if depends_on(node, unknown):
                raise ValueError(
                    f"{name} has {called} inside {describe_operator(node)}, which cannot be "
                    "differentiated point by point. Write the expression itself in the integrand. "
                    "To evaluate it at the nodes, use a measure such as dx(scheme='KMV', degree=1)."
                )


def describe_operator(node: Expr) -> str:
    """What to call one of the `nonlocal_operators` in a message."""
    is_interpolation = isinstance(node, ufl.Interpolate)
    return (
        "interpolate(...)" if is_interpolation else f"the external operator {type(node).__name__}"
    )


def require_form(name: str, form: object, rank: int, example: str) -> None:
    """Raise unless `form` is a UFL form with `rank` arguments."""
    if not isinstance(form, Form):
        hint = ""
        if isinstance(form, Expr):
            hint = " Multiply it by a measure such as dx."
        elif isinstance(form, BaseForm) or hasattr(form, "arguments"):
            hint = (
                " Only a sum of integrals will do, without Cofunctions, assembled matrices or Slate"
                " tensors. Pass the form behind a matrix or a tensor, and for a Cofunction f write"
                " inner(f.riesz_representation(), u) * dx."
            )
        raise TypeError(
            f"{name} must be a UFL form such as {example}, but got {type(form).__name__}.{hint}"
        )
    found = len(form.arguments())
    if found != rank:
        needs = (
            "no trial or test function",
            "a TestFunction alone",
            "both a TrialFunction and a TestFunction",
        )[rank]
        raise ValueError(
            f"{name} must be a form of rank {rank}, with {needs}, but has rank {found}. "
            f"An example is {example}."
        )
