"""Letting PETSc's monitors see the work that is done outside the SNES."""

import numpy as np
from firedrake.petsc import PETSc

from ...backend.vectors import summed
from ..options import Manager, only_reports
from ..plan import Plan
from .driver import Driver


def report_for(driver: Driver, plan: Plan) -> "Report | None":
    return Report(driver, plan) if any(map(only_reports, plan.iteration)) else None


class Report:
    """Shows sweeps to PETSc's monitors: as a KSP's iterations, and as a SNES's if nonlinear."""

    def __init__(self, driver: Driver, plan: Plan) -> None:
        self._driver, self._plan, self._comm = driver, plan, plan.layout.space.comm
        self._norms: list[float] = []
        # Its other monitors would look for a Krylov basis, and here all show the same residual.
        targets = [x for key, x in plan.iteration.items() if key.startswith("ksp_monitor")]
        self._ksp = PETSc.KSP().create(comm=self._comm)
        options = {"pc_type": "none"} | ({"ksp_monitor": targets[0]} if targets else {})
        Manager(plan.usage, options, None, "pavf_sweeps").set_from_options(self._ksp)

    def add(self, residual: np.ndarray) -> None:
        self._norms.append(float(summed(self._comm, residual @ residual)) ** 0.5)

    def finish(self, solution: np.ndarray, converged: bool) -> None:
        self.add(self._driver.residual(solution))
        snes, found, self._norms = self._driver.snes, self._norms, []
        for number, norm in enumerate(found):
            self._ksp.monitor(number, norm)
            if self._plan.newton or number in (0, len(found) - 1):
                snes.monitor(number if self._plan.newton else min(number, 1), norm)
        asked, verdict = self._plan.iteration, "converged" if converged else "did not converge"
        if any(key.endswith("converged_reason") for key in asked):
            self._print(f"Sweeps {verdict}, iterations {len(found) - 1}")
        if "ksp_view" in asked or "snes_view" in asked:
            self._print("Sweeps z <- z - P^-1 R(z), outside the SNES, with:")
            self._driver.ladder.current.pc.view()

    def _print(self, line: str) -> None:
        PETSc.Sys.Print(f"  {line}", comm=self._comm)
