"""Terms of H that a lumped rule samples only at the nodes, evaluated there with NumPy."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace, TestFunction
from scipy import special
from ufl import Form, Integral
from ufl import classes as c

from ..backend.assembly import Parameters, VectorAssembler
from ..backend.vectors import components, on_any_rank, read, scalar, write
from ..symbolic.densities import atoms, factor_of
from ..symbolic.entries import flattened
from ..symbolic.forms import depends_on, differentiate, substitute, terminals, total
from ..symbolic.scalars import scalarise, summands, whole_number
from .probes import trial_states

_ROUND_OFF = 1e-13  # of the largest force; another quadrature differs in the first digits
_OPERATIONS: Mapping[type, Callable[..., Any]] = {
    **{c.Sum: operator.add, c.Product: operator.mul, c.Division: operator.truediv},
    **{c.Power: np.power, c.Abs: np.abs, c.MinValue: np.minimum, c.MaxValue: np.maximum},
    **{c.Sqrt: np.sqrt, c.Exp: np.exp, c.Ln: np.log, c.Erf: special.erf, c.Atan2: np.arctan2},
    **{c.Cos: np.cos, c.Sin: np.sin, c.Tan: np.tan, c.Acos: np.arccos, c.Asin: np.arcsin},
    **{c.Atan: np.arctan, c.Cosh: np.cosh, c.Sinh: np.sinh, c.Tanh: np.tanh},
    **{c.LT: np.less, c.LE: np.less_equal, c.GT: np.greater, c.GE: np.greater_equal},
    **{c.EQ: np.equal, c.NE: np.not_equal, c.NotCondition: np.logical_not},
    **{c.AndCondition: np.logical_and, c.OrCondition: np.logical_or, c.Conditional: np.where},
}
Entries = Mapping[int, np.ndarray]  # the nodal values of entries of u
Formula = Callable[[Entries], Any]


class _Term(NamedTuple):
    """Σ weights · density, over the nodes."""

    weights: np.ndarray
    density: Formula
    slopes: Mapping[int, tuple[np.ndarray, Formula]]  # each with weights of its own


class NodalTerms:
    """Takes such terms out of `form`, and leaves the `others`.

    An integral counts as lumped if its kernel agrees at a generic state, so any rule whose points
    are the nodes will do. Coefficients count with the values that they have now.
    """

    def __init__(self, form: Form, u: Function, time: c.Expr, parameters: Parameters) -> None:
        self._u, self._parameters, self._terms = u, parameters, list[_Term]()
        parts = components(u.function_space())
        self._parts = {part.values.start: part for part in parts if len(part.values) == 1}
        others = []
        for integral in form.integrals():
            found, left = {}, []
            for term in summands(scalarise(integral.integrand()), u):
                try:
                    if depends_on(term, time) or integral.integral_type().startswith("interior"):
                        raise NotImplementedError
                    found[_alone(integral, term)] = self._term(integral, term)
                except NotImplementedError:
                    left.append(_alone(integral, term))
            if found and self._agree(total(found), list(found.values())):
                self._terms += found.values()
                others += left
            else:
                others.append(Form([integral]))
        self.others = total(others)

    def __bool__(self) -> bool:
        return bool(self._terms)

    def value(self, entries: Entries) -> float:
        """This rank's share."""
        return sum(float(term.weights @ term.density(entries)) for term in self._terms)

    def add_gradient(self, entries: Entries, result: Entries) -> None:
        _add_gradient(self._terms, entries, result)

    def _term(self, integral: Integral, term: c.Expr) -> _Term:
        u, test = self._u, TestFunction(self._u.function_space())
        found = atoms(term, u)
        elements = {getattr(self._parts.get(atom.entry), "element", None) for atom in found}
        if any(atom.differentiated for atom in found) or None in elements or len(elements) != 1:
            raise NotImplementedError
        weight, density = _split(term, u)
        (element,), first = elements, found[0].entry
        formula = self._formula(density, element)
        (change,) = differentiate(_alone(integral, density), u, test).integrals()
        weights = _alone(integral, weight * flattened(test)[first])
        values, slopes = VectorAssembler(weights, self._parameters)()[self._parts[first].dofs], {}
        for entry in sorted({atom.entry for atom in found}):
            outer, inner = _split(factor_of(scalarise(change.integrand()), test, entry), u)
            slopes[entry] = values * self._at_nodes(outer, element), self._formula(inner, element)
        return _Term(values.copy(), formula, slopes)

    def _formula(self, node: c.Expr, element: Any) -> Formula:
        if not (depends_on(node, self._u) or isinstance(node, c.Condition)):
            value = self._at_nodes(node, element)
            return lambda entries: value
        if isinstance(node, c.Indexed | c.Coefficient):
            entry = atoms(node, self._u)[0].entry
            return lambda entries: entries[entry]
        if type(node) not in _OPERATIONS:
            raise NotImplementedError
        operands = [self._formula(x, element) for x in node.ufl_operands]
        if isinstance(node, c.Power) and (power := whole_number(node.ufl_operands[1])):
            # NumPy's power takes fifty times as long as a product.
            return lambda entries: _power(operands[0](entries), power)
        operation = _OPERATIONS[type(node)]
        return lambda entries: operation(*(operand(entries) for operand in operands))

    def _at_nodes(self, node: c.Expr, element: Any) -> Any:
        if isinstance(node, c.ScalarValue | c.Zero):
            return float(node)
        if isinstance(node, Constant):
            return scalar(node)
        space = FunctionSpace(self._u.function_space().mesh().unique(), element)
        values = read(Function(space).interpolate(node))
        is_uniform = not any(isinstance(x, Function | c.GeometricQuantity) for x in terminals(node))
        return float(values[0]) if is_uniform and values.size else values

    def _agree(self, form: Form, terms: list[_Term]) -> bool:
        u, comm, state = self._u, self._u.comm, Function(self._u.function_space())
        gradient = differentiate(form, u, TestFunction(u.function_space()))
        assemble = VectorAssembler(substitute(gradient, {u: state}), self._parameters)
        for values in reversed(trial_states(u)):
            write(state, values)
            expected, found = assemble(), np.zeros_like(values)
            if on_any_rank(comm, not np.isfinite(expected).all()):
                continue
            views = ({i: x[part.dofs] for i, part in self._parts.items()} for x in (values, found))
            with np.errstate(all="ignore"):
                _add_gradient(terms, *views)
            largest = max(comm.allgather(abs(expected).max(initial=0)))
            differs = not (abs(found - expected) <= _ROUND_OFF * largest).all()
            return largest > 0 and not on_any_rank(comm, differs)
        return False


def _add_gradient(terms: list[_Term], entries: Entries, result: Entries) -> None:
    for term in terms:
        for entry, (weights, slope) in term.slopes.items():
            np.add(result[entry], weights * slope(entries), out=result[entry])


def _power(base: np.ndarray, exponent: int) -> np.ndarray:
    if exponent == 1:
        return base
    result = _power(base * base, exponent // 2)
    return result * base if exponent % 2 else result


def _alone(integral: Integral, integrand: c.Expr) -> Form:
    return Form([integral.reconstruct(integrand=integrand)])


def _split(term: c.Expr, u: Function) -> tuple[c.Expr, c.Expr]:
    """The factors that are free of u, and the others."""
    factors = list(_factors(term, u))
    outer, inner = ([x for x in factors if depends_on(x, u) == has_u] for has_u in (False, True))
    return ufl.as_ufl(math.prod(outer)), ufl.as_ufl(math.prod(inner))


def _factors(term: c.Expr, u: Function) -> Iterator[c.Expr]:
    if isinstance(term, c.Product):
        for operand in term.ufl_operands:
            yield from _factors(operand, u)
    elif isinstance(term, c.Division) and not depends_on(term.ufl_operands[1], u):
        yield from _factors(term.ufl_operands[0], u)
        yield ufl.as_ufl(1.0) / term.ufl_operands[1]
    else:
        yield term
