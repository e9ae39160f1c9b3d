"""A better preconditioner than the small matrix, for wave and Schrödinger equations."""

from collections.abc import Callable
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from ..block_factors import BlockFactors
from ..blocks import Pattern
from ..layout import Layout
from ..reuse import ReusePolicy
from ..scaling import Scaling
from .eigenbasis import Eigenbasis, Schrodinger, Wave

_FIRST_REST = 16  # solves
_PAID = 64  # solves, after which a build was not wasted


class PairedPreconditioner:
    """Keeps an `Eigenbasis`. That is dear to build, so it rests after a change or a failure."""

    def __init__(
        self,
        stages: int,
        layout: Layout,
        pairs: np.ndarray,
        choices: Callable[[bool], list[dict]],
        constant: bool,
    ) -> None:
        """`choices` gives the options of a factorisation, which is to be exact or need not be."""
        self._stages, self._pairs, self._choices = stages, pairs, choices
        self.constant, self.policy = constant, ReusePolicy()
        self._free = np.ones((layout.size // pairs.size, pairs.size), dtype=bool)
        self._free.flat[layout.constrained] = False
        self._basis: Eigenbasis | None = None
        self._wait, self._rest = 0, _FIRST_REST

    @property
    def resting(self) -> bool:
        return self._wait > 0

    def rest(self, failed: bool) -> None:
        """Leave the next solves to the small matrix, and more of them after each wasted build."""
        if self._basis and -self._wait > _PAID:
            self._rest = _FIRST_REST
        self._wait = self._rest
        if failed or self._basis:
            self._rest *= 2
        self._basis, self.policy.due = None, True

    def count_step(self) -> None:
        self._wait -= 1

    def rebuild(self, small: PETSc.Mat, gamma: float, rate: PETSc.Mat, scaling: Scaling) -> None:
        """From the scaled J₀ + γJ₁ and from J₀. It rests if they are of neither kind."""
        if self._basis is None:
            self._pattern = Pattern(small, self._pairs.size)
        pattern, rate, free = self._pattern, rate.copy(), rate.createVecLeft()
        free.array_w[:] = self._free.ravel()
        rate.diagonalScale(free, free)
        J0, J1 = pattern.blocks(rate), pattern.blocks(small)
        J1[pattern.diagonal] *= self._free[:, :, None]
        J1 = (J1 / np.outer(scaling.rows, scaling.columns) - J0) / gamma
        basis = self._basis or self._new_basis(J0, J1)
        if basis.rebuild(J0, J1):
            self._basis = basis
            self.policy.rebuilt(self.pcs[0])
        else:
            self.rest(failed=True)

    def _new_basis(self, J0: np.ndarray, J1: np.ndarray) -> Eigenbasis:
        pattern, (first, second) = self._pattern, self._pairs.T
        factorise, exactly = (
            partial(BlockFactors, pattern, self._free[:, first], choices=self._choices(exact))
            for exact in (self.constant, True)
        )
        forwards, backwards = (
            np.isfinite(Wave.rates(pattern, J0, J1, *pair))
            for pair in ((first, second), (second, first))
        )
        if not (forwards | backwards).all():
            return Schrodinger(self._stages, pattern, factorise, first, second)
        q, p = np.where(forwards, [first, second], [second, first])
        return Wave(self._stages, pattern, factorise, q, p, exactly)

    @property
    def pcs(self) -> list[PETSc.PC]:
        return [each.pc for each in self._basis.factors] if self._basis else []

    def solve(self, residual: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The update at `point`. All arrays have a row for each stage, in the user's units."""
        assert self._basis
        shape = (self._stages, *self._free.shape)
        return self._basis.solve(residual.reshape(shape), point.reshape(shape))
