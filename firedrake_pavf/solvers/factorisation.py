"""A PETSc PC for one matrix, by the first of several sets of options that serves."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

from .contraction import contraction
from .frontal.pc import frontal_part

_NEARLY_EXACT = 0.03  # the contraction that subdomain solves need, to stand in for a factorisation


class Factorisation:
    """Exact or not, as the options say. `strengthen` and `set_up` may replace `pc`."""

    def __init__(self, matrix: PETSc.Mat, choices: list[dict], prefix: str | None) -> None:
        self.matrix, self._choices, self._prefix = matrix, choices, prefix
        self.strengthen()

    def strengthen(self) -> bool:
        """Move on to the next choice, if there is one."""
        if not self._choices:
            return False
        parameters, *self._choices = self._choices
        self._manager = petsctools.OptionsManager(parameters, self._prefix, "pavf")
        self.matrix.setOptionsPrefix(self._manager.options_prefix)
        self.pc = PETSc.PC().create(comm=self.matrix.comm)
        self.pc.setOperators(self.matrix, self.matrix)
        self._manager.set_from_options(self.pc)
        self._talkative = any("view" in key or "monitor" in key for key in parameters)
        return True

    def set_up(self) -> None:
        """Take the present values of the matrix."""
        self.pc.setReusePreconditioner(False)
        with self._manager.inserted_options():
            self.pc.setUp()
            self.pc.setUpOnBlocks()
        if self._choices and not self._passes_trial():
            self.strengthen()
            self.set_up()

    def _passes_trial(self) -> bool:
        own = frontal_part(self.pc)
        if self.pc.getType() != "asm":
            return not (own and own.declined)
        # What the subdomains' own factors leave out, those of the whole matrix would too.
        left_out = self.matrix.comm.tompi4py().allreduce(own.error if own else 0.0, MPI.MAX)
        return contraction(self.matrix, self.pc.apply) < _NEARLY_EXACT + left_out

    def active(self) -> AbstractContextManager[Any]:
        """The context in which `pc` can be applied."""
        # Inserting the options for every solve would take much of a small step.
        return self._manager.inserted_options() if self._talkative else nullcontext()


def is_factorisation(pc: PETSc.PC) -> bool:
    """Whether `pc` solves with the whole matrix, so that a new matrix would make it exact."""
    kind = pc.getType()
    return kind in ("lu", "cholesky", "telescope") or (kind != "asm" and bool(frontal_part(pc)))
