"""Letting the SNES show the work that is done outside it."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ...backend.vectors import summed
from ..options import Manager, only_reports
from ..plan import Plan
from .driver import Driver

_SNES = PETSc.SNES.ConvergedReason


class Report:
    """Applications of the preconditioner count as a KSP's iterations, and if nonlinear a SNES's."""

    def __init__(self, driver: Driver, plan: Plan) -> None:
        self._driver = driver
        self._plan = plan
        self._comm = plan.layout.space.comm
        self._asked = {key for key in plan.iteration if only_reports(key)}
        self._norms: list[float] = []
        self._count = 0

    @cached_property
    def _monitored(self) -> PETSc.KSP:
        """The real one's other monitors would look for a Krylov basis. Here all show the same."""
        plan = self._plan
        ksp = PETSc.KSP().create(comm=self._comm)
        targets = [x for key, x in plan.iteration.items() if key.startswith("ksp_monitor")]
        options = {"pc_type": "none"} | ({"ksp_monitor": targets[0]} if targets else {})
        Manager(plan.usage, options, None, "pavf_sweeps").set_from_options(ksp)
        return ksp

    def add(self, residual: np.ndarray) -> None:
        """Take the residual before an application."""
        if not self._count:
            self._is_watched = bool(self._asked) or self._driver.has_foreign_monitor
        self._count += 1
        if self._is_watched:
            self._norms.append(float(summed(self._comm, residual @ residual)) ** 0.5)

    def finish(self, solution: np.ndarray, converged: bool) -> None:
        driver = self._driver
        count = self._count
        nonlinear = count if self._plan.newton else 1
        driver.leave(nonlinear, count, _SNES.CONVERGED_ITS if converged else _SNES.DIVERGED_DTOL)
        if self._is_watched:
            self.add(self._driver.residual(solution))
            self._show(driver.snes, nonlinear, converged)
        self._count = 0
        self._norms = []

    def _show(self, snes: PETSc.SNES, nonlinear: int, converged: bool) -> None:
        last = len(self._norms) - 1
        for number, norm in enumerate(self._norms):
            self._monitored.monitor(number, norm)
            for monitor, arguments, keywords in snes.ksp.getMonitor() or ():
                monitor(snes.ksp, number, norm, *arguments, **keywords)
            if self._plan.newton or number in (0, last):
                snes.monitor(min(number, nonlinear), norm)
        verdict = "converged due to CONVERGED_ITS" if converged else "did not converge"
        for key, kind, count in (("ksp", "  Linear", last), ("snes", "Nonlinear", nonlinear)):
            if f"{key}_converged_reason" in self._asked:
                self._print(f"{kind} {snes.getOptionsPrefix()} solve {verdict} iterations {count}")
        if self._asked & {"ksp_view", "snes_view"}:
            self._print("Simplified Newton z <- z - P^-1 R(z), outside the SNES, with:")
            self._driver.chain.current.pc.view()

    def _print(self, line: str) -> None:
        PETSc.Sys.Print(f"  {line}", comm=self._comm)
