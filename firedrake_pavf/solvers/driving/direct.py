"""Solving a linear problem by its factors alone."""

import numpy as np

from ..plan import Plan
from .driver import Driver
from .report import report_for

_MOST_APPLICATIONS = 2  # where one refinement does not reach round-off, a Krylov method is needed


class Direct:
    """z = −P⁻¹R(0), for as long as P is the matrix itself.

    The caller checks the residual now and then, and always for new factors. In a stiff problem they
    may lose digits, and then a second application refines the result.
    """

    def __init__(self, driver: Driver, size: int, plan: Plan) -> None:
        self._driver, self._zero, self._report = driver, np.zeros(size), report_for(driver, plan)
        self.applications, self.is_new = 1, True

    def __call__(self) -> np.ndarray | None:
        """The scaled solution, or None if an iteration has to find it."""
        driver = self._driver
        if not driver.ladder.current.is_exact:
            return None
        if driver.prepare(None):
            self.applications, self.is_new = 1, True
        if self.applications > _MOST_APPLICATIONS or not driver.ladder.current.is_exact:
            return None
        driver.forget()
        x = self._zero
        for _ in range(self.applications):
            residual = driver.residual(x)
            if self._report:
                self._report.add(residual)
            x = x - driver.ladder.current.solve(residual)
        if self._report:
            self._report.finish(x, converged=True)
        return x

    def judge(self, is_polished: bool, is_solved: bool) -> None:
        """Take the verdict on the last result."""
        self.is_new = not (is_polished if self.applications == 1 else is_solved)
        self.applications += self.is_new

    @property
    def serves(self) -> bool:
        return self._driver.ladder.current.is_exact and self.applications <= _MOST_APPLICATIONS
