"""A better preconditioner than the single-stage matrix: one for each eigenvalue of the stages."""

from functools import partial
from operator import is_

import numpy as np
from firedrake.petsc import PETSc

from ...backend.vectors import on_any_rank
from ..factors.block_factors import BlockFactors
from ..factors.blocks import Pattern
from ..factors.choices import name_of
from ..plan import Plan
from ..problems.stage_operators import StageOperators
from .backoff import Backoff
from .base import Preconditioner
from .eigenbasis import Conjugates, Eigenbasis, Schrodinger, Wave
from .splittings import splitting
from .stages import OfStages

_FIRST_REST = 16  # solves, which save about what a build costs
# Changes so many solves apart leave a build time to pay twice over. Exact factors save far more.
_RARE = 2 * _FIRST_REST
_RARE_IF_EXACT = 8
_CONVERSIONS = 4  # iterations that take as long as putting the matrices together


class ButcherDiagonalisation(OfStages):
    """Keeps an `Eigenbasis`. That is dear to build, so it rests after failures or many changes."""

    stationary = True

    def __init__(self, operators: StageOperators, plan: Plan, single_stage: Preconditioner) -> None:
        """Building overwrites the matrix of `single_stage`, which must then be built again."""
        super().__init__(operators, operators.single_stage.constant, Backoff(_FIRST_REST))
        self._plan = plan
        self._single_stage = single_stage
        self._pairs = operators.problem.pairs
        self.name = f"{name_of(plan.factors[0])} for each eigenvalue of the stages"
        space = plan.layout.space
        width = space.block_size if len(space) == 1 else 1
        self._free = np.ones((plan.layout.size // width, width), dtype=bool)
        self._free.flat[operators.constrained] = False
        self._shape = operators.count, plan.layout.size // width, width
        self._basis: Eigenbasis | None = None
        self._rate: tuple[tuple[object, ...], np.ndarray] | None = None  # J₀, and its sources
        self._revision = operators.revision
        self._changed_at = 0

    @property
    def is_exact(self) -> bool:
        return self.constant

    def refresh(self, changed: bool, stretch: float | None) -> None:
        """Catch up with changes. A new scaling is none, since the factors keep their own units."""
        if self._revision != self._operators.revision:
            self.policy.changed(stretch)
            if self.policy.due:
                since = self.backoff.solves - self._changed_at
                self._changed_at += since
                if 0 < since < (_RARE_IF_EXACT if self._constant else _RARE):
                    self.backoff.rest(wasted=bool(self._basis))
                self.release()
        self._revision = self._operators.revision

    def release(self) -> None:
        self._basis = None
        self._rate = None
        self.policy.due = True

    def rebuild(self, unknown: np.ndarray) -> bool:
        # Complex factors of the full size take four times as long as those of the single-stage
        # matrix.
        if self._basis and self._pairs is None and not (self.constant or self.policy.has_paid):
            self.backoff.rest()  # The last build has cost more than it saved, so this counts twice.
            return False
        operators = self._operators
        operators.single_stage.assemble(operators.linearise(unknown))
        self._single_stage.policy.due = True
        if self._basis is None:
            self._pattern = Pattern(operators.single_stage.matrix, self._free.shape[1])
        # Pairs show their structure only in the user's units.
        self._units = None
        if self._pairs is None and operators.is_scaled:
            self._units = operators.rows, operators.units
        rows, units = self._units or (1, 1)
        J0 = self._rate_blocks(rows, units)
        J1 = self._blocks(
            operators.single_stage.matrix, rows / operators.rows, units / operators.units
        )
        J1 = (J1 - J0) / splitting(operators.count)[1][0, 0]
        basis = self._basis or self._new_basis(J0, J1)
        self._basis = basis if basis.rebuild(J0, J1) else None
        if self._basis:
            self.policy.rebuilt(self.factors[0], _CONVERSIONS)
        elif self._pairs is not None and self.constant:
            self._pairs = None  # A nonlinear problem that defeats the pairs would defeat this too.
            return self.rebuild(unknown)
        return bool(self._basis)

    def _rate_blocks(self, *factors: np.ndarray | int) -> np.ndarray:
        """The blocks of J₀. They are kept if there will be more builds, as J₀ seldom varies."""
        sources = matrix, *_ = self._operators.rate_matrix, *factors
        if self._rate and all(map(is_, sources, self._rate[0])):
            return self._rate[1]
        blocks = self._blocks(matrix, *factors)
        self._rate = None if self._constant else (sources, blocks)
        return blocks

    def _blocks(self, matrix: PETSc.Mat, *factors: np.ndarray | int) -> np.ndarray:
        """The blocks of `matrix`, scaled, with the constrained rows and columns zero."""
        weights = [factor * self._free.ravel() for factor in factors]
        if not on_any_rank(self._pattern.comm, np.not_equal(weights, 1).any()):
            return self._pattern.blocks(matrix)
        scaled = matrix.copy()
        vectors = matrix.createVecs()
        for vector, values in zip(vectors, weights, strict=True):
            vector.array_w[:] = values
        scaled.diagonalScale(*vectors)
        blocks = self._pattern.blocks(scaled)
        scaled.destroy()
        return blocks

    def _new_basis(self, J0: np.ndarray, J1: np.ndarray) -> Eigenbasis:
        pattern = self._pattern
        plan = self._plan
        shared = self._shape, self.constant, self._operators.combine, pattern
        choices = plan.exact_factors if self.constant else plan.factors
        if self._pairs is None:
            return Conjugates(*shared, partial(BlockFactors, pattern, self._free, choices))
        first, second = self._pairs.T
        new_factors = partial(BlockFactors, pattern, self._free[:, first], choices)
        forwards, backwards = (
            np.isfinite(Wave.rates(pattern, J0, J1, *pair))
            for pair in ((first, second), (second, first))
        )
        if not (forwards | backwards).all():
            return Schrodinger(*shared, new_factors, first=first, second=second)
        q, p = np.where(forwards, [first, second], [second, first])
        mass = BlockFactors(pattern, self._free[:, first], plan.exact_factors)
        return Wave(*shared, new_factors, q=q, p=p, mass=mass)

    @property
    def factors(self) -> list[PETSc.PC]:
        return [each.pc for each in self._basis.factors] if self._basis else []

    def solve(self, residual: np.ndarray) -> np.ndarray:
        assert self._basis
        operators = self._operators
        shape = self._shape
        loads = operators.unweighted(residual)
        loads = loads * self._units[0] if self._units else loads
        update = self._basis.solve(loads.reshape(shape), operators.latest.reshape(shape))
        if self._units:
            update = update.reshape(operators.shape) * self._units[1]
        return operators.in_own_units(update)
