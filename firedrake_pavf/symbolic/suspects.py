"""Finding the derivatives in a form that may vanish on their element."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ufl import AbstractFiniteElement, Form
from ufl import classes as c

from .densities import atoms
from .entries import field_numbers
from .forms import depends_on, outermost
from .scalars import entries

_DERIVATIVES = (c.Grad, c.Div, c.Curl, c.NablaGrad, c.NablaDiv)
# These keep only a part of a derivative, as in u.dx(0) or tr(grad(u)).
_SELECTIONS = (c.Indexed, c.ComponentTensor, c.IndexSum, c.Trace, c.Sym, c.Skew, c.Deviatoric)
_COMPLETE = ("Brezzi-Douglas-Marini", "Nedelec 2nd kind H(curl)")


class Suspect(NamedTuple):
    """What a derivative takes from one field at one order. It vanishes if all `values` do."""

    written: str
    field: int
    order: int
    values: tuple[c.Expr, ...]  # linear in the function, with coefficients of size 1


def suspects(form: Form, function: c.FormArgument, name: str) -> Iterator[Suspect]:
    """The derivatives of `function` of a higher order than its element is sure to carry."""
    space = function.ufl_function_space()
    owners = field_numbers(space)
    for node in outermost(form, _is_derivative):
        groups = defaultdict(list)
        for entry in entries(node) if depends_on(node, function) else ():
            places = {a.node: (owners[a.entry], a.order) for a in atoms(entry, function)}
            # The atoms of sym(grad(u)) may cancel. Those of a product are taken one by one.
            is_whole = len(set(places.values())) == 1 and _is_plain(node, function)
            for atom, place in places.items():
                groups[place].append(entry if is_whole else atom)
        for (field, order), values in groups.items():
            if order > _complete_degree(space[field].ufl_element()):
                written = _written(node, function, name)
                yield Suspect(written, field, order, tuple(dict.fromkeys(values)))


def _is_plain(derivative: c.Expr, function: c.FormArgument) -> bool:
    """Whether a derivative is one of `function` itself, or of some of its entries."""
    plain = (*_DERIVATIVES, *_SELECTIONS, c.ListTensor, c.MultiIndex)
    return outermost(derivative, lambda o: not isinstance(o, plain)) == [function]


def _complete_degree(element: AbstractFiniteElement) -> int:
    """A degree up to which the element holds all polynomials."""
    degree = int(np.min(element.embedded_subdegree or 0))
    # FInAT gives RT1 and its kin the subdegree 1, although they lack most linear fields.
    is_trimmed = element.mapping() != "identity" and element.family() not in _COMPLETE
    return max(degree - is_trimmed, 0)


def _is_derivative(o: c.Expr) -> bool:
    while isinstance(o, _SELECTIONS):
        o = o.ufl_operands[0]
    return isinstance(o, _DERIVATIVES)


def _written(o: c.Expr, function: c.FormArgument, name: str) -> str:
    """A derivative roughly as it was typed."""
    if o == function:
        return name
    if not isinstance(o, (*_DERIVATIVES, *_SELECTIONS, c.Restricted)):
        is_field = isinstance(o, c.ListTensor) and not outermost(o, _is_derivative)
        return name if is_field else f"(… {name} …)"
    operand = o.ufl_operands[0]
    if isinstance(o, c.Indexed) and isinstance(operand, c.Grad):
        last = o.ufl_operands[1][-1]
        if isinstance(last, c.FixedIndex):
            return f"{_written(operand.ufl_operands[0], function, name)}.dx({last})"
    inside = _written(operand, function, name)
    if isinstance(o, c.Indexed | c.ComponentTensor | c.IndexSum | c.Restricted):
        return inside
    return f"{type(o).__name__.lower().replace('nabla', 'nabla_')}({inside})"
