"""Dirichlet data, μ on the boundary, and interpolants in the forms, as nodes."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import ufl
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr, Zero

from ..backend.vectors import field_slices, read, write
from ..errors import NotDifferentiable
from ..solvers.problems.layout import on_the_nodes_of
from ..stepping.equation.boundary import Boundary
from ..structure.nodal_derivative import on_one_mesh
from ..symbolic.entries import shaped
from ..symbolic.forms import describe_operator, nonlocal_operators, terminals
from .graph import Linear, Node, Sum
from .linearisation_point import LinearisationPoint, Settings
from .terms import Interpolated


def _interpolated(expression: Expr, space: WithGeometry, what: str) -> Interpolated:
    mesh = space.mesh().unique()
    functions = (x for x in terminals(on_one_mesh(expression)) if isinstance(x, Function))
    meshes = {x.function_space().mesh().unique() for x in functions}
    if nonlocal_operators(expression) or meshes - {mesh}:
        raise NotDifferentiable(
            f"A control reaches {what} through another mesh, an inner interpolation or an external "
            "operator. Put that value into a Function first, while pyadjoint records."
        )
    return Interpolated(expression, FunctionSpace(mesh, space.ufl_element()))


def add_stand_ins(point: LinearisationPoint) -> None:
    """Count those interpolants as parameters that are made from parameters."""
    for function, node in point.system.forms.prepared.interpolants.stand_ins.items():
        if not point.varies_in(node):
            continue
        what = describe_operator(node)
        space = function.function_space()
        operand = node.ufl_operands[0] if isinstance(node, ufl.Interpolate) else node
        term = point.kept(function, lambda: _interpolated(operand, space, what))  # noqa: B023
        point.parameters[function] = term(point, {}, ()).valued(read(function))


class Data:
    """The Dirichlet data of the present conditions, as nodes."""

    def __init__(self, point: LinearisationPoint, boundary: Boundary) -> None:
        system = point.system
        self._boundary = boundary
        self._terms = dict[tuple[int, bool], Interpolated]()
        # For each degree of freedom: the last condition on it, and its place in that one's space.
        self._owners, self._places = np.full((2, point.size), -1)
        self._sizes = []
        for number, bc in enumerate(boundary.applied):
            places = Function(bc.function_space())
            marker = Function(system.space)
            self._sizes.append(read(places).size)
            write(places, 1.0 + np.arange(self._sizes[-1]))
            on_the_nodes_of(bc)(bc.function_space(), places, bc.sub_domain).apply(marker)
            marked = read(marker).astype(int)
            self._owners[marked > 0] = number
            self._places[marked > 0] = marked[marked > 0] - 1

    @staticmethod
    def of(point: LinearisationPoint, boundary: Boundary | None = None) -> "Data":
        """The data of u, unless another `boundary` is given."""
        boundary = boundary or point.system.boundary
        return point.kept((boundary, *boundary.expressions), lambda: Data(point, boundary))

    def values(self, point: LinearisationPoint, time: float) -> Node:
        """The data, and zero on the other nodes."""
        return self.imposed(point, Node(np.zeros((1, point.size))), time)

    def imposed(self, point: LinearisationPoint, level: Node, time: float) -> Node:
        def value() -> np.ndarray:
            return self._boundary.imposed(level.value[0], time)

        return _Known([level * (self._owners < 0), *self._varying(point, time, rate=False)], value)

    def rates(self, point: LinearisationPoint, time: float) -> Node:
        varying = self._varying(point, time, rate=True) if self._boundary.moving else ()
        return _Known(
            varying,
            lambda: self._boundary.rates(time, point.system.time.step_size),
        )

    def _varying(self, point: LinearisationPoint, time: float, rate: bool) -> Iterator[Node]:
        t = point.system.time.t
        boundary = self._boundary
        for number, data in enumerate(boundary.expressions):
            if not point.varies_in(data):
                continue
            space = boundary.applied[number].function_space()
            data = point.system.time.rate(data) if rate else data
            if isinstance(data, Zero):
                continue
            if data in point.parameters and data.ufl_element() == space.ufl_element():
                whole = point.parameters[data]
            else:
                if (number, rate) not in self._terms:
                    self._terms[number, rate] = _interpolated(data, space, "the Dirichlet data")
                whole = self._terms[number, rate](point, {}, [(t, time), *point.at(time)])
            ours = np.flatnonzero(self._owners == number)
            yield whole.at(self._places[ours], self._sizes[number]).placed(ours, point.size)


class _Known(Sum):
    """A node whose value is given, and whose terms supply only its derivatives."""

    def __init__(self, terms: Iterable[Node], value: Callable[[], np.ndarray]) -> None:
        super().__init__(terms)
        self._value = value

    def evaluate(self) -> np.ndarray:
        return self._value()[None]


def boundary_mu_varies(point: LinearisationPoint) -> bool:
    """Whether μ can change on a Dirichlet boundary. It may well be zero there at present."""
    system = point.system
    if not system.boundary_mu.are_possible:
        return False
    if data_vary(point):
        point.kept("any data", system.boundary_mu.require_any_data)
    return (
        system.boundary_mu.coupled
        or data_vary(point)
        or point.varies_in(system.hamiltonian.whole, system.forms.mass)
    )


def data_vary(point: LinearisationPoint) -> bool:
    boundary = point.system.boundary
    return len(boundary.applied) < len(boundary.conditions) or point.varies_in(
        *boundary.expressions
    )


class BoundaryMuValues:
    """Some entries of μ, point by point, on the Dirichlet nodes. It is zero on all others."""

    def __init__(self, point: LinearisationPoint, entries: Mapping[int, Expr]) -> None:
        space = point.system.space
        first = 0
        self._terms = []
        for field, dofs in zip(space, field_slices(space), strict=True):
            flat = [entries.get(first + i, ufl.zero()) for i in range(field.value_size)]
            first += field.value_size
            if not all(isinstance(x, Zero) for x in flat):
                term = _interpolated(
                    shaped(flat, field.value_shape), field, "δH/δu on a Dirichlet boundary"
                )
                self._terms.append((term, dofs))

    def __call__(
        self,
        point: LinearisationPoint,
        known: Mapping[Function, Node | None],
        *rows: Settings,
    ) -> Node:
        free = point.system.boundary_mu.free

        def on_boundary(values: np.ndarray) -> np.ndarray:
            return np.where(free, 0, values)  # The others need not be finite.

        parts = (term(point, known, *rows).placed(dofs, point.size) for term, dofs in self._terms)
        return Linear(
            Sum([Node(np.zeros((len(rows), point.size))), *parts]), on_boundary, on_boundary
        )
