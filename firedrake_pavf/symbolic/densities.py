"""Reading a scalarised form point by point: what multiplies each entry of an argument."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from ufl import Form
from ufl.classes import Expr, FormArgument, Indexed, Zero

from .forms import depends_on, map_integrands, outermost


class Atom(NamedTuple):
    """One entry of a function's flattened value, or of one of its derivatives."""

    node: Expr
    entry: int
    differentiated: bool


def atoms(value: Form | Expr, function: Expr) -> list[Atom]:
    found = []
    shape = function.ufl_shape
    for node in outermost(value, lambda x: isinstance(x, Indexed | FormArgument)):
        if depends_on(node, function):
            whole, indices = node.ufl_operands if isinstance(node, Indexed) else (node, ())
            entry = np.ravel_multi_index([*map(int, indices)][: len(shape)], shape) if shape else 0
            found.append(Atom(node, int(entry), not isinstance(whole, FormArgument)))
    return found


def differentiated_entries(form: Form, function: Expr) -> set[int]:
    """The entries under a derivative, or on interior facets, where a jump stands for one."""
    return {
        atom.entry
        for integral in form.integrals()
        for atom in atoms(integral.integrand(), function)
        if atom.differentiated or integral.integral_type().startswith("interior")
    }


def without_entries(value: Expr, function: Expr, entries: Collection[int]) -> Expr:
    """`value` where these entries of `function` are zero."""
    return _replaced(value, {a: 0 for a in atoms(value, function) if a.entry in entries})


def meets_a_derivative(form: Form, entries: Collection[int]) -> bool:
    """Whether a term of a bilinear form has one of these trial entries, and any derivative."""
    test, trial = form.arguments()
    others = {atom.entry for atom in atoms(form, trial)}.difference(entries)
    terms = map_integrands(lambda integrand: without_entries(integrand, trial, others), form)
    return any(differentiated_entries(terms, argument) for argument in (test, trial))


def factor_of(value: Expr, argument: Expr, entry: int) -> Expr:
    """What multiplies one entry of an argument, without a derivative, in a linear expression."""
    chosen = {a: int(a.entry == entry and not a.differentiated) for a in atoms(value, argument)}
    return _replaced(value, chosen)


def _replaced(value: Expr, numbers: Mapping[Atom, int]) -> Expr:
    # Derivatives go first, since UFL cannot differentiate a bare number.
    for differentiated in (True, False):
        mapping = {a.node: x for a, x in numbers.items() if a.differentiated == differentiated}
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
