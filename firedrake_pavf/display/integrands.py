"""UFL forms as SymPy integrands, in the user's names."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy
from firedrake import Constant, Function
from ufl import Form, Integral
from ufl import classes as c
from ufl.measure import integral_type_to_measure_name

from ..symbolic.forms import labels
from ..symbolic.furihata import plain_quotient
from ..symbolic.scalars import scalarise
from .notation import Name, Notation, Written
from .tidying import collected, shortest

Integrands = dict[Written, sympy.Expr]  # by measure

_OPERATIONS: Mapping[type, Callable[..., sympy.Expr]] = {
    **{c.Sum: operator.add, c.Product: operator.mul, c.Division: operator.truediv},
    **{c.Power: operator.pow, c.Abs: sympy.Abs, c.MinValue: sympy.Min, c.MaxValue: sympy.Max},
    **{c.LT: sympy.Lt, c.LE: sympy.Le, c.GT: sympy.Gt, c.GE: sympy.Ge, c.EQ: sympy.Eq},
    **{c.NE: sympy.Ne, c.NotCondition: sympy.Not, c.AndCondition: sympy.And},
    **{c.OrCondition: sympy.Or, c.Ln: sympy.log},
    c.Conditional: lambda test, yes, no: sympy.Piecewise((yes, test), (no, True)),
}
_SIDES = {side: Written(word, side) for side, word in (("+", "plus"), ("-", "minus"))}
_AUTOMATIC_NAME = re.compile(r"(function|constant)_\d+(\[\d+\])?")


def given_name(coefficient: Constant | Function) -> Name | None:
    """The name of a Constant or Function, unless Firedrake made it up."""
    name = coefficient.name if isinstance(coefficient, Constant) else coefficient.name()
    return None if _AUTOMATIC_NAME.fullmatch(name) else Name.parsed(name)


def field_names(u: Function) -> list[Name]:
    """The names that the user gave the fields of `u`, or else u_0, u_1 and so on."""
    whole = given_name(u) or Name.parsed("u")
    if len(u.subfunctions) == 1:
        return [whole]
    names = []
    for number, field in enumerate(u.subfunctions):
        own = None if field.name() == f"{u.name()}[{number}]" else given_name(field)
        names.append(own or whole.subscripted(Written.named(str(number))))
    return names


class Translator:
    """Writes forms out component by component, with derivatives as subscripts.

    Attributes
    ----------
    unnamed
        The Constants and Functions without a name that it has met, with the names that it gave.
    """

    def __init__(self, notation: Notation, u: Function) -> None:
        self._notation = notation
        self._shapes = [field.ufl_shape for field in u.subfunctions]
        self._shape = u.ufl_shape
        self._fields: dict[c.Expr, Sequence[Name]] = {}
        self._known: dict[c.Expr, sympy.Expr] = {}
        self._occurrences: dict[c.Expr, set[sympy.Symbol]] = {}
        self.unnamed: dict[Constant | Function, Name] = {}

    def name_fields(self, function: c.Expr, names: Sequence[Name]) -> None:
        """Name each field of a coefficient or an argument in the space of u."""
        self._fields[function] = names

    def stand_in(self, symbol: sympy.Symbol) -> Constant:
        """A Constant to write into forms, which becomes `symbol`."""
        constant = Constant(0)
        self._known[constant] = symbol
        return constant

    def functional(self, form: Form) -> Written:
        """A 0-form, written out."""
        return self._integrals({key: shortest(x) for key, x in self._integrands(form).items()})

    def linear_form(self, form: Form, test: c.Expr, xi: sympy.Symbol | None = None) -> Written:
        """A form that is linear in `test`, written out, and averaged over any `xi` in [0, 1]."""
        integrands = self._integrands(form)
        tests = self._occurrences.get(test, set())
        return self._integrals({key: collected(x, tests, xi) for key, x in integrands.items()})

    def _integrals(self, integrands: Integrands) -> Written:
        integrals = []
        for measure, integrand in integrands.items():
            text, latex = self._notation.write(integrand)
            if integrand.is_Add:
                latex = rf"\left({latex}\right)"
            integrals.append(
                Written(f"∫ ({text}) {measure.text}", rf"\int {latex} \,{measure.latex}")
            )
        return Written.joined(" + ", integrals or [Written("0", "0")])

    def _integrands(self, form: Form) -> Integrands:
        integrands: Integrands = {}
        for integral in form.integrals():
            measure = _measure(integral)
            integrand = self._expression(scalarise(integral.integrand()))
            integrands[measure] = integrands.get(measure, 0) + integrand
        return integrands

    def _expression(self, node: c.Expr) -> sympy.Expr:
        if node not in self._known:
            self._known[node] = self._translated(plain_quotient(node))
        return self._known[node]

    def _translated(self, node: c.Expr) -> sympy.Expr:
        if isinstance(node, c.ScalarValue | c.Zero):
            return self._notation.number(float(node))
        if isinstance(node, c.Terminal | c.Indexed | c.Restricted):
            return self._atom(node)
        operands = [self._expression(operand) for operand in node.ufl_operands]
        if type(node) in _OPERATIONS:
            return _OPERATIONS[type(node)](*operands)
        name = node._ufl_handler_name_
        return (getattr(sympy, name.replace("_", ""), None) or sympy.Function(name))(*operands)

    def _atom(self, atom: c.Expr) -> sympy.Expr:
        """One component of a terminal or of its derivative, perhaps on one side of a facet."""
        side = (_SIDES[atom.side()],) if isinstance(atom, c.Restricted) else ()
        node = atom.ufl_operands[0] if side else atom
        if not isinstance(node, c.Terminal | c.Indexed):
            return sympy.Function(_SIDES[atom.side()].text)(self._expression(node))
        indices = tuple(map(int, node.ufl_operands[1])) if isinstance(node, c.Indexed) else ()
        while not isinstance(node, c.Terminal):
            node = node.ufl_operands[0]
        if side and isinstance(node, Constant):
            return self._expression(atom.ufl_operands[0])
        component = indices[: len(node.ufl_shape)]
        directions = "".join(sorted("xyz"[i] for i in indices[len(node.ufl_shape) :]))
        derivative = (Written(directions, directions),) if directions else ()
        name = self._name(node, component).subscripted(*derivative, *side)
        symbol = self._notation.symbol((node, component, directions, side), name.written)
        self._occurrences.setdefault(node, set()).add(symbol)
        return symbol

    def _name(self, terminal: c.Terminal, component: tuple[int, ...]) -> Name:
        if isinstance(terminal, c.SpatialCoordinate):
            return Name.parsed("xyz"[component[0]])
        if terminal in self._fields:
            entries = [
                (name, at)
                for name, shape in zip(self._fields[terminal], self._shapes, strict=True)
                for at in np.ndindex(shape)
            ]
            name, component = entries[list(np.ndindex(self._shape)).index(component)]
        elif isinstance(terminal, Constant | Function):
            name = self._coefficient(terminal)
        else:
            name = Name.parsed("n" if isinstance(terminal, c.FacetNormal) else str(terminal))
        return name.subscripted(*(Written.named(str(index)) for index in component))

    def _coefficient(self, coefficient: Constant | Function) -> Name:
        letter = "c" if isinstance(coefficient, Constant) else "f"
        automatic = Name.parsed(f"{letter}_{len(self.unnamed) + 1}")
        return given_name(coefficient) or self.unnamed.setdefault(coefficient, automatic)


def _measure(integral: Integral) -> Written:
    """Such as dx or ds(1, 2), with the name of any quadrature scheme, since that may lump."""
    name = integral_type_to_measure_name[integral.integral_type()]
    scheme = integral.metadata().get("quadrature_rule")
    details = [*map(str, labels(integral))]
    if isinstance(scheme, str) and scheme != "default":
        details.append(scheme)
    suffix = f"({', '.join(details)})" if details else ""
    return Written(name + suffix, Written.named(name + suffix).latex)
