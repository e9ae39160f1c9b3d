"""Dirichlet data, μ on the boundary, and interpolants in the forms, as nodes."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from ufl.classes import Expr, Zero

from ..backend.vectors import field_slices, read, write
from ..errors import NotDifferentiable
from ..solvers.problems.layout import on_the_nodes_of
from ..symbolic.entries import shaped
from ..symbolic.forms import describe_operator, nonlocal_operators, terminals, time_derivative
from .graph import Linear, Node, Sum
from .linearisation_point import LinearisationPoint, Settings
from .terms import Interpolated


def _alone(space: WithGeometry) -> Any:
    return FunctionSpace(space.mesh().unique(), space.ufl_element())


def _interpolated(expression: Expr, space: WithGeometry, what: str) -> Interpolated:
    meshes = {
        x.function_space().mesh().unique() for x in terminals(expression) if isinstance(x, Function)
    }
    if nonlocal_operators(expression) or meshes - {space.mesh().unique()}:
        raise NotDifferentiable(
            f"A control reaches {what} through another mesh, an inner interpolation or an external "
            "operator. Put that value into a Function first, while pyadjoint records."
        )
    return Interpolated(expression, _alone(space))


def add_stand_ins(linearisation: LinearisationPoint) -> None:
    """Count those interpolants as parameters that are made from parameters."""
    for function, node in linearisation.system.forms.prepared.interpolants.stand_ins.items():
        if not linearisation.varies_in(node):
            continue
        what = describe_operator(node)
        space = function.function_space()
        operand = node.ufl_operands[0] if isinstance(node, ufl.Interpolate) else node
        term = linearisation.kept(function, lambda: _interpolated(operand, space, what))  # noqa: B023
        linearisation.parameters[function] = term(linearisation, {}, ()).valued(read(function))


class Data:
    """The Dirichlet data of the present conditions, as nodes."""

    def __init__(self, linearisation: LinearisationPoint) -> None:
        system = linearisation.system
        self._space = system.space
        boundary = system.boundary
        self._expressions = boundary.expressions
        self._terms = dict[Any, Interpolated]()
        self._spaces = [bc.function_space() for bc in boundary.applied]
        # For each degree of freedom: the last condition on it, and its place in that one's space.
        self._owners, self._places = np.full((2, linearisation.size), -1)
        for number, (bc, space) in enumerate(zip(boundary.applied, self._spaces, strict=True)):
            places = Function(space)
            marker = Function(self._space)
            write(places, 1.0 + np.arange(read(places).size))
            on_the_nodes_of(bc)(space, places, bc.sub_domain).apply(marker)
            marked = read(marker).astype(int)
            self._owners[marked > 0] = number
            self._places[marked > 0] = marked[marked > 0] - 1
        self._sizes = [read(Function(space)).size for space in self._spaces]

    @staticmethod
    def of(linearisation: LinearisationPoint) -> "Data":
        expressions = linearisation.system.boundary.expressions
        return linearisation.kept(("data", *expressions), lambda: Data(linearisation))

    def imposed(self, linearisation: LinearisationPoint, level: Node, time: float) -> Node:
        def value() -> np.ndarray:
            return linearisation.system.boundary.imposed(level.value[0], time)

        return _Known(
            [level * (self._owners < 0), *self._varying(linearisation, time, False)], value
        )

    def rates(self, linearisation: LinearisationPoint, time: float) -> Node:
        varying = (
            self._varying(linearisation, time, True) if linearisation.system.boundary.moving else ()
        )
        return _Known(
            varying,
            lambda: linearisation.system.boundary.rates(time, linearisation.system.time.step_size),
        )

    def _varying(
        self, linearisation: LinearisationPoint, time: float, rate: bool
    ) -> Iterator[Node]:
        t = linearisation.system.time.t
        for number, data in enumerate(self._expressions):
            if not linearisation.varies_in(data):
                continue
            space = self._spaces[number]
            data = time_derivative(data, t) if rate else data
            if isinstance(data, Zero):
                continue
            if data in linearisation.parameters and data.ufl_element() == space.ufl_element():
                whole = linearisation.parameters[data]
            else:
                if (number, rate) not in self._terms:
                    self._terms[number, rate] = _interpolated(data, space, "the Dirichlet data")
                whole = self._terms[number, rate](linearisation, {}, [(t, time)])
            ours = np.flatnonzero(self._owners == number)
            yield whole.at(self._places[ours], self._sizes[number]).placed(ours, linearisation.size)


class _Known(Sum):
    """A node whose value is given, and whose terms supply only its derivatives."""

    def __init__(self, terms: Any, value: Any) -> None:
        super().__init__(terms)
        self._value = value

    def evaluate(self) -> np.ndarray:
        return self._value()[None]


def boundary_mu_varies(linearisation: LinearisationPoint) -> bool:
    """Whether μ can change on a Dirichlet boundary. It may well be zero there at present."""
    system = linearisation.system
    if not system.boundary_mu.are_possible:
        return False
    if data_vary(linearisation):
        linearisation.kept("any data", system.boundary_mu.require_any_data)
    return (
        system.boundary_mu.coupled
        or data_vary(linearisation)
        or linearisation.varies_in(system.hamiltonian.whole, system.forms.mass)
    )


def data_vary(linearisation: LinearisationPoint) -> bool:
    boundary = linearisation.system.boundary
    return len(boundary.applied) < len(boundary.conditions) or linearisation.varies_in(
        *boundary.expressions
    )


class BoundaryMuValues:
    """Some entries of μ, point by point, on the Dirichlet nodes. It is zero on all others."""

    def __init__(self, linearisation: LinearisationPoint, entries: Mapping[int, Expr]) -> None:
        space = linearisation.system.space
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
        linearisation: LinearisationPoint,
        known: Mapping[Function, Node | None],
        *rows: Settings,
    ) -> Node:
        free = linearisation.system.boundary.free

        def on_boundary(values: np.ndarray) -> np.ndarray:
            return np.where(free, 0, values)  # The others need not be finite.

        parts = (
            term(linearisation, known, *rows).placed(dofs, linearisation.size)
            for term, dofs in self._terms
        )
        return Linear(
            Sum([Node(np.zeros((len(rows), linearisation.size))), *parts]), on_boundary, on_boundary
        )
