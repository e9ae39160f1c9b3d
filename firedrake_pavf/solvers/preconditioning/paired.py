"""A better preconditioner than the small matrix, for wave and Schrödinger equations."""

from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from ..factors.block_factors import BlockFactors
from ..factors.blocks import Pattern
from ..plan import Plan
from ..problems.stage_operators import StageOperators
from .backoff import Backoff
from .base import Preconditioner
from .eigenbasis import Eigenbasis, Schrodinger, Wave
from .splittings import splitting
from .stages import OfStages

_FIRST_REST = 16  # solves, which save about what a build costs


class InEigenbasis(OfStages):
    """Keeps an `Eigenbasis`. That is dear to build, so it rests after a change or a failure."""

    name = "our multifrontal LU for each eigenvalue of the stages"
    stationary = True

    def __init__(self, operators: StageOperators, plan: Plan, small: Preconditioner) -> None:
        """It fills the matrix of `small`, which must then be built again."""
        super().__init__(operators, operators.small.constant, Backoff(_FIRST_REST))
        assert operators.problem.pairs is not None
        self._plan, self._small, self._pairs = plan, small, operators.problem.pairs
        self._free = np.ones((plan.layout.size // self._pairs.size, self._pairs.size), dtype=bool)
        self._free.flat[operators.constrained] = False
        self._basis: Eigenbasis | None = None
        self._revision = operators.revision

    def refresh(self, changed: bool, stretch: float | None) -> None:
        """It works in the user's units, so a new scaling leaves it as it is."""
        if self._revision != self._operators.revision:
            self.backoff.rest(wasted=bool(self._basis))
            self.release()
        self._revision = self._operators.revision

    def release(self) -> None:
        self._basis, self.policy.due = None, True

    def rebuild(self, unknown: np.ndarray) -> bool:
        operators, scaling = self._operators, self._operators.scaling
        operators.small.assemble(operators.linearise(unknown))
        self._small.policy.due = True
        small, rate = operators.small.matrix, operators.rate_matrix.copy()
        if self._basis is None:
            self._pattern = Pattern(small, self._pairs.size)
        pattern, free = self._pattern, rate.createVecLeft()
        free.array_w[:] = self._free.ravel()
        rate.diagonalScale(free, free)
        J0, J1 = pattern.blocks(rate), pattern.blocks(small)
        J1[pattern.diagonal] *= self._free[:, :, None]
        gamma = splitting(operators.count)[1][0, 0]
        J1 = (J1 / np.outer(scaling.rows, scaling.columns) - J0) / gamma
        basis = self._basis or self._new_basis(J0, J1)
        self._basis = basis if basis.rebuild(J0, J1) else None
        if self._basis:
            self.policy.rebuilt(self.factors[0])
        return bool(self._basis)

    def _new_basis(self, J0: np.ndarray, J1: np.ndarray) -> Eigenbasis:
        pattern, (first, second), plan = self._pattern, self._pairs.T, self._plan
        factorise, exactly = (
            partial(BlockFactors, pattern, self._free[:, first], choices=choices)
            for choices in (
                plan.exact_factors if self.constant else plan.factors,
                plan.exact_factors,
            )
        )
        forwards, backwards = (
            np.isfinite(Wave.rates(pattern, J0, J1, *pair))
            for pair in ((first, second), (second, first))
        )
        if not (forwards | backwards).all():
            return Schrodinger(self._operators.count, pattern, factorise, first, second)
        q, p = np.where(forwards, [first, second], [second, first])
        return Wave(self._operators.count, pattern, factorise, q, p, exactly)

    @property
    def factors(self) -> list[PETSc.PC]:
        return [each.pc for each in self._basis.factors] if self._basis else []

    def solve(self, residual: np.ndarray) -> np.ndarray:
        assert self._basis
        operators, shape = self._operators, (self._operators.count, *self._free.shape)
        loads = operators.unweighted(residual).reshape(shape)
        return operators.in_own_units(self._basis.solve(loads, operators.latest.reshape(shape)))
