"""Expressions that are the same everywhere, as NumPy functions of the time."""

from collections.abc import Collection

import numpy as np
from firedrake import Constant, Function
from ufl import Form
from ufl.classes import Expr, Indexed, Restricted

from ...backend.vectors import is_real
from ...symbolic.followers import Follower
from ...symbolic.forms import terminals
from ...symbolic.formulas import Formula


def is_number(terminal: Expr) -> bool:
    """Whether a terminal has the same value everywhere."""
    if isinstance(terminal, Function):
        return is_real(terminal.function_space())
    return isinstance(terminal, Constant)


def numbers_in(value: Form | Expr) -> set[Expr]:
    return set(filter(is_number, terminals(value)))


def number(node: Expr, clocks: Collection[Expr]) -> Formula | None:
    """The present value of a number or of its entry. Any of the `clocks` is the time itself."""
    if isinstance(node, Restricted):
        return number(node.ufl_operands[0], clocks)
    whole, indices = node.ufl_operands if isinstance(node, Indexed) else (node, ())
    if not is_number(whole):
        return None
    if any(whole is clock for clock in clocks):
        return np.float64
    entry = int(np.ravel_multi_index(tuple(map(int, indices)), whole.ufl_shape)) if indices else 0
    if isinstance(whole, Follower):
        return lambda time: whole.at(time)[entry]
    values = whole.dat.data_ro.reshape(-1)
    return lambda time: values[entry]
