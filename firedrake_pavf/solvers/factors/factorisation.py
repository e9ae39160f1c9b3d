"""A PETSc PC for one matrix, by the first of several sets of options that serves."""

import logging
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from firedrake.petsc import PETSc
from mpi4py import MPI

from ..options import Manager, Options, Usage, only_reports
from .choices import is_complete, name_of
from .contraction import contraction
from .frontal.pc import frontal_part

_LOG = logging.getLogger(__name__)
_NEARLY_EXACT = 0.03  # the contraction that subdomain solves need, to stand in for a factorisation
_ENTRY = 12  # bytes for a value and its index


class Factorisation:
    """Exact or not, as the options say. `move_on` and `set_up` may replace `pc`."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        choices: Sequence[Options],
        prefix: str | None = None,
        usage: Usage | None = None,
    ) -> None:
        self.matrix = matrix
        self._choices = list(choices)
        self._prefix = prefix
        self._usage = Usage(()) if usage is None else usage
        self.given_up: dict[str, str] = {}  # the cause, by name
        self._take_next()

    def _take_next(self) -> None:
        options = self._choices.pop(0)
        self._name = name_of(options)
        self._reports = any(map(only_reports, options))
        self.is_complete = is_complete(options)
        self.is_on_trial = bool(self._choices) and "ilu" in options.values()
        self._manager = Manager(self._usage, options, self._prefix, "pavf")
        self.matrix.setOptionsPrefix(self._manager.options_prefix)
        self.pc = PETSc.PC().create(comm=self.matrix.comm)
        self.pc.setOperators(self.matrix, self.matrix)
        self._manager.set_from_options(self.pc)
        self.is_set_up = False

    @property
    def name(self) -> str:
        own = frontal_part(self.pc) if self.is_set_up else None
        return self._name + (own.remark if own else "")

    def move_on(self, cause: str) -> bool:
        """To the next choice, if there is one."""
        if not self._choices:
            return False
        self.given_up[self.name] = cause
        if self.pc.comm.rank == 0:
            _LOG.info("%s takes over from %s: %s", name_of(self._choices[0]), self.name, cause)
        self._take_next()
        return True

    def take(self, matrix: PETSc.Mat) -> None:
        """Factorise it again, or after `drop_matrix` another with the same pattern."""
        if matrix is not self.matrix:
            self.matrix = matrix
            self.pc.setOperators(matrix, matrix)
        self.set_up()

    def drop_matrix(self) -> None:
        """Free it, if the factors are all that a solve needs and are quick to make for another."""
        if self.pc.getType() == "python":
            self.pc.setReusePreconditioner(True)
            sizes = self.matrix.getSizes()
            comm = self.matrix.comm
            stand_in = PETSc.Mat().createConstantDiagonal(sizes, 1, comm=comm)
            self.pc.setOperators(stand_in, stand_in)
            self.matrix.destroy()

    def set_up(self) -> None:
        """Take the present values of the matrix."""
        self.pc.setReusePreconditioner(False)
        with self.active() if self.is_set_up else self._manager.inserted_options():
            self.pc.setUp()
            self.pc.setUpOnBlocks()
        self.is_set_up = True
        if self._choices and (flaw := self._flaw()):
            self.move_on(flaw)
            self.set_up()

    def _flaw(self) -> str:
        own = frontal_part(self.pc)
        if self.pc.getType() != "asm" or self.is_on_trial:
            return "the ranks have too many nodes in common" if own and own.declined else ""
        # What the subdomains' own factors leave out, those of the whole matrix would too.
        left_out = self.matrix.comm.tompi4py().allreduce(own.error if own else 0.0, MPI.MAX)
        left = contraction(self.matrix, self.pc.apply)
        return "" if left < _NEARLY_EXACT + left_out else f"it leaves {left:.2g} of an error"

    def active(self) -> AbstractContextManager[object]:
        """The context in which `pc` can be applied."""
        # Inserting the options for every solve would take much of a small step.
        return self._manager.inserted_options() if self._reports else nullcontext()


def is_factorisation(pc: PETSc.PC) -> bool:
    """Whether `pc` solves with the whole matrix, so that a new matrix would make it exact."""
    kind = pc.getType()
    return kind in ("lu", "cholesky", "telescope") or (kind != "asm" and bool(frontal_part(pc)))


def bytes_of_factors(pc: PETSc.PC) -> float:
    """On this rank, for a `pc` that has been set up. Zero if PETSc does not tell."""
    if own := frontal_part(pc):
        return own.memory
    if pc.getType() == "asm":
        return sum(bytes_of_factors(ksp.pc) for ksp in pc.getASMSubKSP())
    if pc.getType() not in ("lu", "ilu", "cholesky", "icc"):
        return 0
    if pc.getFactorSolverType() == "petsc":
        return _ENTRY * pc.getFactorMatrix().getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
    if pc.getFactorSolverType() != "mumps":
        return 0
    reals = pc.getFactorMatrix().getMumpsInfo(9)  # in millions, if it is negative
    return 8 * (reals if reals > 0 else -1e6 * reals)
