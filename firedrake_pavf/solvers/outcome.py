"""Why a solve failed, in words that lead to the remedy."""

from firedrake import ConvergenceError
from firedrake.petsc import PETSc

_Reason = PETSc.SNES.ConvergedReason
_NOT_SUPPORTED = (56, 83)  # in C, and in an object written in Python
_MUMPS_MEMORY = (-5, -7, -13, -19)
_MUMPS_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)


class OptionsError(ConvergenceError):
    """A solve failed under options of the user's, so the scheme may not be at fault."""


class SolveFailed(Exception):
    """PETSc reported a failure; `linear` says whether it was that of a linear solve."""

    def __init__(self, text: str, linear: bool) -> None:
        super().__init__(text)
        self.linear = linear

    @classmethod
    def of(cls, snes: PETSc.SNES, pc: PETSc.PC | None = None) -> "SolveFailed":
        """The failure of the last solve, in which `pc` or else that of the KSP held the factors."""
        pc = pc or snes.ksp.pc
        reason = _Reason.DIVERGED_LINEAR_SOLVE if failed_reason(pc) else snes.getConvergedReason()
        if reason == _Reason.DIVERGED_DTOL:
            return cls("DIVERGED_DTOL: the iteration gains too little", linear=False)
        if reason != _Reason.DIVERGED_LINEAR_SOLVE:
            return cls(_name(_Reason, reason), linear=False)
        cause = _name(PETSc.KSP.ConvergedReason, snes.ksp.getConvergedReason())
        cause += _preconditioner_failure(pc)
        return cls(f"DIVERGED_LINEAR_SOLVE ({cause})", linear=True)


def failed_reason(pc: PETSc.PC) -> int:
    """Why `pc` failed, on all ranks. PETSc tells only the one whose factorisation failed."""
    return max(pc.comm.tompi4py().allgather(pc.getFailedReason()), key=abs)


def _preconditioner_failure(pc: PETSc.PC) -> str:
    reason = failed_reason(pc)
    Failed = PETSc.PC.FailedReason
    if reason == Failed.NOERROR:
        return ""
    workspace = "MUMPS ran out of workspace{}: raise mat_mumps_icntl_14, the percentage it adds"
    if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        code = pc.getFactorMatrix().getMumpsInfog(1)
        if code in _MUMPS_WORKSPACE:
            return ": " + workspace.format(f", with INFOG(1) = {code}")
        if code in _MUMPS_MEMORY:
            return f": MUMPS ran out of memory, with INFOG(1) = {code}"
        return f": {_name(Failed, reason)} in MUMPS, with INFOG(1) = {code}"
    if reason == Failed.FACTOR_OUTMEMORY:
        return ": a factorisation ran out of memory, or " + workspace.format("")
    return f": {_name(Failed, reason)} in pc_type {pc.getType()}"


def _name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def unsupported_operation(error: BaseException | None) -> str | None:
    """PETSc's words, if the root of `error` is that an object lacks an operation."""
    while error is not None:
        if isinstance(error, PETSc.Error) and error.ierr in _NOT_SUPPORTED:
            return str(error).strip().splitlines()[-1].split("] ", 1)[-1]
        error = error.__cause__
    return None
