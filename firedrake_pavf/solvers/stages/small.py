"""The user's preconditioner, on the one small matrix."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ...backend.internals import solver_context
from ...backend.vectors import write
from ..formulation import SplitProblem
from ..operators import Operators
from ..options import SolverOptions
from ..outcome import SolveFailed
from ..plain import PlainSolver
from ..scaling import Scaling


def is_outer(key: str) -> bool:
    """Whether an option is for the solver of all stages."""
    return key.startswith(("snes_", "ksp_", "npc_"))


class AssembledSmall:
    """A PETSc preconditioner, on a matrix whose fixed part is assembled once."""

    def __init__(self, problem: SplitProblem, scaling: Scaling, options: SolverOptions) -> None:
        parameters = options.complete(problem.layout.space, linear=False)
        self._operators = Operators(
            scaling.of_problem(problem),
            parameters.pop("mat_type"),
            options.form_compiler_parameters,
        )
        self.constant = self._operators.constant
        matrix = self._operators.matrix
        self._x, self._y = matrix.createVecs()
        own = {key: value for key, value in parameters.items() if not is_outer(key)}
        self._manager = petsctools.OptionsManager(own, options.prefix, "pavf")
        matrix.setOptionsPrefix(self._manager.options_prefix)
        self.pc = PETSc.PC().create(comm=matrix.comm)
        self.pc.setOperators(matrix, matrix)
        self._manager.set_from_options(self.pc)
        self._unknown = problem.unknown

    def refresh(self) -> bool:
        return self._operators.refresh()

    def rebuild(self, unknown: np.ndarray) -> None:
        self._x.array_w[:] = unknown
        self._operators.assemble(self._x)
        with self._manager.inserted_options():
            self.pc.setUp()
            self.pc.setUpOnBlocks()

    def active(self) -> Any:
        """The context in which `pc` can be applied."""
        return nullcontext()

    def action(self, unknown: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The small Jacobian, whether or not it is assembled there."""
        write(self._unknown, unknown)
        self._x.array_w[:] = direction
        self._operators.mult(self._operators.matrix, self._x, self._y)
        return self._y.array_r.copy()


class FiredrakeSmall:
    """A preconditioner that reads the forms or the mesh, so that Firedrake must set it up."""

    def __init__(self, problem: SplitProblem, scaling: Scaling, options: SolverOptions) -> None:
        own = {key: value for key, value in options.parameters.items() if not is_outer(key)}
        once = {"snes_type": "ksponly", "ksp_type": "preonly"}
        options = replace(options, parameters=own | once, fast_path=False)
        self._solver = PlainSolver(replace(problem, linear=True), scaling, options)
        # The command line is meant for the solver of all stages.
        snes = self._solver.snes
        snes.setType("ksponly")
        snes.ksp.setType("preonly")
        snes.monitorCancel()
        snes.ksp.monitorCancel()
        self.pc, self._unknown = snes.ksp.pc, problem.unknown
        self.constant = problem.varying_jacobian().empty()

    def refresh(self) -> bool:
        return self._solver.refresh()

    def rebuild(self, unknown: np.ndarray) -> None:
        with suppress(SolveFailed):  # The solver of all stages will meet it too.
            self._solver.solve(unknown, follows=False, resume=False)
        write(self._unknown, unknown)

    @contextmanager
    def active(self) -> Iterator[None]:
        with solver_context(self._solver.variational_solver):
            yield

    def action(self, unknown: np.ndarray, direction: np.ndarray) -> np.ndarray:
        write(self._unknown, unknown)
        return self._solver.action(direction)
