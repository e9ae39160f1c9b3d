"""Terms of H that a lumped rule samples only at the nodes, evaluated there with NumPy."""

import operator
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from firedrake import Constant, Function, FunctionSpace, TestFunction
from ufl import AbstractFiniteElement, Form, Integral
from ufl import classes as c

from .. import roundoff
from ..backend.assembly import Parameters, VectorAssembler
from ..backend.vectors import components, meshes, on_any_rank, read, scalar, write
from ..symbolic.densities import atoms
from ..symbolic.entries import flattened
from ..symbolic.forms import depends_on, differentiate, substitute, total
from ..symbolic.formulas import Formula, Values, formula
from ..symbolic.rules import partial_derivative
from ..symbolic.scalars import scalarise, split_factors, summands
from .probes import trial_states

Entries = Mapping[int, np.ndarray]  # the nodal values of entries of u


class _Term(NamedTuple):
    """Σ weights · density, over the nodes."""

    weights: np.ndarray
    density: Formula
    slopes: Mapping[int, tuple[np.ndarray, Formula]]  # each with weights of its own


class NodalTerms:
    """The lumped terms of a functional, with the `others` left as a form.

    An integral counts as lumped if its kernel agrees at a generic state, so any rule whose points
    are the nodes will do. Coefficients count with the values that they have now.
    """

    def __init__(self, form: Form, u: Function, time: c.Expr, parameters: Parameters) -> None:
        self._u = u
        self._parameters = parameters
        self._terms = list[_Term]()
        self._is_on_submeshes = len(meshes(u.function_space())) > 1
        parts = components(u.function_space())
        self._parts = {part.values.start: part for part in parts if len(part.values) == 1}
        others = []
        for integral in form.integrals():
            found = {}
            left = []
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
        """This rank's share of the lumped terms."""
        return sum(float(np.dot(term.weights, term.density(entries))) for term in self._terms)

    def add_gradient(self, entries: Entries, result: Entries) -> None:
        _add_gradient(self._terms, entries, result)

    def _term(self, integral: Integral, term: c.Expr) -> _Term:
        u = self._u
        test = TestFunction(self._u.function_space())
        found = atoms(term, u)
        elements = {getattr(self._parts.get(atom.entry), "element", None) for atom in found}
        if (
            any(atom.order for atom in found)
            or None in elements
            or len(elements) != 1
            or self._is_on_submeshes
        ):
            raise NotImplementedError
        weight, density = split_factors(term, u)
        (element,) = elements
        first = found[0].entry
        at_nodes = self._formula(density, element)
        weights = _alone(integral, weight * flattened(test)[first])
        values = VectorAssembler(weights, self._parameters)()[self._parts[first].dofs]
        slopes = {}
        for node, entry, _ in found:
            outer, inner = split_factors(partial_derivative(density, node), u)
            slopes[entry] = values * self._at_nodes(outer, element), self._formula(inner, element)
        return _Term(values.copy(), at_nodes, slopes)

    def _formula(self, expression: c.Expr, element: AbstractFiniteElement) -> Formula:
        def leaf(node: c.Expr) -> Formula | None:
            if not depends_on(node, self._u):
                value = self._at_nodes(node, element)
                return lambda entries: value
            is_entry = isinstance(node, c.Indexed | c.Coefficient)
            return operator.itemgetter(atoms(node, self._u)[0].entry) if is_entry else None

        return formula(expression, leaf)

    def _at_nodes(self, node: c.Expr, element: AbstractFiniteElement) -> Values:
        """The nodal values of an expression that is free of u, or one number for all."""
        with suppress(NotImplementedError):
            return formula(node, _constant)(None)
        space = FunctionSpace(self._u.function_space().mesh().unique(), element)
        return read(Function(space).interpolate(node))

    def _agree(self, form: Form, terms: list[_Term]) -> bool:
        u = self._u
        comm = self._u.comm
        state = Function(self._u.function_space())
        gradient = differentiate(form, u, TestFunction(u.function_space()))
        assemble = VectorAssembler(substitute(gradient, {u: state}), self._parameters)
        for values in reversed(trial_states(u)):
            write(state, values)
            expected = assemble()
            found = np.zeros_like(values)
            if on_any_rank(comm, not np.isfinite(expected).all()):
                continue
            views = ({i: x[part.dofs] for i, part in self._parts.items()} for x in (values, found))
            with np.errstate(all="ignore"):
                _add_gradient(terms, *views)
            largest = max(comm.allgather(abs(expected).max(initial=0)))
            differs = not (abs(found - expected) <= roundoff.ASSEMBLY * largest).all()
            return largest > 0 and not on_any_rank(comm, differs)
        return False


def _constant(node: c.Expr) -> Formula | None:
    return (lambda _: np.float64(scalar(node))) if isinstance(node, Constant) else None


def _add_gradient(terms: list[_Term], entries: Entries, result: Entries) -> None:
    for term in terms:
        for entry, (weights, slope) in term.slopes.items():
            np.add(result[entry], weights * slope(entries), out=result[entry])


def _alone(integral: Integral, integrand: c.Expr) -> Form:
    return Form([integral.reconstruct(integrand=integrand)])
