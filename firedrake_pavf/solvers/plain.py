"""Solving a problem with Firedrake's own variational solver, which supports every option."""

import weakref
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from firedrake import ConvergenceError, NonlinearVariationalProblem, NonlinearVariationalSolver
from firedrake.petsc import PETSc
from ufl import Form

from ..backend.assembly import VectorAssembler
from ..backend.vectors import read, write
from ..backend.watching import Watch, inputs
from ..symbolic.forms import differentiate
from .factors.choices import around_real_fields
from .newton import RoundOffTest, iteration_counts
from .options import Manager
from .outcome import SolveFailed
from .plan import Plan
from .problems.equilibration import Equilibration
from .problems.formulation import SplitProblem


class _Solver(Manager, NonlinearVariationalSolver):
    """Firedrake's, which is a manager of options too."""


class PlainDriver:
    """Assembles the whole residual and Jacobian at every step. See `Driver` for the methods."""

    def __init__(
        self,
        problem: SplitProblem,
        scaling: Equilibration,
        plan: Plan,
        load: Callable[[], None] = lambda: None,
    ) -> None:
        """`load` is called when a step begins."""
        self._load = load
        self._layout = layout = problem.layout
        parameters = around_real_fields({**plan.iteration, **plan.factors[0]}, layout.space)
        self._null_space = scaling.layout.null_space
        assert plan.for_firedrake
        appctx, Jp, near_nullspace = plan.for_firedrake
        preconditioner = Jp(problem.jacobian()) if Jp else None
        if isinstance(preconditioner, Form):
            preconditioner = scaling.of_form(preconditioner)
        problem = scaling.of_problem(problem)
        self.unknown = problem.unknown
        self._direction = layout.function()
        self._residual = VectorAssembler(problem.residual(), plan.form_compiler_parameters)
        self._parameters = plan.form_compiler_parameters
        self._watch = Watch(inputs([problem.fixed, problem.load]))
        self._new_solver = partial(
            _Solver,
            plan.usage,
            NonlinearVariationalProblem(
                self._residual.form,
                problem.unknown,
                bcs=layout.homogeneous(),
                J=problem.jacobian(),
                Jp=preconditioner,
                form_compiler_parameters=plan.form_compiler_parameters,
            ),
            solver_parameters=parameters,
            options_prefix=plan.prefix,
            appctx=appctx,
            near_nullspace=near_nullspace(layout.space) if near_nullspace else None,
            post_function_callback=partial(_amend, weakref.ref(self)),
        )
        self._plan = plan
        self.iterations = (0, 0)
        self.test = RoundOffTest(scaling, parameters)
        self._create_solver()

    def _create_solver(self) -> None:
        self.variational_solver = self._new_solver()
        self.snes = self.variational_solver.snes
        self._has_solved = False
        if self._plan.newton:
            self.snes.setConvergenceTest(self.test)

    def reassemble_if_changed(self, stretch: float | None) -> bool:
        changed = self._watch.changed(self._layout.space.comm)
        if changed:
            self._watch.accept()
            if self._plan.lagged and self._has_solved:
                self._create_solver()  # The old one would keep its matrix.
        return changed

    def rescale(self) -> None:
        self.reassemble_if_changed(None)

    def begin_step(self) -> None:
        self.iterations = (0, 0)
        self._load()
        self._residual.follow()

    def solve(self, guess: np.ndarray | None, follows: bool, resume: bool) -> np.ndarray:
        write(self.unknown, np.zeros(self._layout.size) if guess is None else guess)
        if resume:
            self.snes.ksp.atol = 0
        self._has_solved = True
        try:
            self.variational_solver.solve()
        except ConvergenceError:
            if not self.test.passed(self.snes):
                raise SolveFailed.of(self.snes) from None
        nonlinear, linear = iteration_counts(self.snes)
        self.iterations = (self.iterations[0] + nonlinear, self.iterations[1] + linear)
        return read(self.unknown)

    def residual(self, x: np.ndarray) -> np.ndarray:
        write(self.unknown, self._null_space.centred(x))
        return self._on_free_nodes(self._residual)

    def final_residual(self, solution: np.ndarray) -> np.ndarray:
        return self.residual(solution)

    def action(self, direction: np.ndarray) -> np.ndarray:
        write(self._direction, direction)
        return self._on_free_nodes(self._action)

    @cached_property
    def _action(self) -> VectorAssembler:
        form = differentiate(self._residual.form, self.unknown, self._direction)
        return VectorAssembler(form, self._parameters)

    def _on_free_nodes(self, assembler: VectorAssembler) -> np.ndarray:
        values = self._null_space.balanced(np.array(assembler()))
        values[self._layout.constrained] = 0
        return values


def _amend(driver: "weakref.ref[PlainDriver]", x: PETSc.Vec, residual: PETSc.Vec) -> None:
    """Complete Firedrake's residual."""
    if (alive := driver()) is None:
        return
    if alive._null_space:  # No form can take the mean of the unknown.
        residual.array_w[:] = alive.residual(x.array_r)
        write(alive.unknown, x.array_r)
    # An inexact linear solve moves Dirichlet values, and with zero here they would never return.
    constrained = alive._layout.constrained
    residual.array[constrained] = x.array_r[constrained]
