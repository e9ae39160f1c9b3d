"""Newton-Krylov solves by PETSc's SNES, which also reports the solves that go round it."""

from contextlib import nullcontext
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ...magnitudes import INEXACT
from ..newton import RoundOffTest
from ..options import Manager, only_reports
from ..plan import Plan
from ..preconditioning.base import Preconditioner
from ..problems.operators import Operators

_KSP = PETSc.KSP.ConvergedReason
_LAST_RTOL = 1e-8  # of a residual that is round-off; 1e-4 leaves 1e-11 of a spinning bar's energy


class NewtonKrylov:
    """Owns `snes`, which has the plan's options and takes its preconditioner from the caller."""

    def __init__(self, operators: Operators, plan: Plan, test: RoundOffTest) -> None:
        self._shell = operators.shell
        self._plan = plan
        self._test = test
        self._x, self._function = self._shell.createVecs()
        self._jacobian = _Jacobian(plan.keeps)
        self.snes = _Snes().create(comm=self._x.comm)
        self.snes.setFunction(operators.form_function, self._function)
        self.snes.setSolution(self._x)
        self.snes.setJacobian(self._jacobian, self._shell, self._shell)
        self._manager = Manager(plan.usage, plan.iteration, plan.prefix, "pavf")
        self._manager.set_from_options(self.snes)  # The preconditioner reads its own.
        self.ksp = self.snes.ksp
        self._rtol = self.ksp.rtol
        self._reports = {key for key in plan.iteration if only_reports(key)}
        self._attached: PETSc.PC | None = None
        self.has_solved = False
        self.is_exposed = False  # whether the user has had the SNES, and may have changed it
        if plan.newton:
            self.snes.setConvergenceTest(test)

    @property
    def has_foreign_test(self) -> bool:
        """Whether the user has given the SNES or its KSP a convergence test."""
        if not self.is_exposed:
            return False
        own = self.snes.getConvergenceTest()
        return bool(self.ksp.getConvergenceTest() or (own and own[0] is not self._test))

    @property
    def is_watched(self) -> bool:
        """Whether there is a monitor or a view."""
        has_monitor = self.is_exposed and (self.snes.getMonitor() or self.ksp.getMonitor())
        return bool(self._reports or has_monitor)

    def attach(self, preconditioner: Preconditioner) -> None:
        if (pc := preconditioner.pc) is not self._attached:
            matrix = pc.getOperators()[1]
            # A matrix that is assembled for every solve is quicker to apply than the forms.
            is_current = not self._plan.keeps and preconditioner.has_the_jacobian
            self.snes.setJacobian(self._jacobian, matrix if is_current else self._shell, matrix)
            self.ksp.setPC(pc)
            self._attached = pc

    def solve(
        self,
        preconditioner: Preconditioner,
        guess: np.ndarray | None,
        is_iterate: bool,
        rebuilt: bool,
        wary: bool,
    ) -> np.ndarray:
        """The last iterate. Unless `guess` `is_iterate`, it only starts the first linear solve.

        If `wary`, no factors serve for more than one linear solve.
        """
        plan = self._plan
        test = self._test
        self.has_solved = True
        self._x.array_w[:] = guess if is_iterate and guess is not None else 0
        self._jacobian.begin(preconditioner, None if is_iterate else guess, rebuilt, wary)
        if not plan.newton:
            self.ksp.rtol = max(self._rtol, INEXACT * test.allowed_share)
        self.snes.linear_outside = None
        # PETSc reads some options only when it prints, or sets up a nested solver.
        reads_late = self._reports or (plan.newton and not plan.usual_iteration)
        options = self._manager.inserted_options() if reads_late else nullcontext()
        with preconditioner.active(), options, np.errstate(over="ignore", invalid="ignore"):
            self.snes.solve(None, self._x)
            if test.stalled and plan.usual_iteration and not test.allowed:
                self._solve_below_the_noise(preconditioner)
        return self._x.array_r.copy()

    def _solve_below_the_noise(self, preconditioner: Preconditioner) -> None:
        """After Newton's method has stalled, correct what its inexact linear solves cannot see.

        The residual is then the round-off of stiff modes. Errors in soft ones hide far below that,
        and only a preconditioner that is nearly exact has removed them unasked.
        """
        snes = self.snes
        ksp = self.ksp
        if snes.reason <= 0 or ksp.norm <= _LAST_RTOL * snes.norm:
            return
        update = snes.getSolutionUpdate()
        usual = ksp.rtol
        ksp.rtol = _LAST_RTOL

        def solved() -> bool:
            update.zeroEntries()
            ksp.solve(self._function, update)
            snes.linear_outside = snes.getLinearSolveIterations() + ksp.its
            return bool(ksp.reason > 0)

        try:
            if not solved() and preconditioner.has_the_jacobian and not preconditioner.constant:
                preconditioner.follow_newton(self._x.array_r)
                solved()
        finally:
            ksp.rtol = usual
        # It may have run out of iterations, and gained all the same.
        if ksp.reason > 0 or (ksp.reason == _KSP.DIVERGED_MAX_IT and ksp.norm < snes.norm):
            self._x.axpy(-1, update)
            snes.computeFunction(self._x, self._function)

    def take_result(self, x: np.ndarray, iterations: tuple[int, int], reason: int) -> None:
        """Have the SNES and its KSP tell of a solve that was made without them."""
        snes = self.snes
        snes.its, snes.linear_outside = iterations
        snes.reason = reason
        self.ksp.its = iterations[1]
        self.ksp.reason = _KSP.CONVERGED_ITS if reason > 0 else _KSP.DIVERGED_DTOL
        self._x.array_w[:] = x

    def take_residual(self, residual: np.ndarray) -> None:
        """Complete `take_result` with the residual there."""
        self._function.array_w[:] = residual
        self.snes.norm = self._function.norm()

    def show(self, norms: list[float]) -> None:
        """Call the monitors and views for `take_result`, with the norms of all its residuals."""
        snes = self.snes
        last = len(norms) - 1
        for number, norm in enumerate(norms):
            self._monitored.monitor(number, norm)
            for monitor, arguments, keywords in self.ksp.getMonitor() or ():
                monitor(self.ksp, number, norm, *arguments, **keywords)
            if number < snes.its or number == last:
                snes.monitor(min(number, snes.its), norm)
        verdict = "converged due to CONVERGED_ITS" if snes.reason > 0 else "did not converge"
        for key, kind, count in (("ksp", "    Linear", last), ("snes", "  Nonlinear", snes.its)):
            if f"{key}_converged_reason" in self._reports:
                line = f"{kind} {snes.getOptionsPrefix()} solve {verdict} iterations {count}"
                PETSc.Sys.Print(line, comm=snes.comm)
        if views := self._reports & {"ksp_view", "snes_view"}:
            self._plan.usage.note(views)
            line = "  Simplified Newton z <- z - P^-1 R(z), outside the SNES, with:"
            PETSc.Sys.Print(line, comm=snes.comm)
            self.ksp.pc.view()

    @cached_property
    def _monitored(self) -> PETSc.KSP:
        """A KSP that only prints. The real one's monitors would look for a Krylov basis."""
        plan = self._plan
        ksp = PETSc.KSP().create(comm=self.snes.comm)
        targets = [x for key, x in plan.iteration.items() if key.startswith("ksp_monitor")]
        options = {"pc_type": "none"} | ({"ksp_monitor": targets[0]} if targets else {})
        Manager(plan.usage, options, None, "pavf_sweeps").set_from_options(ksp)
        return ksp


class _Snes(PETSc.SNES):
    """PETSc has no way to set the count of linear iterations, for a solve made outside it."""

    linear_outside: int | None = None

    def getLinearSolveIterations(self) -> int:
        outside = self.linear_outside
        return super().getLinearSolveIterations() if outside is None else outside


class _Jacobian:
    """The SNES callback. It holds no reference to the SNES, which could then never be freed."""

    def __init__(self, keeps: bool) -> None:
        self._keeps = keeps

    def begin(
        self, preconditioner: Preconditioner, guess: np.ndarray | None, rebuilt: bool, wary: bool
    ) -> None:
        self._preconditioner = preconditioner
        self._guess = guess
        self._rebuilt = rebuilt
        self._always = (wary or not self._keeps) and preconditioner.has_the_jacobian
        self._calls = 0

    def __call__(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        preconditioner = self._preconditioner
        first = self._calls == 0
        self._calls += 1
        stale = self._always and not (first and self._rebuilt)
        stale |= not first and preconditioner.is_outrun(snes.ksp.its, self._rebuilt)
        if stale and not preconditioner.constant:
            preconditioner.follow_newton(x.array_r)
        # PETSc starts the linear solve from the update, which it then subtracts from x = 0.
        update = snes.getSolutionUpdate()
        if self._guess is None:
            update.zeroEntries()
        else:
            np.negative(self._guess, out=update.array_w)
