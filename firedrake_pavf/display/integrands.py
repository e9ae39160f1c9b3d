"""UFL forms as SymPy integrands, in the user's names."""

import operator
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy
from firedrake import Constant, Function
from sympy.printing.latex import latex_escape
from ufl import Form, Integral
from ufl import classes as c
from ufl.measure import integral_type_to_measure_name

from ..symbolic.forms import labels
from ..symbolic.furihata import plain_quotient
from ..symbolic.scalars import AVERAGES, scalarise
from .notation import Written, as_name, joined, named, number, symbol, written
from .tidying import collected, shortest

_OPERATIONS: Mapping[type, Callable[..., sympy.Expr]] = {
    **{c.Sum: operator.add, c.Product: operator.mul, c.Division: operator.truediv},
    **{c.Power: operator.pow, c.Abs: sympy.Abs, c.MinValue: sympy.Min, c.MaxValue: sympy.Max},
    **{c.LT: sympy.Lt, c.LE: sympy.Le, c.GT: sympy.Gt, c.GE: sympy.Ge, c.EQ: sympy.Eq},
    **{c.NE: sympy.Ne, c.NotCondition: sympy.Not, c.AndCondition: sympy.And},
    **{c.OrCondition: sympy.Or, c.Ln: sympy.log},
    c.Conditional: lambda test, yes, no: sympy.Piecewise((yes, test), (no, True)),
}
_SIDES = {"+": "plus", "-": "minus"}
_AUTOMATIC_NAME = re.compile(r"(function|constant)_\d+(\[\d+\])?")


def given_name(coefficient: Constant | Function) -> str | None:
    """The name of a Constant or Function, unless Firedrake made it up."""
    name = coefficient.name if isinstance(coefficient, Constant) else coefficient.name()
    return None if _AUTOMATIC_NAME.fullmatch(name) else as_name(name)


def field_names(u: Function) -> list[str]:
    """The names that the user gave the fields of `u`, or else u_0, u_1 and so on."""
    whole = given_name(u) or "u"
    if len(u.subfunctions) == 1:
        return [whole]
    return [
        (field.name() != f"{u.name()}[{i}]" and given_name(field)) or f"{whole}_{i}"
        for i, field in enumerate(u.subfunctions)
    ]


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of a value of this shape."""
    return ["_".join([name, *map(str, index)]) for index in np.ndindex(shape)]


class Translator:
    """Writes forms out component by component, with derivatives as subscripts.

    Attributes
    ----------
    names
        For each terminal, the names of its entries and its time level. The caller may add to these.
    unnamed
        The Constants and Functions without a name that have been met, with the names given to them.
    """

    def __init__(self) -> None:
        self.names: dict[c.Expr, tuple[Sequence[str], str]] = {}
        self.unnamed: dict[Constant | Function, str] = {}
        self._known: dict[c.Expr, sympy.Expr] = {}
        self._meanings: dict[sympy.Symbol, tuple[object, ...]] = {}  # the terminal comes first

    def integrals(
        self, form: Form, test: c.Expr | None = None, xi: Constant | None = None
    ) -> Written:
        """A 0-form, or one that is linear in `test` and is averaged over any `xi` in [0, 1]."""
        integrands: dict[str, sympy.Expr] = defaultdict(int)
        for integral in form.integrals():
            integrands[_measure(integral)] += self._expression(scalarise(integral.integrand()))
        tests = [x for x, (terminal, *_) in self._meanings.items() if terminal is test]
        variable = None if xi is None else self._expression(xi)
        terms = []
        for measure, integrand in integrands.items():
            tidy = shortest(integrand) if test is None else collected(integrand, tests, variable)
            text, latex = written(tidy)
            latex = rf"\left({latex}\right)" if tidy.is_Add else latex
            latex = rf"\int {latex} \,\text{{{latex_escape(measure)}}}"
            terms.append(Written(f"∫ ({text}) {measure}", latex))
        return joined(" + ", terms or [named("0")])

    def _expression(self, node: c.Expr) -> sympy.Expr:
        if node not in self._known:
            self._known[node] = self._translated(plain_quotient(node))
        return self._known[node]

    def _translated(self, node: c.Expr) -> sympy.Expr:
        if isinstance(node, c.ScalarValue | c.Zero):
            return number(float(node))
        if isinstance(node, c.Terminal | c.Indexed):
            return self._atom(node, [])
        if isinstance(node, c.Restricted):
            side = _SIDES[node.side()]
            (inside,) = node.ufl_operands
            if isinstance(inside, AVERAGES):
                return sympy.Function(side)(self._expression(inside))
            return self._atom(inside, [side])
        operands = map(self._expression, node.ufl_operands)
        name = node._ufl_handler_name_
        by_name = getattr(sympy, name.replace("_", ""), None) or sympy.Function(name)
        return _OPERATIONS.get(type(node), by_name)(*operands)

    def _atom(self, node: c.Expr, side: list[str]) -> sympy.Symbol:
        """One component of a terminal or of its derivative, perhaps on one side of a facet."""
        indices = [*map(int, node.ufl_operands[1])] if node.ufl_operands else []
        while node.ufl_operands:
            node = node.ufl_operands[0]
        if node not in self.names:
            self.names[node] = self._entry_names(node), ""
        names, level = self.names[node]
        rank = len(node.ufl_shape)
        entry = np.reshape(names, node.ufl_shape)[tuple(indices[:rank])]
        directions = "".join(sorted("xyz"[i] for i in indices[rank:]))
        subscripts = [] if isinstance(node, Constant) else [directions, *side]
        found = symbol("_".join(filter(None, [entry, *subscripts])) + level)
        meaning = node, indices[:rank], subscripts
        while self._meanings.setdefault(found, meaning) != meaning:
            found = symbol(f"{found.name}'")
        return found

    def _entry_names(self, terminal: c.Terminal) -> Sequence[str]:
        if isinstance(terminal, c.SpatialCoordinate):
            return list("xyz"[: len(terminal)])
        if isinstance(terminal, Constant | Function):
            automatic = f"{'c' if isinstance(terminal, Constant) else 'f'}_{len(self.unnamed) + 1}"
            name = given_name(terminal) or self.unnamed.setdefault(terminal, automatic)
        else:
            name = as_name(str(terminal))
        return entry_names(name, terminal.ufl_shape)


def _measure(integral: Integral) -> str:
    """Such as dx or ds(1, 2), with the name of any quadrature scheme, since that may lump."""
    name = integral_type_to_measure_name[integral.integral_type()]
    scheme = integral.metadata().get("quadrature_rule")
    details = [*map(str, labels(integral))]
    if isinstance(scheme, str) and scheme != "default":
        details.append(scheme)
    return f"{name}({', '.join(details)})" if details else name
