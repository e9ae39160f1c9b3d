"""Solving a problem with Firedrake's own variational solver, which supports every option."""

import numpy as np
from firedrake import (
    ConvergenceError,
    DirichletBC,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
)

from ..symbolic.forms import total
from ..vectors import read, write
from .formulation import Problem
from .newton import RoundOffTest, failure
from .options import SolverOptions


class PlainSolver:
    """Assembles the whole residual and Jacobian at every step."""

    def __init__(
        self, problem: Problem, options: SolverOptions, bcs: tuple[DirichletBC, ...]
    ) -> None:
        space = problem.layout.space
        self._unknown, self._size = problem.unknown, problem.layout.size
        parameters = options.complete(space, problem.linear)
        jacobian = total([problem.fixed, problem.varying_jacobian()])
        near_nullspace = options.near_nullspace
        self._solver = NonlinearVariationalSolver(
            NonlinearVariationalProblem(
                problem.residual(),
                problem.unknown,
                bcs=problem.layout.homogeneous(bcs),
                J=jacobian,
                Jp=options.Jp(jacobian) if options.Jp else None,
                form_compiler_parameters=options.form_compiler_parameters,
            ),
            solver_parameters=parameters,
            options_prefix=options.prefix,
            appctx=options.appctx,
            near_nullspace=near_nullspace(space) if near_nullspace else None,
        )
        self.snes = self._solver.snes
        self._test = RoundOffTest(problem.layout, parameters)
        if self.snes.getType() != "ksponly":
            self.snes.setConvergenceTest(self._test)

    def refresh(self) -> None:
        """Nothing is kept, so nothing can go stale."""

    def solve(self, sizes: np.ndarray, guess: np.ndarray | None, follows: bool) -> np.ndarray:
        """The solution; see `FastSolver.solve`."""
        self._test.sizes = sizes
        write(self._unknown, np.zeros(self._size) if guess is None else guess)
        try:
            self._solver.solve()
        except ConvergenceError:
            if reason := failure(self.snes, self._test):
                raise ConvergenceError(f"the solver stopped with {reason}") from None
        return read(self._unknown)
