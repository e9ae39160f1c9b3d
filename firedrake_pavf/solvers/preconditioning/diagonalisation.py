"""A better preconditioner than the single-stage matrix: one for each eigenvalue of the stages."""

from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from ...backend.combination import Combiner
from ...backend.vectors import on_any_rank
from ..factors.block_factors import BlockFactors
from ..factors.blocks import Pattern
from ..factors.choices import name_of
from ..factors.frontal.condensation import StaticCondensation
from ..plan import Plan
from ..problems.jacobian import scale
from ..problems.operators import Operators
from .backoff import Backoff
from .base import Preconditioner
from .eigenbasis import Conjugates, Eigenbasis, Schrodinger, Wave
from .splittings import splitting

_PAYS = 16  # solves, which save about what a build costs; with exact factors a quarter as many do


class ButcherDiagonalisation(Preconditioner):
    """Keeps an `Eigenbasis`. That is dear to build, so it rests after failures or many changes."""

    is_worth_a_krylov_method = False

    def __init__(self, operators: Operators, plan: Plan) -> None:
        super().__init__(operators, operators.single_stage.constant, Backoff(_PAYS))
        self._plan = plan
        self._pairs = operators.problem.pairs
        layout = plan.layout
        width = layout.space.block_size if len(layout.space) == 1 else 1
        self._free = np.ones((layout.size // width, width), dtype=bool)
        self._free.flat[layout.constrained] = False
        self._shape = operators.problem.count, *self._free.shape
        self._basis: Eigenbasis | None = None
        self._rate: tuple[PETSc.Mat, np.ndarray] | None = None  # J₀, and its blocks
        self._changed_at = 0

    @property
    def name(self) -> str:
        return f"{name_of(self._plan.factors[0])} for each eigenvalue of the stages"

    @property
    def is_exact(self) -> bool:
        return self.constant

    def refresh(self, stretch: float | None) -> None:
        super().refresh(stretch)
        if self.policy.due:
            since = self.backoff.solves - self._changed_at
            self._changed_at += since
            # A build is made only if it has time to pay twice over.
            if 0 < since < 2 * _PAYS / (4 if self._constant else 1):
                self.backoff.rest(wasted=bool(self._basis))
            self.release()

    def rescale(self) -> None:
        self._rate = None  # The factors keep the units that they were built in.

    def release(self) -> None:
        self._basis = self._rate = None
        self.policy.due = True

    def rebuild(self, x: np.ndarray) -> bool:
        # Complex factors of the full size take four times as long as single-stage ones.
        if self._basis and self._pairs is None and not (self.constant or self.policy.has_paid):
            self.backoff.rest()  # The last build has cost more than it saved, so this counts twice.
            return False
        operators = self.operators
        scaling = operators.scaling
        single_stage = operators.single_stage.assemble(operators.linearise(x))
        if self._basis is None:
            self._pattern = Pattern(single_stage, self._free.shape[1])
        # Pairs show their structure only in the user's units.
        self._units = None
        if self._pairs is None and scaling.is_active:
            self._units = scaling.weights.copy(), scaling.units.copy()
        rate = operators.rate().matrix
        J0 = self._rate[1] if self._rate and self._rate[0] is rate else self._blocks(rate)
        # J₀ seldom varies, so its blocks are kept if more builds in the same units will follow.
        self._rate = None if self._constant or scaling.is_active else (rate, J0)
        J1 = (self._blocks(single_stage) - J0) / splitting(operators.problem.X)[1][0, 0]
        basis = self._basis or self._new_basis(J0, J1)
        self._basis = basis if basis.rebuild(J0, J1) else None
        if self._basis:
            self.policy.rebuilt(self.factors[0])
        elif self._pairs is not None and self.constant:
            self._pairs = None  # A nonlinear problem that defeats the pairs would defeat this too.
            return self.rebuild(x)
        return bool(self._basis)

    def _blocks(self, matrix: PETSc.Mat) -> np.ndarray:
        """The blocks of `matrix` in the factors' units, with constrained rows and columns zero."""
        weights = [factor * self._free.ravel() for factor in self._units or (1, 1)]
        if not on_any_rank(self._pattern.comm, np.not_equal(weights, 1).any()):
            return self._pattern.blocks(matrix)
        scaled = matrix.copy()
        scale(scaled, *weights)
        blocks = self._pattern.blocks(scaled)
        scaled.destroy()
        return blocks

    def _new_basis(self, J0: np.ndarray, J1: np.ndarray) -> Eigenbasis:
        pattern = self._pattern
        plan = self._plan
        X = self.operators.problem.X
        shared = X, self._shape, self.constant, Combiner(pattern.comm), pattern
        choices = plan.exact_factors if self.constant else plan.factors
        if self._pairs is None:
            return Conjugates(*shared, partial(BlockFactors, pattern, self._free, choices))
        first, second = self._pairs.T
        new_factors = partial(BlockFactors, pattern, self._free[:, first], choices)
        followers = StaticCondensation(pattern, J0 + J1)
        if len(followers.q) != len(first):
            return Schrodinger(*shared, new_factors, first=first, second=second)
        q = followers.q
        p = followers.p
        new_factors = partial(BlockFactors, pattern, self._free[:, p], choices)
        mass = BlockFactors(pattern, self._free[:, q], plan.exact_factors)
        return Wave(*shared, new_factors, q=q, p=p, mass=mass)

    @property
    def factors(self) -> list[PETSc.PC]:
        return [each.pc for each in self._basis.factors] if self._basis else []

    def solve(self, residual: np.ndarray) -> np.ndarray:
        assert self._basis
        operators = self.operators
        scaling = operators.scaling
        loads = residual.reshape(operators.layout.shape)
        loads = loads / scaling.weights if scaling.is_active else loads
        loads = loads * self._units[0] if self._units else loads
        update = self._basis.solve(
            loads.reshape(self._shape), operators.latest.reshape(self._shape)
        )
        update = update.reshape(operators.layout.shape)
        return scaling.scaled(update * self._units[1] if self._units else update)
