"""The ways to get an approximate inverse of the single-stage matrix."""

import math
from abc import abstractmethod
from contextlib import AbstractContextManager, suppress
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ...backend.internals import solver_context
from ...backend.vectors import open_vector, write
from ..factors.factorisation import Factorisation, is_factorisation
from ..outcome import SolveFailed, failed_reason
from ..plain import PlainDriver
from ..plan import Plan
from ..problems.jacobian import Jacobian
from ..problems.operators import Operators
from .backoff import Backoff
from .single_stage import SingleStage

# Krylov iterations: those that a solve with old factors costs, with the prediction of its guess.
# More than that for each stage show that Newton's method has left the region of the factors.
FEW_ITERATIONS = 4


class _OfAMatrix(SingleStage):
    """A PETSc PC. With one stage the KSP gets that very object, so that users can inspect it."""

    def __init__(
        self, operators: Operators, plan: Plan, jacobian: Jacobian, backoff: Backoff | None = None
    ) -> None:
        super().__init__(operators, jacobian.constant, backoff or Backoff())
        self._plan = plan
        self._jacobian = jacobian
        self.has_the_jacobian = self.stages == 1

    @property
    @abstractmethod
    def _inner(self) -> PETSc.PC: ...

    @abstractmethod
    def _fill(self, unknown: np.ndarray) -> None:
        """Assemble the matrix. PETSc then sets the PC up again, unless the user has it lag."""

    def _build(self, unknown: np.ndarray) -> None:
        self._fill(unknown)
        self._set_up()
        self.policy.rebuilt(self._inner)

    def _set_up(self) -> None: ...

    @property
    def pc(self) -> PETSc.PC:
        return self._inner if self.stages == 1 else super().pc

    @property
    def factors(self) -> list[PETSc.PC]:
        return [self._inner] if self.policy.cost else []

    def follow_newton(self, x: np.ndarray) -> None:
        if self.stages == 1:
            self._fill(self.operators.linearise(x))
        else:
            self.rebuild(x)

    def is_outrun(self, iterations: int, rebuilt: bool) -> bool:
        # With one stage, old factors are replaced by the policy, or after a failure.
        is_slow = iterations > FEW_ITERATIONS * max(self.stages, 2)
        return is_slow and (rebuilt or self.stages > 1) and is_factorisation(self._inner)

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec, np.ndarray]:
        x, y = self._inner.getOperators()[1].createVecs()
        return x, *open_vector(y)

    def apply(self, load: np.ndarray) -> np.ndarray:
        x, y, solution = self._vectors
        x.array_w[:] = load
        with self.active():
            self._inner.apply(x, y)
        return solution


class Assembled(_OfAMatrix):
    """The first of the plan's factorisations that serves, on a matrix that we assemble."""

    @cached_property
    def _factorisation(self) -> Factorisation:
        plan = self._plan
        choices = plan.exact_factors if self._is_the_fixed_jacobian else plan.factors
        return Factorisation(self._jacobian.matrix, choices, plan.prefix, plan.usage)

    @property
    def _is_the_fixed_jacobian(self) -> bool:
        return self.has_the_jacobian and self._constant

    @property
    def _inner(self) -> PETSc.PC:
        return self._factorisation.pc

    @property
    def inner_name(self) -> str:
        return self._factorisation.name

    @property
    def is_exact(self) -> bool:
        stands = self.policy.due or self.policy.stretch == 1
        return self._is_the_fixed_jacobian and stands and self._factorisation.is_complete

    @property
    def is_cheap(self) -> bool:
        is_quick = self.has_the_jacobian and 0 < self.policy.cost < FEW_ITERATIONS
        return is_quick and self._factorisation.is_complete

    def _fill(self, unknown: np.ndarray) -> None:
        self._jacobian.assemble(unknown)
        self._jacobian.constrain(self.operators.scaling)

    def _set_up(self) -> None:
        self._factorisation.set_up()

    def strengthen(self, failure: SolveFailed, only_incomplete: bool = False) -> bool:
        factorisation = self._factorisation
        # Where it is not of the Jacobian, better factors of the same matrix would not converge.
        is_suspect = self.has_the_jacobian and not only_incomplete
        is_at_fault = is_suspect or factorisation.is_on_trial or failed_reason(self._inner)
        moved = bool(failure.linear and is_at_fault and factorisation.move_on(str(failure)))
        self.policy.due |= moved
        return moved

    @property
    def given_up(self) -> dict[str, str]:
        return self._factorisation.given_up if self.policy.cost else {}

    @property
    def factors(self) -> list[PETSc.PC]:
        return [self._inner] if self.policy.cost and self._factorisation.is_set_up else []

    def active(self) -> AbstractContextManager[object]:
        return self._factorisation.active()


class OnCells(Assembled):
    """Of `Jacobian.on_cells`. Its factors are a fraction of the size, and serve in a slow flow."""

    most_applications = 30  # which take about as long as a solve with whole factors

    def __init__(self, operators: Operators, plan: Plan, jacobian: Jacobian) -> None:
        backoff = Backoff() if operators.problem.count > 1 else Backoff(math.inf)
        super().__init__(operators, plan, jacobian, backoff)
        self.has_the_jacobian = False

    @property
    def inner_name(self) -> str:
        return f"{super().inner_name} without the terms between cells"

    def refresh(self, stretch: float | None) -> None:
        self._jacobian.reassemble()
        super().refresh(stretch)


class SetUpByFiredrake(_OfAMatrix):
    """A preconditioner that reads the forms or the mesh hierarchy. `plan` is that of its solver."""

    @cached_property
    def _driver(self) -> PlainDriver:
        driver = PlainDriver(self._jacobian.problem, self.operators.scaling, self._plan)
        # The command line is meant for the solver around this one.
        driver.snes.setType("ksponly")
        driver.snes.ksp.setType("preonly")
        driver.snes.monitorCancel()
        driver.snes.ksp.monitorCancel()
        driver.snes.ksp.pc.setOperators(*driver.snes.getJacobian()[:2])
        return driver

    @cached_property
    def _inner(self) -> PETSc.PC:
        return self._driver.snes.ksp.pc

    @property
    def inner_name(self) -> str:
        return self._plan.decisions["Preconditioner"].choice

    def _fill(self, unknown: np.ndarray) -> None:
        x = unknown / self.operators.scaling.units
        with suppress(SolveFailed):  # The solver around this one will meet it too.
            self._driver.solve(x, follows=False, resume=False)
        write(self._driver.unknown, x)

    def active(self) -> AbstractContextManager[object]:
        return solver_context(self._driver.variational_solver)


class Borrowed(SingleStage):
    """The preconditioner of a similar problem, as it stands, which spares a factorisation.

    A short run of shallow water at order 4 takes over three times as long without it.
    """

    inner_name = "the preconditioner of the main solver"
    most_iterations = 20  # one of its own would need a handful, and soon pay for itself

    def __init__(self, operators: Operators, lender: SingleStage) -> None:
        super().__init__(operators, True, Backoff(math.inf))
        self._lender = lender

    @property
    def factors(self) -> list[PETSc.PC]:
        return []

    def refresh(self, stretch: float | None) -> None:
        """The lender follows changes."""

    def _build(self, unknown: np.ndarray) -> None:
        self.policy.due = False

    def apply(self, load: np.ndarray) -> np.ndarray:
        theirs = self._lender.operators.scaling
        ours = self.operators.scaling
        if not (theirs.is_active or ours.is_active):
            return self._lender.apply(load)
        return self._lender.apply(load * theirs.weights / ours.weights) * theirs.units / ours.units
