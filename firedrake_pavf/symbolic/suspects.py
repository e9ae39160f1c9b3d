"""Finding the derivatives in a form that may vanish on their element."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from ufl import AbstractFiniteElement, Form
from ufl import classes as c

from .degree import Degree
from .forms import depends_on, outermost
from .polynomial import Expander
from .scalars import entries

_DERIVATIVES = (c.Grad, c.Div, c.Curl, c.NablaGrad, c.NablaDiv)
# These keep only a part of a derivative, as in u.dx(0) or tr(grad(u)).
_SELECTIONS = (c.Indexed, c.ComponentTensor, c.IndexSum, c.Trace, c.Sym, c.Skew, c.Deviatoric)
_COMPLETE = ("Brezzi-Douglas-Marini", "Nedelec 2nd kind H(curl)")


@dataclass(frozen=True)
class Suspect:
    """What a derivative takes from one field at one order. It vanishes if all `values` do."""

    written: str
    field: int
    order: int
    values: tuple[c.Expr, ...]  # linear in the function, with numbers up to 1 as coefficients


def suspects(form: Form, function: c.FormArgument, name: str) -> Iterator[Suspect]:
    """The derivatives of `function` of a higher order than its element is sure to carry."""
    fields = list(function.ufl_function_space())
    ends = np.cumsum([field.value_size for field in fields])
    degrees = [_complete_degree(field.ufl_element()) for field in fields]
    for node in outermost(form, _is_derivative):
        if not depends_on(node, function):
            continue
        groups: dict[tuple[int, int], list[c.Expr]] = {}
        for entry in entries(node):
            for combination in _combinations(entry, function):
                parts: dict[tuple[int, int], c.Expr] = {}
                for atom, weight in combination.items():
                    component, order = _place(atom, function)
                    key = int(np.searchsorted(ends, component, side="right")), order
                    parts[key] = parts.get(key, 0) + weight * atom
                for key, part in parts.items():
                    groups.setdefault(key, []).append(part)
        for (field, order), values in groups.items():
            if order > degrees[field]:
                written = _written(node, function, name)
                yield Suspect(written, field, order, tuple(dict.fromkeys(values)))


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


def _combinations(entry: c.Expr, function: c.FormArgument) -> list[dict[c.Expr, float]]:
    """The entry if it is a sum of atoms with numbers as weights, and otherwise each atom alone."""

    def atoms(value: c.Expr) -> list[c.Expr]:
        found = outermost(value, lambda o: isinstance(o, c.Indexed | c.Grad | c.Terminal))
        return [atom for atom in found if depends_on(atom, function)]

    if Degree(function)(entry) == 1:
        terms = [(atoms(m[0].expression), x) for m, x in Expander(function)(entry).items() if m]
        if all(len(found) == 1 and isinstance(x, c.RealValue) for found, x in terms):
            largest = max((abs(float(x)) for _, x in terms), default=1)
            weights = {found[0]: float(x) / largest for found, x in terms}
            # An atom that occurs twice is taken from both sides of a facet.
            if len(weights) == len(terms):
                return [weights]
    return [{atom: 1.0} for atom in atoms(entry)]


def _place(atom: c.Expr, function: c.FormArgument) -> tuple[int, int]:
    """The component of the flattened function that an atom reads, and its order."""
    indices = [int(i) for i in atom.ufl_operands[1]] if isinstance(atom, c.Indexed) else []
    shape = function.ufl_shape
    component = np.ravel_multi_index(indices[: len(shape)], shape) if shape else 0
    return int(component), len(indices) - len(shape)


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
