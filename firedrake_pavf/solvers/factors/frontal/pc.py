"""The factors as a PETSc preconditioner, in the smallest form that passes a trial."""

from enum import IntEnum

import numpy as np
from firedrake.petsc import PETSc

from .... import roundoff
from ..blocks import Pattern, complex_parts
from ..contraction import contraction
from .condensation import StaticCondensation
from .factors import Factors
from .subdomain import Subdomain, cut_of, zero_diagonal_nodes

# The shares of its neighbours that a multiplier waits for. The first as a rule gives a continuous
# one its pivot, with a fifth less fill. A discontinuous one could be left with a free constant.
_AWAITED = (0.6, 1.0)


class FactorPrecision(IntEnum):
    """The forms in which factors are stored, from the smallest to the most accurate."""

    COMPLEX = 0  # takes pairs of components for one ψ, and leaves out what acts on its conjugate
    ROUNDED = 1
    WHOLE = 2


class FrontalPC:
    """For a matrix that is near to the ones that it will precondition."""

    # The share of an error that one application may leave. A Schrödinger equation's terms in the
    # conjugate turn with the phase of ψ, so factors that have them are soon as wrong.
    _left_out = 0.1
    _rounding = 1e-3

    def __init__(self) -> None:
        self._pattern: Pattern | None = None
        self.precision = FactorPrecision.COMPLEX  # Smaller ones have failed, and are not retried.
        self.factors: Factors | None = None
        self._followers: StaticCondensation | None = None
        self._has_followers = True  # until a matrix is seen to have none
        self._mass: Factors | None = None  # theirs
        self.error = 0.0  # in the trial
        self.declined = False  # whether the ranks have too many nodes in common

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        if self._pattern is None:
            self._begin(matrix)
        elif not self.declined:
            self._factorise(matrix, self._pattern)
        reasons = PETSc.PC.FailedReason
        pc.setFailedReason(reasons.NOERROR if self.factors else reasons.FACTOR_NUMERIC_ZEROPIVOT)

    def _begin(self, matrix: PETSc.Mat) -> None:
        self._pattern = pattern = Pattern(matrix, matrix.getBlockSize())
        zero_diagonal = zero_diagonal_nodes(pattern, pattern.blocks(matrix))
        cut = cut_of(pattern, zero_diagonal)
        self.declined = cut is None
        for share in () if cut is None else _AWAITED if zero_diagonal.any() else _AWAITED[-1:]:
            assert cut is not None
            self._subdomain = Subdomain(pattern, cut, share * zero_diagonal)
            self.precision = FactorPrecision.COMPLEX
            self._factorise(matrix, pattern)
            if share == 1 or (self.factors and contraction(matrix, self._solve) <= self._rounding):
                return

    def _factorise(self, matrix: PETSc.Mat, pattern: Pattern) -> None:
        self.factors = self._mass = None  # The old and the new are not held at once.
        blocks = pattern.blocks(matrix)
        mass = None
        if self._has_followers and blocks.shape[1] > 1:
            self._followers = StaticCondensation(pattern, blocks)
        self._has_followers = bool(self._followers)
        if self._followers:
            mass, blocks = self._followers.split(blocks)
        for self.precision in list(FactorPrecision)[self.precision :]:  # noqa: B020
            if self._serves(matrix, blocks, mass):
                break

    def _serves(self, matrix: PETSc.Mat, blocks: np.ndarray, mass: np.ndarray | None) -> bool:
        self.factors = None
        self.error = 0.0
        is_complex = self.precision is FactorPrecision.COMPLEX
        single = self.precision < FactorPrecision.WHOLE and self._rounding > 0
        if (kept := self._complex_part(blocks) if is_complex else blocks) is None:
            return False
        if mass is not None:
            self._mass = self._subdomain.factorised(mass, single)
            if not self._mass:
                return False
        self.factors = self._subdomain.factorised(kept, single)
        if not (self.factors and single):
            return bool(self.factors)
        # Diffusion adds to the mass matrix, and can hide what is left out from `_complex_part`.
        self.error = contraction(matrix, self._solve)
        return self.error < (self._left_out if is_complex else self._rounding)

    def _complex_part(self, blocks: np.ndarray) -> np.ndarray | None:
        pattern = self._pattern
        width = blocks.shape[1]
        assert pattern
        if width % 2:
            return None
        linear, conjugate = complex_parts(blocks, *np.arange(width).reshape(-1, 2).T)
        too_much = pattern.exceeds(conjugate, self._left_out * pattern.row_sums(linear.real))
        return None if too_much else linear

    @property
    def remark(self) -> str:
        return " without the components that follow others" * bool(self._followers)

    @property
    def memory(self) -> int:
        """Bytes on this rank."""
        return sum(factors.panels.nbytes for factors in (self.factors, self._mass) if factors)

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.factors and self._followers and self._mass:
            solves = self._mass.solve, self.factors.solve
            self._followers.solve(x.array_r, y.array_w, *solves, self._rounding)
        elif self.factors:
            self.factors.solve(x.array_r, y.array_w)
        else:
            y.set(np.inf)  # as after PETSc's own factorisations fail

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if factors := self.factors:
            kind = "LDL^T" if factors.symmetric else "LU"
            of = (
                "complex part of the matrix"
                if self.precision is FactorPrecision.COMPLEX
                else "matrix"
            )
            size = f"{self.memory / 1e6:.3g} MB of {factors.panels.dtype}"
            viewer.printfASCII(f"Multifrontal {kind} of the {of}{self.remark}, in {size}\n")


class ExactFrontalPC(FrontalPC):
    """For a matrix that never changes, so that one application can solve."""

    _left_out = roundoff.SOLVE
    _rounding = 0.0


def frontal_part(pc: PETSc.PC) -> FrontalPC | None:
    """What stands behind `pc`, or behind this rank's subdomain, if that is a `FrontalPC`."""
    if pc.getType() == "asm":
        pc = pc.getASMSubKSP()[0].pc
    context = pc.getPythonContext() if pc.getType() == "python" else None
    return context if isinstance(context, FrontalPC) else None
