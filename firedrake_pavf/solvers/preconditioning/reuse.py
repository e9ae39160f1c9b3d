"""Deciding when a reused preconditioner no longer pays."""

import math

from firedrake.petsc import PETSc

from ..factors.frontal.pc import frontal_part

# Assembly and set-up, in iterations; fitted to P2 problems in one and two dimensions.
_OUR_FACTORS = 50  # each rank has its own cost, but all must decide alike
_OTHERS = 20  # incomplete factors are quick to make, and a library's are slow to apply
_FILL = 250  # PETSc's LU takes the square of the entries in a row, over this
_RECENT = 4  # solves in a running mean, which even out counts that flicker
_STRETCH = 1.35  # the factor by which dt may change before a preconditioner is rebuilt for it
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
        return self.cost < _OUR_FACTORS or self._spent >= 2 * self.cost

    def changed(self, stretch: float | None) -> None:
        """The matrix has changed: by this factor in dt, or if None in any way."""
        self.stretch *= stretch or 1
        self.due |= stretch is None or not 1 / _STRETCH < self.stretch < _STRETCH

    def outlived(self) -> None:
        """A solve has failed with it. Unless it is new, the next are replaced before its age."""
        self.due = True
        self._life = self.solves or math.inf

    def rebuilt(self, pc: PETSc.PC) -> None:
        """Start a new period."""
        self.due = False
        self.stretch = 1.0
        if pc is not self._pc:
            self._pc = pc
            self.cost = _rebuild_cost(pc)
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
            # A count that alternates between two integers is no reason.
            self.due |= self._recent > self._spent / self.solves + 1 / 2
        if self.solves + 1 > self._life:
            self.due = True
            self._life = _LONGER_LIFE * self._life
        self.due |= self._lost > self.cost


def _rebuild_cost(pc: PETSc.PC) -> float:
    kind = pc.getType()
    if kind in ("lu", "cholesky") and pc.getFactorSolverType() == "petsc":
        factor = pc.getFactorMatrix()
        # Assembly takes as long as two iterations.
        return 2 + (factor.getInfo()["nz_used"] / factor.getSize()[0]) ** 2 / _FILL
    is_shared = kind == "telescope" or (kind == "asm" and pc.getASMSubKSP()[0].pc.getType() == "lu")
    return _OUR_FACTORS if is_shared or frontal_part(pc) else _OTHERS
