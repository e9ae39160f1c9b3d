"""μ point by point: the derivative of the density of H, over the weight in the mass form."""

from collections.abc import Callable, Collection, Sequence
from functools import cache

import numpy as np
import ufl
from firedrake import (
    INC,
    Function,
    Projector,
    interpolate,
)
from firedrake.functionspaceimpl import WithGeometry
from ufl import Form, Integral
from ufl.classes import Expr, FormArgument, Zero

from ..backend.internals import repeated_interpolation
from ..backend.vectors import as_function, components, field_slices, meshes, read
from ..symbolic.densities import atoms, factor_of, solved
from ..symbolic.entries import flattened, merged, shaped
from ..symbolic.forms import followers, labels, outermost, terminals
from ..symbolic.scalars import AVERAGES, scalarise
from ..symbolic.scalars import entries as scalar_entries
from .fields import Fields
from .subdomains import indicator


class NodalDerivative:
    """Solves m(μ, w) = g(w) at each point, from the terms that do not differentiate w.

    That is exact for entries of w that neither side differentiates, and also if g(w) = m(Lu, w)
    for a matrix L. For the second case, an entry that the mass form has only under derivatives,
    such as a stream function, stands in for its own derivatives.
    """

    def __init__(self, mass: Form, space: WithGeometry) -> None:
        self._space = space
        self._indicator = cache(indicator)
        self._test, self._trial = mass.arguments()
        self._only_differentiated: set[int] = set()
        found = atoms(self._density(mass), self._test)
        undifferentiated = {atom.entry for atom in found if not atom.order}
        self._only_differentiated = {atom.entry for atom in found} - undifferentiated
        self._weight = self._density(mass)
        self._rows: dict[int, list[Expr]] = {}

    def _density(self, form: Form) -> Expr:
        """The sum of the integrands over cells, each where it applies."""
        terms: list[Expr] = []
        for integral in form.integrals():
            if integral.integral_type() == "cell":
                mesh = integral.ufl_domain()
                term = scalarise(self._without_traces(integral))
                marks = (self._indicator(mesh, "cell", label) for label in labels(integral))
                inside = [ufl.gt(mark, 0.5) for mark in marks]
                terms += [ufl.conditional(there, term, 0) for there in inside] or [term]
        density = ufl.as_ufl(sum(terms))
        fields = (x for x in terminals(density) if isinstance(x, FormArgument))
        stand_ins = {
            atom.node: flattened(field)[atom.entry]
            for field in fields
            if self._only_differentiated and field.ufl_element() == self._space.ufl_element()
            for atom in atoms(density, field)
            if atom.order and atom.entry in self._only_differentiated
        }
        return ufl.replace(density, stand_ins) if stand_ins else density

    def _without_traces(self, integral: Integral) -> Expr:
        """The integrand, less the test functions for which it is one over a boundary."""
        dimension = integral.ufl_domain().topological_dimension
        parts = (x for x in components(self._space) if x.mesh.topological_dimension > dimension)
        traces = {entry for part in parts for entry in part.values}
        tests = Form([integral]).arguments()[:1] if traces else ()
        mapping = {test: merged(traces, None, test) for test in tests}
        return ufl.replace(integral.integrand(), mapping) if mapping else integral.integrand()

    def _row(self, entry: int) -> list[Expr]:
        if entry not in self._rows:
            row = factor_of(self._weight, self._test, entry)
            size = self._space.value_size
            self._rows[entry] = [factor_of(row, self._trial, j) for j in range(size)]
        return self._rows[entry]

    def tied_to(self, entries: Collection[int]) -> list[int]:
        """The given entries, and all that the mass form couples to them."""
        rows = map(self._row, entries)
        found = {j for row in rows for j, x in enumerate(row) if not isinstance(x, Zero)}
        return sorted(entries) if found <= set(entries) else self.tied_to(found.union(entries))

    def expressions(self, g: Form, entries: Collection[int]) -> dict[int, Expr]:
        """Formulas for some entries of the μ that solves m(μ, w) = g(w)."""
        if g.empty():
            return dict.fromkeys(entries, ufl.zero())
        tied = self.tied_to(entries)
        density = self._density(g)
        (w,) = g.arguments()
        matrix = [[self._row(i)[j] for j in tied] for i in tied]
        found = solved(matrix, [factor_of(density, w, i) for i in tied])
        return {entry: found[tied.index(entry)] for entry in entries}

    def evaluator(self, g: Form, entries: Collection[int]) -> Callable[[], np.ndarray]:
        """A call that interpolates some entries of μ, with zero for the others.

        Raises NotImplementedError, perhaps only when it is called, if Firedrake cannot do that.
        """
        expressions = self.expressions(g, entries)
        jobs = []
        if any(outermost(x, _has_no_point_values) for x in expressions.values()):
            raise NotImplementedError("an average or a Quadrature coefficient has no nodal values")
        slices = field_slices(self._space)
        for field, own, dofs in zip(
            self._space, Fields((), self._space).ranges, slices, strict=True
        ):
            flat: Sequence[Expr] = [expressions.get(i, ufl.zero()) for i in own]
            if not all(isinstance(x, Zero) for x in flat):
                jobs.append((dofs, _transfer(shaped(flat, field.value_shape), field)))

        timed = followers(g) + followers(self._weight)

        def evaluate() -> np.ndarray:
            for follower in timed:
                follower.update()
            result = np.zeros(slices[-1].stop)
            for dofs, job in jobs:
                result[dofs] = job()
            return result

        return evaluate


def _transfer(value: Expr, space: WithGeometry) -> Callable[[], np.ndarray]:
    try:
        return averager(value, space)
    except NotImplementedError:  # Firedrake projects the data of such an element too.
        exact = {"ksp_type": "preonly", "pc_type": "lu"}
        projector = Projector(
            on_one_mesh(value), Function(space), solver_parameters=exact, constant_jacobian=False
        )
        return lambda: read(projector.project())


def averager(value: Expr, space: WithGeometry) -> Callable[[], np.ndarray]:
    """A call that interpolates `value`, and takes the mean over the cells where it jumps.

    The result is then the same on any number of ranks.
    """
    ones = as_function(space, np.ones(field_slices(space)[-1].stop))
    counts = np.rint(_adder(ones, space)())
    add = _adder(on_one_mesh(value), space)
    return lambda: add() / counts


def on_one_mesh(value: Expr) -> Expr:
    """`value`, with each Function on several meshes replaced by the fields that it reads."""
    functions = (x for x in terminals(value) if isinstance(x, Function))
    parts = {
        x: shaped([entry for field in x.subfunctions for entry in flattened(field)], x.ufl_shape)
        for x in functions
        if len(meshes(x.function_space())) > 1
    }
    return shaped(scalar_entries(ufl.replace(value, parts)), value.ufl_shape) if parts else value


def _adder(value: Expr, space: WithGeometry) -> Callable[[], np.ndarray]:
    """A call that gives each node the sum of what the cells around it interpolate."""
    add = repeated_interpolation(interpolate(value, space, access=INC), Function(space))
    return lambda: read(add())


def _has_no_point_values(node: Expr) -> bool:
    is_sampled = isinstance(node, Function) and node.ufl_element().family() == "Quadrature"
    return is_sampled or isinstance(node, AVERAGES)
