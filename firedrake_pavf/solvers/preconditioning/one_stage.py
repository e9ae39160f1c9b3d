"""Preconditioners for the Jacobian of a problem with one stage."""

from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import cached_property
from operator import truediv

import numpy as np
from firedrake.petsc import PETSc

from ...backend.internals import solver_context
from ...backend.vectors import open_vector, write
from ..factors.factorisation import Factorisation
from ..outcome import SolveFailed
from ..plain import PlainDriver
from ..plan import Plan
from ..problems.equilibration import Equilibration
from ..problems.operators import Operators
from .base import Preconditioner

_LEAST_ITERATIONS = 4  # that a solve with old factors costs, with the prediction of its guess


class OneStage(Preconditioner):
    """A preconditioner that PETSc builds from an assembled matrix, and applies."""

    def __init__(self, constant: bool, scaling: Equilibration) -> None:
        super().__init__(constant)
        self.scaling = scaling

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
        super().__init__(operators.constant, operators.scaling)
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
        super().__init__(operators.constant, operators.scaling)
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


class Borrowed(OneStage):
    """The preconditioner of a similar problem, as it stands, which spares a factorisation.

    A short run of shallow water at order 4 takes over three times as long without it.
    """

    name = "the preconditioner of the main solver"
    most_iterations = 20  # one of its own would need a handful, and soon pay for itself

    def __init__(self, lender: Preconditioner, scaling: Equilibration) -> None:
        assert isinstance(lender, OneStage)
        super().__init__(True, scaling)
        self.matrix = PETSc.Mat().createConstantDiagonal(
            lender.matrix.getSizes(), 1, comm=lender.matrix.comm
        )
        self.pc = PETSc.PC().createPython(_Rescaled(lender, scaling), comm=self.matrix.comm)
        self.pc.setOperators(self.matrix, self.matrix)

    def refresh(self, changed: bool, stretch: float | None) -> None:
        """The lender does that."""


class _Rescaled:
    def __init__(self, lender: OneStage, scaling: Equilibration) -> None:
        self._lender = lender
        self._scaling = scaling

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        theirs = self._lender.scaling
        ours = self._scaling
        size = x.getLocalSize()

        def ratio(first: np.ndarray | float, second: np.ndarray | float) -> np.ndarray | float:
            # The factors of a solver for several stages repeat for each.
            return truediv(*(f if isinstance(f, float) else f[:size] for f in (first, second)))

        solved = self._lender.solve(x.array_r * ratio(theirs.weights, ours.weights))
        np.multiply(solved, ratio(theirs.units, ours.units), out=y.array_w)


def own_preconditioner(operators: Operators, plan: Plan, stand_in: bool = False) -> OneStage:
    """If the problem is only a `stand_in` for another, nothing is gained by solving it exactly."""
    if plan.set_up_by:
        return SetUpByFiredrake(operators, plan.set_up_by)
    return Assembled(operators, plan, exact=operators.constant and not stand_in)
