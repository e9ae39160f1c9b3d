"""Deciding when a kept preconditioner no longer pays."""

from firedrake.petsc import PETSc

_SHARED_FACTORISATION = 50  # each rank has its own cost, but all must decide alike


class ReusePolicy:
    """Rebuild when solves cost more than their average since the last rebuild, itself included.

    That minimises the mean cost while iteration counts creep up. Costs are counted in Krylov
    iterations and never timed, so all ranks agree and runs repeat.
    """

    def __init__(self) -> None:
        self.due = True
        self._spent = self._recent = 0.0
        self._solves = 0

    def rebuilt(self, pc: PETSc.PC) -> None:
        """Start a new period."""
        self.due = False
        self._spent, self._recent, self._solves = _rebuild_cost(pc), 0.0, 0

    def record(self, iterations: float) -> None:
        """Account for one solve."""
        self._spent += iterations
        self._solves += 1
        self._recent += (iterations - self._recent) / min(self._solves, 4)
        # The margin keeps counts that flicker between two integers from forcing a rebuild.
        self.due |= self._recent > self._spent / self._solves + 0.5


def _rebuild_cost(pc: PETSc.PC) -> float:
    """Assembly and set-up, in iterations; fitted to P2 problems in one and two dimensions."""
    if pc.getType() == "asm" and pc.getASMSubKSP()[0].pc.getType() == "lu":
        return _SHARED_FACTORISATION
    if pc.getType() not in ("lu", "cholesky"):
        return _SHARED_FACTORISATION if pc.getType() == "telescope" else 20
    factor = pc.getFactorMatrix()
    if pc.getFactorSolverType() != "petsc":
        return 15
    return 2 + (factor.getInfo()["nz_used"] / factor.getSize()[0]) ** 2 / 250
