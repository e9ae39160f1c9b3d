"""Forms and interpolated expressions as nodes, with kernels for their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Function, TestFunction, interpolate
from firedrake.functionspaceimpl import WithGeometry
from ufl import Form
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Zero

from ..backend.assembly import Parameters, ScalarAssembler, VectorAssembler
from ..backend.internals import repeated_interpolation
from ..backend.products import Product
from ..backend.vectors import Writer, field_slices, is_mixed, is_real, meshes, read, write
from ..backend.watching import Watch, inputs
from ..solvers.problems.formulation import applied
from ..solvers.problems.linearised import swapped
from ..structure.nodal_derivative import averager, on_one_mesh
from ..symbolic.forms import differentiate, differentiate_along, followers, substitute, terminals
from .graph import Changes, Node, summed_up
from .linearisation_point import LinearisationPoint, Settings

Compute = Callable[[], np.ndarray]
Kernel = tuple[Compute, set[Any]]  # and the Functions that it reads


class Term(ABC):
    """Kernels are made at first use. They read changes from `direction`s, and a `weight`."""

    def __init__(self, expression: Form | Expr) -> None:
        self._expression = expression
        self.reads = set(terminals(expression))
        self.followers = followers(expression)
        self._kernels: dict[Any, Kernel | None] = {}
        self._directions: dict[Function, Function] = {}
        self._writers: dict[Function, Writer] = {}

    def __call__(
        self,
        linearisation: LinearisationPoint,
        known: Mapping[Function, Node | None],
        *rows: Settings,
    ) -> Node:
        """With these values of our own Functions, and a row for each of the settings."""
        return Evaluation(self, linearisation, known, rows)

    def write(self, function: Function, values: np.ndarray) -> None:
        if function not in self._writers:
            self._writers[function] = Writer(function)
        self._writers[function](values)

    def direction(self, variable: Function) -> Function:
        if variable not in self._directions:
            self._directions[variable] = Function(variable.function_space())
        return self._directions[variable]

    def kernel(self, along: tuple[Function, ...], by: Function | None) -> Kernel | None:
        """For the derivative `along` some variables, or for the gradient of that `by` another."""
        if (along, by) not in self._kernels:
            expression = self._expression
            if along:
                expression = self._derivative(expression, {x: self.direction(x) for x in along})
            found = None
            if expression is not None:
                found = self._value(expression) if by is None else self._gradient(expression, by)
            self._kernels[along, by] = found
        return self._kernels[along, by]

    @abstractmethod
    def weigh(self, weight: np.ndarray) -> None: ...

    @abstractmethod
    def _derivative(self, expression: Form | Expr, directions: Mapping[Function, Expr]) -> Any:
        """None if it is zero."""

    @abstractmethod
    def _value(self, expression: Form | Expr) -> Kernel: ...

    @abstractmethod
    def _weighed(self, expression: Form | Expr) -> Callable[[], float]:
        """The weight times the value."""

    @abstractmethod
    def _nodal_gradient(self, expression: Form | Expr, variable: Function) -> Kernel | None: ...

    def _gradient(self, expression: Form | Expr, variable: Function) -> Kernel | None:
        space = variable.function_space()
        if is_mixed(space) or not is_real(space):
            return self._nodal_gradient(expression, variable)
        # Each rank needs the whole of each entry.
        unit = Function(space)
        if (derivative := self._derivative(expression, {variable: unit})) is None:
            return None
        weighed = self._weighed(derivative)

        def entry(values: np.ndarray) -> float:
            write(unit, values)
            return weighed()

        units = np.eye(space.value_size)
        return lambda: np.array(list(map(entry, units))), set(terminals(derivative))


class FormTerm(Term):
    """A 1-form or a 0-form."""

    def __init__(self, form: Form, parameters: Parameters) -> None:
        super().__init__(form)
        self._parameters = parameters
        self._factor = 1.0
        self._weights = {v: Function(v.function_space()) for v in form.arguments()}

    def weigh(self, weight: np.ndarray) -> None:
        for function in self._weights.values():
            self.write(function, weight)
        self._factor = 1 if self._weights else weight.item()

    def _derivative(self, expression: Form, directions: Mapping[Function, Expr]) -> Form | None:
        derivative = differentiate_along(expression, directions)
        return None if derivative.empty() else derivative

    def _value(self, expression: Form) -> Kernel:
        kind = VectorAssembler if self._weights else ScalarAssembler
        assemble = kind(expression, self._parameters)
        return lambda: np.array(assemble(), ndmin=1), set(terminals(expression))

    def _weighed(self, expression: Form) -> Callable[[], float]:
        assemble = ScalarAssembler(substitute(expression, self._weights), self._parameters)
        return lambda: self._factor * assemble()

    def _nodal_gradient(self, expression: Form, variable: Function) -> Kernel | None:
        test = TestFunction(variable.function_space())
        gradient = differentiate(substitute(expression, self._weights), variable, test)
        if gradient.empty():
            return None
        assemble = VectorAssembler(gradient, self._parameters)
        return lambda: self._factor * assemble(), set(terminals(gradient))


class Interpolated(Term):
    """An expression in a space that is not mixed. Where it jumps, a node gets the cells' mean."""

    def __init__(self, expression: Expr, space: WithGeometry) -> None:
        super().__init__(expression)
        self._space = space
        self._weight = Cofunction(space.dual())

    def weigh(self, weight: np.ndarray) -> None:
        write(self._weight, weight)

    def _derivative(self, expression: Expr, directions: Mapping[Function, Expr]) -> Expr | None:
        pairs = [(x, dx) for x, dx in directions.items() if x in set(terminals(expression))]
        parts = [expand_derivatives(ufl.derivative(expression, x, dx)) for x, dx in pairs]
        parts = [part for part in parts if not isinstance(part, Zero)]
        return sum(parts[1:], parts[0]) if parts else None

    def _value(self, expression: Expr) -> Kernel:
        return averager(expression, self._space), set(terminals(expression))

    def _weighed(self, expression: Expr) -> Callable[[], float]:
        value = averager(expression, self._space)
        comm = self._space.comm
        return lambda: comm.allreduce(read(self._weight) @ value())

    def _nodal_gradient(self, expression: Expr, variable: Function) -> Kernel | None:
        space = variable.function_space()
        if len(meshes(space)) > 1:
            return self._gradient_by_fields(expression, variable)
        if (derivative := self._derivative(expression, {variable: TestFunction(space)})) is None:
            return None
        transposed = interpolate(on_one_mesh(derivative), self._weight)
        assemble = repeated_interpolation(transposed, Cofunction(space.dual()))
        return lambda: read(assemble()), set(terminals(derivative))

    def _gradient_by_fields(self, expression: Expr, variable: Function) -> Kernel:
        """Firedrake interpolates from only one mesh at a time."""
        separate = on_one_mesh(expression)
        slices = field_slices(variable.function_space())
        kernels = [self._gradient(separate, field) for field in variable.subfunctions]

        def gradient() -> np.ndarray:
            result = np.zeros(slices[-1].stop)
            for dofs, kernel in zip(slices, kernels, strict=True):
                result[dofs] = kernel[0]()[: dofs.stop - dofs.start] if kernel else 0
            return result

        return gradient, set(terminals(expression))


class Evaluation(Node):
    """A term at given inputs: first what is `known`, a row for each of `rows`, then parameters."""

    def __init__(
        self,
        term: Term,
        linearisation: LinearisationPoint,
        known: Mapping[Function, Node | None],
        rows: Sequence[Settings],
    ) -> None:
        self._term = term
        self._linearisation = linearisation
        self._rows = rows
        self._own = {f: node for f, node in known.items() if node and f in term.reads}
        every = self._own | {
            f: node for f, node in linearisation.parameters.items() if f in term.reads
        }
        self._variables = list(every)
        super().__init__(None, list(every.values()))

    def _by_rows(
        self, changes: Changes, by: Function | None, weight: np.ndarray | None = None
    ) -> np.ndarray | None:
        term = self._term
        pairs = zip(self._variables, changes, strict=False)
        given = {x: change for x, change in pairs if change is not None}
        if not (kernel := term.kernel(tuple(given), by)):
            return None
        compute, reads = kernel
        # Other nodes of this term may be evaluated here, so nothing is written before.
        values = {f: node.value for f, node in self._own.items() if f in reads}
        values |= {term.direction(x): change for x, change in given.items()}
        results = []
        for row, settings in enumerate(self._rows):
            self._linearisation.put(settings)
            for follower in term.followers:
                follower.update()
            for function, rows in values.items():
                if row < len(rows):
                    term.write(function, rows[row])
            if weight is not None:
                term.weigh(weight[row])
            results.append(compute())
        if by is not None and by not in self._own:
            return sum(results[1:], results[0])[None]
        return results[0][None] if len(results) == 1 else np.array(results)

    def evaluate(self) -> np.ndarray:
        value = self._by_rows((), None)
        assert value is not None
        return value

    def tangent(self, changes: Changes) -> np.ndarray | None:
        return self._by_rows(changes, None)

    def pullback(self, weight: np.ndarray, wanted: Sequence[bool]) -> Changes:
        return self.curvature(weight, (), wanted)

    def curvature(self, weight: np.ndarray, changes: Changes, wanted: Sequence[bool]) -> Changes:
        pairs = zip(self._variables, wanted, strict=True)
        return [self._by_rows(changes, x, weight) if needed else None for x, needed in pairs]


class MatrixTerm:
    """A bilinear form that seldom changes, which is applied as a matrix."""

    def __init__(self, form: Form, parameters: Parameters, symmetric: bool = False) -> None:
        self._form = form
        self._parameters = parameters
        self._symmetric = symmetric
        self._products: dict[bool, tuple[Product, Watch]] = {}
        self._checked: dict[bool, Any] = {}  # for whom each was last brought up to date

    def __call__(
        self, linearisation: LinearisationPoint, operand: Node, settings: Settings = ()
    ) -> Node | None:
        return (
            None if self._form.empty() else _Multiplication(self, linearisation, operand, settings)
        )

    @cached_property
    def as_form(self) -> tuple[FormTerm, Function]:
        operand = Function(self._form.arguments()[1].function_space())
        return FormTerm(applied(self._form, operand), self._parameters), operand

    def times(self, rows: np.ndarray, transposed: bool, client: int) -> np.ndarray:
        key = transposed and not self._symmetric
        if key not in self._products:
            form = swapped(self._form) if key else self._form
            self._products[key] = Product(form, self._parameters), Watch(inputs([form]))
        product, watch = self._products[key]
        if self._checked.get(key) != client and watch.changed(product.matrix.comm.tompi4py()):
            product.assemble()
            watch.accept()
        self._checked[key] = client
        return product(rows).copy()


class _Multiplication(Evaluation):
    def __init__(
        self,
        matrix: MatrixTerm,
        linearisation: LinearisationPoint,
        operand: Node,
        settings: Settings,
    ) -> None:
        term, function = matrix.as_form
        super().__init__(term, linearisation, {function: operand}, ())
        self._matrix = matrix
        self._settings = settings

    def _times(self, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        self._linearisation.put(self._settings)
        return self._matrix.times(rows, transposed, self.number)

    def _by_rows(
        self, changes: Changes, by: Function | None, weight: np.ndarray | None = None
    ) -> np.ndarray | None:
        self._rows = [self._settings] * len(self.inputs[0].value if weight is None else weight)
        return super()._by_rows(changes, by, weight)

    def evaluate(self) -> np.ndarray:
        return self._times(self.inputs[0].value)

    def tangent(self, changes: Changes) -> np.ndarray | None:
        first, *others = changes
        varies = any(change is not None for change in others)
        by_parameters = super().tangent([None, *others]) if varies else None
        return summed_up([None if first is None else self._times(first), by_parameters])

    def pullback(self, weight: np.ndarray, wanted: Sequence[bool]) -> Changes:
        _, *others = super().pullback(weight, [False, *wanted[1:]])
        return [self._times(weight, transposed=True) if wanted[0] else None, *others]
