"""Preconditioners for the Jacobian of a problem with one stage."""

from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ...backend.internals import solver_context
from ...backend.vectors import open_vector, write
from ..factors.factorisation import Factorisation
from ..outcome import SolveFailed
from ..plain import PlainDriver
from ..plan import Plan
from ..problems.operators import Operators
from .base import Preconditioner

_LEAST_ITERATIONS = 4  # that a solve with old factors costs, with the prediction of its guess


class OneStage(Preconditioner):
    """A preconditioner that PETSc builds from an assembled matrix, and applies."""

    def rebuild(self, unknown: np.ndarray) -> bool:
        self.follow_newton(unknown)
        self._set_up()
        self.policy.rebuilt(self.pc)
        return True

    def follow_newton(self, unknown: np.ndarray) -> None:
        """Fill `matrix`. PETSc then sets `pc` up again, unless the user has it lag."""

    def _set_up(self) -> None: ...

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec, np.ndarray]:
        x, y = self.matrix.createVecs()
        return x, *open_vector(y)

    def solve(self, residual: np.ndarray) -> np.ndarray:
        x, y, solution = self._vectors
        x.array_w[:] = residual
        with self.active():
            self.pc.apply(x, y)
        return solution


class Assembled(OneStage):
    """PETSc's own, on a matrix whose fixed part is assembled once."""

    def __init__(self, operators: Operators, plan: Plan, exact: bool) -> None:
        super().__init__(operators.constant)
        self._operators = operators
        self.matrix = operators.matrix
        self._exact = exact
        choices = plan.exact_factors if exact else plan.factors
        self._factorisation = Factorisation(self.matrix, choices, plan.prefix, plan.usage)
        self.active = self._factorisation.active  # type: ignore[method-assign]
        self._follow_factorisation()

    def _follow_factorisation(self) -> None:
        self.pc = self._factorisation.pc
        self.name = self._factorisation.name

    @property
    def is_exact(self) -> bool:
        stands = self.policy.due or self.policy.stretch == 1
        return self._exact and stands and self._factorisation.is_complete

    @property
    def is_cheap(self) -> bool:
        return 0 < self.policy.cost < _LEAST_ITERATIONS and self._factorisation.is_complete

    @property
    def is_on_trial(self) -> bool:
        return self._factorisation.is_on_trial

    def follow_newton(self, unknown: np.ndarray) -> None:
        self._operators.assemble(unknown)

    def _set_up(self) -> None:
        self._factorisation.set_up()
        self._follow_factorisation()

    def strengthen(self, failure: SolveFailed) -> bool:
        moved = failure.linear and self._factorisation.move_on(str(failure))
        self._follow_factorisation()
        self.policy.due |= moved
        return moved

    @property
    def given_up(self) -> dict[str, str]:
        return self._factorisation.given_up

    @property
    def factors(self) -> list[PETSc.PC]:
        return [self.pc] if self._factorisation.is_set_up else []


class OnCells(Assembled):
    """Of `Operators.on_cells`. Its factors are a fraction of the size, and serve in a slow flow."""

    has_the_jacobian = False
    most_applications = 30  # which take about as long as a solve with whole factors

    def __init__(self, operators: Operators, plan: Plan) -> None:
        super().__init__(operators, plan, exact=False)

    def _follow_factorisation(self) -> None:
        super()._follow_factorisation()
        self.name += " without the terms between cells"

    @property
    def is_cheap(self) -> bool:
        return False

    def refresh(self, changed: bool, stretch: float | None) -> None:
        super().refresh(self._operators.reassemble_if_changed() or changed, stretch)

    def strengthen(self, failure: SolveFailed) -> bool:
        return False


class SetUpByFiredrake(OneStage):
    """One that reads the forms or the mesh hierarchy."""

    def __init__(self, operators: Operators, plan: Plan) -> None:
        super().__init__(operators.constant)
        problem = replace(operators.unscaled, linear=True)
        self._driver = PlainDriver(problem, operators.scaling, plan)
        snes = self._driver.snes
        self.name = plan.decisions["Preconditioner"].choice
        # The command line is meant for the solver around this one.
        snes.setType("ksponly")
        snes.ksp.setType("preonly")
        snes.monitorCancel()
        snes.ksp.monitorCancel()
        self.pc = snes.ksp.pc
        self.matrix = snes.getJacobian()[1]
        self._unknown = problem.unknown

    def refresh(self, changed: bool, stretch: float | None) -> None:
        super().refresh(self._driver.reassemble_if_changed(stretch) or changed, stretch)

    def follow_newton(self, unknown: np.ndarray) -> None:
        with suppress(SolveFailed):  # The solver around this one will meet it too.
            self._driver.solve(unknown, follows=False, resume=False)
        write(self._unknown, unknown)

    def active(self) -> AbstractContextManager[object]:
        return solver_context(self._driver.variational_solver)


def own_preconditioner(operators: Operators, plan: Plan, stand_in: bool = False) -> OneStage:
    """If the problem is only a `stand_in` for another, nothing is gained by solving it exactly."""
    if plan.set_up_by:
        return SetUpByFiredrake(operators, plan.set_up_by)
    return Assembled(operators, plan, exact=operators.constant and not stand_in)
