"""Solving for the algebraic fields, with the others held fixed."""

from collections.abc import Callable

import numpy as np
from firedrake import ConvergenceError, Function, TestFunction, TrialFunction
from ufl import Form
from ufl.classes import Expr

from ..backend.vectors import Writer
from ..schemes.rule import Hamiltonian
from ..solvers.checked import checked_solver
from ..solvers.formulation import SplitProblem
from ..solvers.layout import Boundary, layout_of_fields
from ..solvers.options import SolverOptions
from ..structure.algebraic import AlgebraicFields
from ..symbolic.degree import form_degree
from ..symbolic.entries import flattened, shaped, simplified
from ..symbolic.forms import differentiate
from .work import Work


class AlgebraicSolver:
    """Makes H stationary in them. That is a linear solve if H is at most quadratic in them."""

    def __init__(
        self,
        H: Hamiltonian,
        fields: AlgebraicFields,
        boundary: Boundary,
        options: SolverOptions,
        set_clock: Callable[[float], None],
        work: Work,
    ) -> None:
        self._dofs, self._set_clock, self._work = fields.dofs, set_clock, work
        space, options = H.u.function_space(), options.for_algebraic()
        layout = layout_of_fields(space, fields.numbers, boundary, not options.needs_fields)
        self._place = layout.places[0]
        state, unknown = Function(space), layout.function()
        self._write = Writer(state)

        def embedded(z: Expr) -> Expr:
            values = iter(flattened(layout.split(z)[0]))
            flat = [next(values) if i in fields.entries else 0 for i in range(space.value_size)]
            return shaped(flat, H.u.ufl_shape)

        def gradient(form: Form, at: Expr) -> Form:
            w = TestFunction(space)
            mapping = {H.u: at, w: embedded(TestFunction(layout.space))}
            return simplified(differentiate(form, H.u, w), mapping)

        fixed = gradient(H.quadratic, embedded(TrialFunction(layout.space)))
        load = gradient(H.quadratic, TrialFunction(space))
        varying = gradient(H.rest, state + embedded(unknown))
        linear = form_degree(varying, unknown) <= 1
        problem = SplitProblem(layout, unknown, fixed, load, state, varying, linear)
        self._solver = checked_solver(problem, options, None)

    def refresh(self) -> None:
        self._solver.refresh()

    def __call__(self, values: np.ndarray, time: float) -> np.ndarray:
        """`values`, with the algebraic fields right. They must have their Dirichlet data."""
        self._set_clock(time)
        self._write(values)
        try:
            change = self._solver.solve(values[self._dofs], None, follows=False)
        except ConvergenceError as error:
            raise type(error)(f"the algebraic fields could not be found: {error}") from error
        self._work.add(0, int(self._solver.iterations[1]))
        result = values.copy()
        result[self._dofs] += change[self._place]
        return result
