"""Half an LU factorisation for a Schrödinger equation, whose matrix is nearly complex symmetric."""

import numpy as np
from firedrake.petsc import PETSc

from .block_factors import BlockFactors, Factoriser
from .blocks import Pattern, complex_parts

_ROUND_OFF = 1e-10
# The share of the mass matrix that may be left out. It turns with the phase of ψ, so an LU that
# has it is soon as wrong.
CONJUGATE_PART = 0.1


class HalvedPC:
    """Takes two components for one complex ψ, and leaves out what acts on its conjugate."""

    def __init__(self, matrix: PETSc.Mat, choices: list[dict]) -> None:
        self._pattern = Pattern(matrix, 2)
        free = np.ones((self._pattern.nodes[0], 1), dtype=bool)
        self._shared = Factoriser(self._pattern, free, choices)
        self._factors: BlockFactors | None = None
        self._state = 0

    @property
    def factors(self) -> BlockFactors:
        assert self._factors
        return self._factors

    def rebuild(self, matrix: PETSc.Mat, exact: bool) -> bool:
        """Factorise, unless that would leave too much out: if `exact`, anything."""
        pattern = self._pattern
        linear, conjugate = self._parts(matrix)
        share = _ROUND_OFF if exact else CONJUGATE_PART
        if pattern.exceeds(conjugate, share * pattern.row_sums(linear.real)):
            return False
        del conjugate
        if not pattern.is_symmetric(linear):
            return False
        self._factorise(matrix, linear)
        return True

    def _parts(self, matrix: PETSc.Mat) -> tuple[np.ndarray, np.ndarray]:
        return complex_parts(self._pattern.blocks(matrix), np.array([0]), np.array([1]))

    def _factorise(self, matrix: PETSc.Mat, linear: np.ndarray) -> None:
        self._factors = None  # so that the old and the new are not held at once
        self._factors = BlockFactors(self._shared, linear, symmetric=True)
        self._state = matrix.stateGet()

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this too, when Newton's method has a new matrix."""
        matrix = pc.getOperators()[1]
        if matrix.stateGet() != self._state:
            self._factorise(matrix, self._parts(matrix)[0])

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w.view(complex)[:] = self.factors.solve(x.array_r.view(complex)[:, None]).ravel()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("The complex symmetric part of the matrix, by:\n")
        self.factors.pc.view(viewer)
