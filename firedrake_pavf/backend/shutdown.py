"""Making sure that a script on several ranks ends."""

from firedrake.petsc import PETSc


def keep_world_alive() -> None:
    """Leave one PETSc object on all ranks for good. It must run before petsc4py's exit handler.

    PetscFinalize has a collective call that a rank skips if its last parallel object is gone.
    Python may free that object on one rank and not on another, which then waits for ever.
    """
    if not PETSc.Sys.isFinalized() and PETSc.COMM_WORLD.size > 1:
        PETSc.Vec().create(PETSc.COMM_WORLD).incRef()
