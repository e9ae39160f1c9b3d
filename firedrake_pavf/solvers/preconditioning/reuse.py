"""Deciding when a reused preconditioner no longer pays."""

import math

from firedrake.petsc import PETSc

from ..factors.frontal.pc import frontal_part

# Assembly and set-up, in iterations; fitted to P2 problems in one and two dimensions.
_SHARED_FACTORISATION = 50  # each rank has its own cost, but all must decide alike
# A library's solves are slow too, so its factors count for fewer.
_INCOMPLETE = 20
_LIBRARY = 15
# PETSc's LU takes the square of the entries in a row, over the second.
_ASSEMBLY = 2
_FILL = 250
_RECENT = 4  # solves in a running mean, which even out counts that flicker
_MARGIN = 0.5  # keeps a count that alternates between two integers from forcing a rebuild
_STRETCH = 1.35  # the factor by which dt may change before a preconditioner is rebuilt for it
# Within this one, it waits for so many iterations to be lost, however cheap a rebuild is.
_SMALL_STRETCH = 1.12
_PATIENCE = 100
_LONGER_LIFE = 1.1  # for each preconditioner that has not failed, so that a limit is tried again


class ReusePolicy:
    """Rebuild when solves cost more than their average since the last rebuild, itself included.

    That minimises the mean cost while iteration counts creep up. Costs are counted in Krylov
    iterations and never timed, so all ranks agree and runs repeat.
    """

    def __init__(self) -> None:
        self.due = True
        self._spent = self._recent = self.cost = self._lost = self._usual = 0.0
        self.solves = 0
        self._pc = None
        self._life = math.inf
        self.stretch = 1.0  # dt, as a multiple of that of the last rebuild

    @property
    def has_paid(self) -> bool:
        """Whether the last rebuild was cheap, or has served for as many iterations as it cost."""
        return self.cost < _SHARED_FACTORISATION or self._spent >= 2 * self.cost

    def changed(self, stretch: float | None) -> None:
        """The matrix has changed: by this factor in dt, or if None in any way."""
        self.stretch *= stretch or 1
        self.due |= stretch is None or not 1 / _STRETCH < self.stretch < _STRETCH

    def outlived(self) -> None:
        """A solve has failed with it. Unless it is new, the next are replaced before its age."""
        self.due = True
        self._life = self.solves or math.inf

    def rebuilt(self, pc: PETSc.PC, more: float = 0) -> None:
        """Start a new period. The rebuild has cost so many iterations `more` than its set-up."""
        self.due = False
        self.stretch = 1.0
        if pc is not self._pc:
            self._pc = pc
            self.cost = _rebuild_cost(pc) + more
        self._spent = self.cost
        self._recent = 0.0
        self.solves = 0
        self._lost = 0.0

    def record(self, iterations: float) -> None:
        """Account for one solve."""
        # Iterations that a new dt has added must first cost as much as a rebuild.
        self._lost += max(iterations - self._usual, 0) * (self.stretch != 1)
        self._spent += iterations
        self.solves += 1
        self._recent += (iterations - self._recent) / min(self.solves, _RECENT)
        if self.stretch == 1:
            self._usual = self._recent
            self.due |= self._recent > self._spent / self.solves + _MARGIN
        if self.solves + 1 > self._life:
            self.due = True
            self._life = _LONGER_LIFE * self._life
        single_stage = 1 / _SMALL_STRETCH < self.stretch < _SMALL_STRETCH
        self.due |= self._lost > max(self.cost, _PATIENCE if single_stage else 0)


def _rebuild_cost(pc: PETSc.PC) -> float:
    if frontal_part(pc) or (pc.getType() == "asm" and pc.getASMSubKSP()[0].pc.getType() == "lu"):
        return _SHARED_FACTORISATION
    if pc.getType() not in ("lu", "cholesky"):
        return _SHARED_FACTORISATION if pc.getType() == "telescope" else _INCOMPLETE
    factor = pc.getFactorMatrix()
    if pc.getFactorSolverType() != "petsc":
        return _LIBRARY
    return _ASSEMBLY + (factor.getInfo()["nz_used"] / factor.getSize()[0]) ** 2 / _FILL
