"""The factors as a PETSc preconditioner, in the smallest form that passes a trial."""

from enum import IntEnum

import numpy as np
from firedrake.petsc import PETSc

from ..blocks import Pattern, complex_parts
from ..contraction import contraction
from .factors import Factors
from .subdomain import Subdomain, cut_of


class Fidelity(IntEnum):
    """From the smallest to the most faithful."""

    COMPLEX = 0  # takes pairs of components for one ψ, and leaves out what acts on its conjugate
    ROUNDED = 1
    WHOLE = 2


class FrontalPC:
    """For a matrix that is near to the ones that it will precondition."""

    # The share of an error that one application may leave. A Schrödinger equation's terms in the
    # conjugate turn with the phase of ψ, so factors that have them are soon as wrong.
    _left_out, _rounding = 0.1, 1e-3

    def __init__(self) -> None:
        self._pattern: Pattern | None = None
        self.fidelity = Fidelity.COMPLEX  # The smaller ones have failed, and are not tried again.
        self.factors: Factors | None = None
        self.error = 0.0  # in the trial
        self.declined = False  # whether the ranks have too many nodes in common

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        if self._pattern is None:
            self._pattern = Pattern(matrix, matrix.getBlockSize())
            cut = cut_of(self._pattern)
            self.declined = cut is None
            if cut is not None:
                self._subdomain = Subdomain(self._pattern, cut)
        for fidelity in () if self.declined else list(Fidelity)[self.fidelity :]:
            if self._serves(matrix, fidelity):
                self.fidelity = fidelity
                break
        reasons = PETSc.PC.FailedReason
        pc.setFailedReason(reasons.NOERROR if self.factors else reasons.FACTOR_NUMERIC_ZEROPIVOT)

    def _serves(self, matrix: PETSc.Mat, fidelity: Fidelity) -> bool:
        self.factors, self.error = None, 0.0  # The old and the new are not held at once.
        single = fidelity < Fidelity.WHOLE and self._rounding > 0
        if (blocks := self._blocks(matrix, fidelity)) is None:
            return False
        self.factors = self._subdomain.factorised(blocks, single)
        if not (self.factors and single):
            return bool(self.factors)
        # Diffusion adds to the mass matrix, and can hide what is left out from `_blocks`.
        self.error = contraction(matrix, self._solve)
        return self.error < (self._left_out if fidelity is Fidelity.COMPLEX else self._rounding)

    def _blocks(self, matrix: PETSc.Mat, fidelity: Fidelity) -> np.ndarray | None:
        pattern, width = self._pattern, matrix.getBlockSize()
        assert pattern
        if fidelity is not Fidelity.COMPLEX:
            return pattern.blocks(matrix)
        if width % 2:
            return None
        linear, conjugate = complex_parts(
            pattern.blocks(matrix), *np.arange(width).reshape(-1, 2).T
        )
        too_much = pattern.exceeds(conjugate, self._left_out * pattern.row_sums(linear.real))
        return None if too_much else linear

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.factors:
            self.factors.solve(x.array_r, y.array_w)
        else:
            y.set(np.inf)  # as after PETSc's own factorisations fail

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if factors := self.factors:
            kind = "LDL^T" if factors.symmetric else "LU"
            of = "complex part of the matrix" if self.fidelity is Fidelity.COMPLEX else "matrix"
            size = f"{factors.panels.nbytes / 1e6:.3g} MB of {factors.panels.dtype}"
            viewer.printfASCII(f"Multifrontal {kind} of the {of}, in {size}\n")


class ExactFrontalPC(FrontalPC):
    """For a matrix that never changes, so that one application can solve."""

    _left_out, _rounding = 1e-10, 0.0


def frontal_part(pc: PETSc.PC) -> FrontalPC | None:
    """What stands behind `pc`, or behind this rank's subdomain, if that is a `FrontalPC`."""
    if pc.getType() == "asm":
        pc = pc.getASMSubKSP()[0].pc
    context = pc.getPythonContext() if pc.getType() == "python" else None
    return context if isinstance(context, FrontalPC) else None
