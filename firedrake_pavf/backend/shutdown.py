"""Making sure that a script on several ranks ends."""

from functools import cache

from firedrake.petsc import PETSc
from mpi4py import MPI


def keep_world_alive(comm: MPI.Comm) -> None:
    """If `comm` has all ranks, leave one PETSc object on them for good. Collective on `comm`.

    PetscFinalize has a collective call on the world, which a rank skips if its last object there
    is gone. Python may free that object on one rank and not on another, which then waits for ever.

    Such an object on only some ranks would cause the very same hang. So it cannot be made on import
    or at exit, where nothing says that the other ranks do likewise.
    """
    if comm.size > 1 and MPI.Comm.Compare(comm, PETSc.COMM_WORLD.tompi4py()) != MPI.UNEQUAL:
        _lasting_object()


@cache
def _lasting_object() -> None:
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()
