"""An approximate inverse of the pressure's Schur complement in unsteady incompressible flow.

Cahouet and Chabard, Int. J. Numer. Methods Fluids 8 (1988), add two inverses: that of the Schur
complement without viscosity, which is a Laplacian, and that without inertia, which is a mass
matrix. Here both come from the blocks of the step's matrix, so no coefficient need be named.
"""

from firedrake import (
    Cofunction,
    PCBase,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    assemble,
    dx,
    inner,
)
from firedrake.petsc import PETSc

PYTHON_TYPE = f"{__name__}.CahouetChabardPC"  # for the option pc_python_type


class CahouetChabardPC(PCBase):
    """For the second block of a Schur fieldsplit with ``selfp``.

    The Laplacian's PC takes the options under ``laplacian_``.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        velocities, pressures = (
            x.collapse() for x in self.get_appctx(pc)["state"].function_space()
        )
        mass = inner(TrialFunction(velocities), TestFunction(velocities)) * dx
        self._masses = _vector(assemble(mass, diagonal=True))
        # A load whose response is smooth, also where one node fixes the level of the pressure.
        x = SpatialCoordinate(pressures.mesh())[0]
        centre = assemble(x * dx) / assemble(1 * dx(pressures.mesh()))
        self._slope = _vector(assemble((x - centre) * TestFunction(pressures) * dx))
        self._laplacian = PETSc.PC().create(comm=pc.comm)
        self._laplacian.incrementTabLevel(1, parent=pc)
        self._laplacian.setOptionsPrefix(f"{pc.getOptionsPrefix() or ''}laplacian_")
        self._laplacian.setFromOptions()
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        schur, with_diagonal = pc.getOperators()
        _, _, gradient, divergence, pins = schur.getSchurComplementSubMatrices()
        acceleration = gradient.copy()
        acceleration.diagonalScale(L=-1 / self._masses)
        laplacian = divergence.matMult(acceleration)
        pinned = pins.getDiagonal()
        laplacian.setDiagonal(pinned * laplacian.norm(PETSc.NormType.INFINITY), addv=True)
        self._laplacian.setOperators(laplacian, laplacian)
        self._laplacian.setUp()
        # On a smooth pressure viscosity counts least, and the two differ by the density and dt.
        smooth = self._slope.duplicate()
        self._laplacian.apply(self._slope, smooth)
        smooth.array[pinned.array_r != 0] = 0
        self._weight = smooth.dot(laplacian * smooth) / smooth.dot(schur * smooth)
        # Where viscosity rules this is a lumped mass matrix. Elsewhere it adds next to nothing.
        self._diagonal = with_diagonal.getDiagonal()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._laplacian.apply(x, y)
        y.aypx(self._weight, x / self._diagonal)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._laplacian.applyTranspose(x, y)
        y.aypx(self._weight, x / self._diagonal)


def _vector(load: Cofunction) -> PETSc.Vec:
    with load.dat.vec_ro as values:
        return values.copy()
