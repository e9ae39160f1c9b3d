"""Inverting I ⊗ J₀ + X ⊗ J₁ exactly, with one solve for each eigenvalue λ of X.

The λ are complex, which doubles the size of J₀ + λJ₁, but a conjugate pair needs only one solve.
Wave and Schrödinger equations halve the size again. Matrices are the blocks of a `Pattern`.
A vector's axes are stage, node, component.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ... import roundoff
from ...backend.combination import Call, Combiner, run
from ...backend.products import MatrixProduct
from ...backend.vectors import on_any_rank, summed
from ..factors.block_factors import BlockFactors
from ..factors.blocks import Pattern, complex_parts, part
from ..factors.frontal.condensation import StaticCondensation

# What the factors of a nonlinear problem may take beyond those of order 2, in complex entries of
# the matrices. With their set-up that is up to some 250 MB, or half the memory of order 2.
_EXTRA_ROOM = 720_000
_CONJUGATE_PART = 0.6  # of the mass matrix; beyond that the single-stage matrix does better


class _Link(NamedTuple):
    """Times `unit`, some components of the stages are a part of some of the factors' unknowns."""

    ours: int | slice
    theirs: int | slice
    unit: complex = 1


class Eigenbasis(ABC):
    """If the problem is linear, it must be `exact`, and may take what memory that needs."""

    def __init__(
        self,
        X: np.ndarray,
        shape: tuple[int, int, int],
        exact: bool,
        combine: Combiner,
        pattern: Pattern,
        new_factors: Callable[[], BlockFactors],
    ) -> None:
        self._pattern = pattern
        self._exact = exact
        self._X = X
        self._combine = combine
        (self._loads, self._update) = np.zeros((2, *shape))
        self._values, self._back = np.linalg.eig(self._X)
        self._forth = np.linalg.inv(self._back)
        self._new_factors = new_factors
        self.factors: list[BlockFactors] = []

    @abstractmethod
    def rebuild(self, J0: np.ndarray, J1: np.ndarray) -> bool:
        """Factorise; or return False, if the matrices are not of this kind or too large."""

    @abstractmethod
    def _links(self) -> list[_Link]: ...

    def solve(self, residual: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The update for the `residual` at these unknowns. The next call overwrites it."""
        self._loads[:] = residual
        run(self._solving)
        return self._update

    @cached_property
    def _solving(self) -> list[Call]:
        return [call for number in range(len(self.factors)) for call in self._solving_for(number)]

    def _solving_for(self, number: int) -> Iterator[Call]:
        factors = self.factors[number]
        last = []
        parts = factors.given.shape[-1]
        filled = []
        for ours, theirs, unit in self._links():
            loads, update = (_rows(x, ours) for x in (self._loads, self._update))
            given, found = (
                _rows(x.transpose(2, 0, 1), theirs) for x in (factors.given, factors.found)
            )
            (scale,) = _rows(factors.weights[None], theirs)
            forth = unit * self._forth[number]
            back = self._back[:, number] / unit
            forth = np.array([forth.real, forth.imag])
            back = np.array([back.real, -back.imag])
            yield self._combine(given, forth[:parts], loads, theirs in filled, scale)
            last.append(self._combine(update, back[:parts].T, found, number > 0, scale))
            filled.append(theirs)
        yield factors.apply
        yield from last

    def _has_room(self, block: float) -> bool:
        """For one matrix a stage, whose blocks take the room of so many complex numbers."""
        entries = summed(self._pattern.comm, len(self._pattern.columns))
        return self._exact or bool((len(self._X) - 1) * entries * block <= _EXTRA_ROOM)

    def _factorise(self, *terms: np.ndarray) -> None:
        """The polynomials in λ with these coefficients."""
        self.factors = self.factors or [self._new_factors() for _ in self._values]
        for value, factors in zip(self._values, self.factors, strict=True):
            factors.factorise(_polynomial(terms, value if value.imag else value.real))
        PETSc.garbage_cleanup(self._pattern.comm)  # In parallel, nothing else frees old objects.


def _polynomial(terms: Sequence[np.ndarray], at: complex) -> np.ndarray:
    return reduce(lambda higher, term: higher * at + term, reversed(terms))


def _rows(vector: np.ndarray, components: int | slice) -> np.ndarray:
    """A view of one component or of all, with a row for each stage."""
    chosen = vector[..., components]
    return chosen.reshape(len(chosen), math.prod(chosen.shape[1:]))


def _squares(vector: np.ndarray, components: Iterable[int]) -> list[float]:
    return [np.vdot(x, x) for x in (vector[..., number].ravel() for number in components)]


class Conjugates(Eigenbasis):
    """For any real matrices. The solution for one λ of a conjugate pair gives the other."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        kept = self._values.imag >= 0
        doubled = 1 + (self._values.imag > 0)
        self._values = self._values[kept]
        self._forth = self._forth[kept]
        self._back = (self._back * doubled)[:, kept]

    def rebuild(self, J0: np.ndarray, J1: np.ndarray) -> bool:
        if fits := self._has_room(J0.shape[1] ** 2 / 2):
            self._factorise(J0, J1)
        return fits

    def _links(self) -> list[_Link]:
        return [_Link(slice(None), slice(None))]


class Schrodinger(Eigenbasis):
    """Each pair is one complex number ψ. The part of J₁ that acts on its conjugate is left out."""

    def __init__(self, *arguments: Any, first: np.ndarray, second: np.ndarray) -> None:
        super().__init__(*arguments)
        self._first = first
        self._second = second

    def rebuild(self, J0: np.ndarray, J1: np.ndarray) -> bool:
        if not self._has_room(len(self._first) ** 2):
            return False
        (mass, uneven), (linear, conjugate) = (
            complex_parts(blocks, self._first, self._second) for blocks in (J0, J1)
        )
        pattern = self._pattern
        sizes = self._pattern.row_sums(mass)
        if pattern.exceeds(uneven, roundoff.SOLVE * sizes):
            return False
        if pattern.exceeds(conjugate, (roundoff.SOLVE if self._exact else _CONJUGATE_PART) * sizes):
            return False
        self._factorise(mass, linear)
        return True

    def _links(self) -> list[_Link]:
        parts = (1, self._first), (1j, self._second)
        return [_Link(x, pair, unit) for unit, half in parts for pair, x in enumerate(half)]


class Wave(Conjugates):
    """Half of the components are a q, whose equations read M (q − λCp) = r with a small matrix C.

    That eliminates q.
    """

    def __init__(self, *arguments: Any, q: np.ndarray, p: np.ndarray, mass: BlockFactors) -> None:
        super().__init__(*arguments)
        self._first = q
        self._second = p
        self._mass = mass

    def rebuild(self, J0: np.ndarray, J1: np.ndarray) -> bool:
        pattern = self._pattern
        q = self._first
        p = self._second
        followers = StaticCondensation(pattern, J0 + J1)
        bounds = roundoff.SOLVE * pattern.row_sums(part(J0, q, q))
        if not np.array_equal(followers.q, q) or pattern.exceeds(part(J1, q, q), bounds):
            return False
        if pattern.exceeds(part(J0, q, p), np.zeros(1)):
            return False
        if not self.factors:
            mass = part(J0, q, q)
            sums = pattern.row_sums(mass)
            self._mass.factorise(mass)
            self._lumped = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
        mass = part(J0, p, p)
        friction = part(J0, p, q)  # A dissipation acts on the μ that qₜ gives.
        damping = part(J1, p, p) + friction @ followers.rates
        stiffness = part(J1, p, q)
        self._forces = [(self._X, MatrixProduct(pattern.matrix(stiffness)))]
        if on_any_rank(pattern.comm, friction.any()):
            self._forces.append((np.eye(len(self._X)), MatrixProduct(pattern.matrix(friction))))
        self._following = [
            self._combine(self._update[..., i], row[j] * self._X, self._update[..., p[j]], n > 0)
            for i, row in zip(q, followers.rates, strict=True)
            for n, j in enumerate(np.flatnonzero(row))
        ]
        self._factorise(mass, damping, stiffness @ followers.rates)
        return True

    def _links(self) -> list[_Link]:
        return [_Link(p, pair) for pair, p in enumerate(self._second)]

    def solve(self, residual: np.ndarray, point: np.ndarray) -> np.ndarray:
        self._loads[:] = residual
        left = residual[..., self._first]
        # Linear equations for q keep only round-off after one update, and that needs no solve.
        shift = left * self._lumped
        squares = [_squares(shift, range(len(self._first))), _squares(point, self._first)]
        size, whole = summed(self._pattern.comm, squares)
        if (size >= roundoff.ARITHMETIC**2 * whole).any():  # also if both have underflowed
            shift = np.array([self._mass.solve(stage) for stage in left])
            for weights, product in self._forces:
                forces = [product(stage.reshape(1, -1))[0].copy() for stage in shift]
                self._loads[..., self._second] -= (weights @ forces).reshape(shift.shape)
        run(self._solving + self._following)
        # NumPy is slow over a last axis as short as that of the pairs.
        for pair, q in enumerate(self._first):
            self._update[..., q] += shift[..., pair]
        return self._update
