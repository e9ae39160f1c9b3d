"""Refusing the forms that Firedrake can assemble but a stepper cannot use."""

import math
from collections.abc import Sequence

from firedrake import Function
from ufl import Form
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from ..backend.internals import ancestors
from ..backend.vectors import meshes, shares_values
from ..symbolic.degree import Degree
from ..symbolic.forms import outermost, require_form, require_local, terminals
from ..symbolic.scalars import AVERAGES, entries


def check_form(
    name: str, form: Form, u: Function, rank: int, example: str, fields: Sequence[Function] = ()
) -> None:
    """Raise unless `form` is a plain sum of integrals in `u`, or in `fields`, on the mesh of u."""
    require_form(name, form, rank, example)
    space = u.function_space()
    family = {mesh for own in meshes(space) for mesh in ancestors(own)}
    domains = family if len(meshes(space)) > 1 else meshes(space)
    if any(integral.ufl_domain() not in domains for integral in form.integrals()):
        raise ValueError(
            f"{name} is integrated over another mesh than that of u. Integrate over the mesh of "
            "a field, or over a part of it with dx(label) or ds(label)."
        )
    if any(integral.subdomain_data() is not None for integral in form.integrals()):
        raise ValueError(
            f"{name} has a measure with subdomain_data, which Firedrake cannot add to integrals "
            "over other cells. Label the cells with RelabeledMesh and use dx(label), or multiply "
            "the integrand by a DG0 indicator."
        )
    if any(argument.function_space() != space for argument in form.arguments()):
        raise ValueError(
            f"The trial and test functions of {name} are not in the space of u. Create them with "
            "TrialFunction(V) and TestFunction(V), where V = u.function_space()."
        )
    if outermost(form, lambda node: isinstance(node, c.CoordinateDerivative)):
        raise ValueError(
            f"{name} contains a derivative with respect to the coordinates, which cannot be "
            "differentiated further. Write the shape derivative out as an integral."
        )
    require_local(name, form, [u], "u")
    require_local(name, form, fields, "one of its arguments")
    require_local(name, form, form.arguments(), "a trial or test function")
    for unknown in (u, *fields):
        _refuse_subfunctions(name, form, unknown)
        if rank == 0:
            _refuse_rough_averages(name, form, unknown)


def expanded(name: str, form: Form) -> Form:
    """`form` with each derivative(...) carried out, so that it shows what it depends on."""
    if not outermost(form, lambda node: isinstance(node, c.CoefficientDerivative)):
        return form
    result = expand_derivatives(form)
    if not isinstance(result, Form) or result.arguments() != form.arguments():
        raise ValueError(
            f"{name} is zero once its derivative(...) is carried out. Check that the form inside "
            "contains the Function that it is differentiated by."
        )
    return result


def _refuse_rough_averages(name: str, form: Form, u: Function) -> None:
    for average in outermost(form, lambda node: isinstance(node, AVERAGES)):
        if math.inf in map(Degree(u), entries(average.ufl_operands[0])):
            raise ValueError(
                f"{name} has a cell_avg or facet_avg of something that is not polynomial in u. "
                "Firedrake averages it and its derivative with different rules, so H would drift. "
                "Take the average first, as in cos(cell_avg(u)), or leave it out."
            )


def _refuse_subfunctions(name: str, form: Form, u: Function) -> None:
    others = [f for f in terminals(form) if isinstance(f, Function) and f != u]
    if any(shares_values(other, u) for other in others):
        raise ValueError(
            f"{name} contains u.sub(i) or u.subfunctions, which UFL takes for other functions "
            "than u. Use split(u) or u[i] inside forms."
        )
