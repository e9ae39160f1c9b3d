"""Reading a scalarised form point by point: what multiplies each entry of an argument."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from ufl import Form
from ufl.classes import Expr, FormArgument, Indexed, Zero

from .forms import depends_on, integrands, map_integrands, outermost
from .scalars import scalarise


class Atom(NamedTuple):
    """One entry of a function's flattened value, or of its derivative of this `order`."""

    node: Expr
    entry: int
    order: int


def atoms(value: Form | Expr, function: Expr) -> list[Atom]:
    """The atoms of `function` in any form, or in a scalarised expression."""
    found = []
    shape = function.ufl_shape
    roots = [x for x in integrands(value) if depends_on(x, function)]
    for scalar in map(scalarise, roots) if isinstance(value, Form) else roots:
        for node in outermost(scalar, lambda x: isinstance(x, Indexed | FormArgument)):
            if depends_on(node, function):
                indices = [*map(int, node.ufl_operands[1])] if node.ufl_operands else []
                entry = np.ravel_multi_index(indices[: len(shape)], shape) if shape else 0
                found.append(Atom(node, int(entry), len(indices) - len(shape)))
    return found


def differentiated_entries(form: Form, function: Expr) -> set[int]:
    """The entries under a derivative, or on interior facets, where a jump stands for one."""
    return {
        atom.entry
        for integral in form.integrals()
        for atom in atoms(scalarise(integral.integrand()), function)
        if atom.order or integral.integral_type().startswith("interior")
    }


def without_entries(value: Expr, function: Expr, entries: Collection[int]) -> Expr:
    """`value` where these entries of `function` are zero."""
    return _replaced(value, {a: 0 for a in atoms(value, function) if a.entry in entries})


def meets_a_derivative(form: Form, entries: Collection[int]) -> bool:
    """Whether a term of a bilinear form has one of these trial entries, and any derivative."""
    test, trial = form.arguments()
    others = set(range(math.prod(trial.ufl_shape))).difference(entries)
    terms = map_integrands(lambda x: without_entries(scalarise(x), trial, others), form)
    return any(differentiated_entries(terms, argument) for argument in (test, trial))


def factor_of(value: Expr, argument: Expr, entry: int) -> Expr:
    """What multiplies one entry of an argument, without a derivative, in a linear expression."""
    chosen = {a: int(a.entry == entry and not a.order) for a in atoms(value, argument)}
    return _replaced(value, chosen)


def _replaced(value: Expr, numbers: Mapping[Atom, int]) -> Expr:
    # Derivatives go first, since UFL cannot differentiate a bare number.
    for differentiated in (True, False):
        mapping = {a.node: x for a, x in numbers.items() if bool(a.order) == differentiated}
        value = ufl.replace(value, mapping) if mapping else value
    return value


def solved(matrix: Sequence[Sequence[Expr]], load: Sequence[Expr]) -> list[Expr]:
    """The solution of a positive definite system. UFL's `inv` stops at four rows."""
    rows = [[*row, x] for row, x in zip(matrix, load, strict=True)]
    for i in range(len(rows)):
        rows[i] = pivot = [x / rows[i][i] for x in rows[i]]
        for j, row in enumerate(rows):
            if j != i and not isinstance(row[i], Zero):
                rows[j] = [x - row[i] * y for x, y in zip(row, pivot, strict=True)]
    return [row[-1] for row in rows]
