"""A SNES for all stages, which works no harder than it must."""

from contextlib import nullcontext
from functools import partial

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..frontal.library import build
from ..layout import StackedLayout
from ..newton import RoundOffTest, iteration_counts, last_residual
from ..options import SolverOptions, is_outer, is_true
from ..outcome import SolveFailed, failed_reason
from ..preconditioners import Preconditioner
from ..prediction import Predictor
from ..scaling import Scaling
from .callbacks import Effort, StageCallbacks, StagePC
from .paired import PairedPreconditioner
from .problem import StageProblem

_FIRST_PATIENCE, _MOST_PATIENCE = 8, 512  # solves, before a cheaper way is tried again


class StageSolver:
    """Solves a `StageProblem`. See `FastSolver` for the methods."""

    newton = True

    def __init__(
        self,
        problem: StageProblem,
        layout: StackedLayout,
        scaling: Scaling,
        options: SolverOptions,
        lender: Preconditioner | None = None,
    ) -> None:
        parameters = options.complete(layout.space, linear=False)
        self.test, self.tolerances = RoundOffTest(layout, parameters), options.tolerances(True)
        mat_type = "baij" if parameters["mat_type"] == "baij" else "aij"
        self._callbacks = StageCallbacks(problem, scaling, options, mat_type, self.test, lender)
        self.predictor = Predictor(layout.size, layout.space.comm)
        asked = options.parameters
        fresh = asked.get("ksp_type") == "preonly" and not options.lagged
        self.keeps = is_true(asked.get("ksp_reuse_preconditioner", not fresh))
        if not lender:
            self._callbacks.paired = _paired(problem, options, self.preconditioner.constant)
        direct = parameters["pc_type"] in ("lu", "cholesky")
        # Whoever chose an iterative solver may have no room for a larger factorisation.
        self._strongest = Effort.COUPLED if direct else Effort.KRYLOV
        self._krylov = "fgmres" if parameters["ksp_type"] == "preonly" else parameters["ksp_type"]
        self._effort, self._wait, self._patience = Effort.CHEAP, 0, _FIRST_PATIENCE
        self._resumed, self.iterations = False, (0, 0)
        ours = ("ksp_reuse_preconditioner", "snes_lag_")
        outer = {k: v for k, v in parameters.items() if is_outer(k) and not k.startswith(ours)}
        outer["ksp_max_it"] = asked.get("ksp_max_it", 60 if direct else 1000)
        self._talkative = any("view" in key or "reason" in key for key in outer)
        self._create_snes(layout, outer, options.prefix)

    def _create_snes(self, layout: StackedLayout, parameters: dict, prefix: str | None) -> None:
        callbacks, comm = self._callbacks, layout.space.comm
        shell = PETSc.Mat().createPython(((layout.size, None),) * 2, callbacks, comm=comm)
        shell.setUp()
        self._x = shell.createVecRight()
        self.snes = PETSc.SNES().create(comm=comm)
        self.snes.setFunction(callbacks.residual, shell.createVecLeft())
        self.snes.setJacobian(callbacks.jacobian, shell, shell)
        self._manager = petsctools.OptionsManager(parameters | {"pc_type": "none"}, prefix, "pavf")
        self._manager.set_from_options(self.snes)
        self.snes.setConvergenceTest(callbacks.converged)
        self._ksp = self.snes.ksp
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(StagePC(callbacks))

    def refresh(self, stretch: float | None) -> bool:
        return self._callbacks.refresh(stretch if self.keeps else None)

    @property
    def preconditioner(self) -> Preconditioner:
        return self._callbacks.small

    @property
    def in_use(self) -> Preconditioner | PairedPreconditioner:
        return self._callbacks.active_paired or self._callbacks.small

    def prepare_to_lend(self) -> None:
        if self.preconditioner.policy.due:
            self._callbacks.rebuild(np.zeros(self._x.getLocalSize()))

    def prepare(self, guess: np.ndarray | None, effort: Effort = Effort.CHEAP) -> bool:
        callbacks = self._callbacks
        callbacks.effort = effort
        due = effort < Effort.COUPLED and self.in_use.policy.due
        if due:
            x = np.zeros(self._x.getLocalSize()) if guess is None else guess
            if callbacks.active_paired:
                callbacks.rebuild_paired(x)
            if not callbacks.active_paired:
                callbacks.rebuild(x)
        return due

    def correction(self, x: np.ndarray) -> np.ndarray:
        return self._callbacks.precondition(self._callbacks.residual_of(x))

    def load(self, start: np.ndarray, lift: np.ndarray | None) -> None:
        """Take U, and the values of the unknowns on the Dirichlet nodes unless they are zero."""
        self._callbacks.operators.begin_step(start, lift)
        if self._callbacks.paired:
            self._callbacks.paired.count_step()

    def begin_step(self) -> None:
        """What `load` computes does not depend on the scaling."""

    def forget(self) -> None:
        self.predictor.clear()

    def solve(self, guess: np.ndarray | None, follows: bool, resume: bool) -> np.ndarray:
        callbacks = self._callbacks
        if resume:
            self._ksp.atol = 0
            # The same way again will not help after a stall, or after a second try.
            self._effort = max(self._effort, Effort(self._resumed or self.test.stalled))
        else:
            self._relax()
            callbacks.small.policy.due |= not self.keeps and not callbacks.small.constant
            if not follows:
                self.forget()
            guess = self.predictor.guess() if guess is None else guess
        self._resumed, self.iterations = resume, (0, 0)
        callbacks.wary = False
        while not self._attempt(guess):
            if paired := callbacks.active_paired:
                if self._rebuilt or paired.constant:
                    paired.rest(failed=True)
                paired.policy.due = True
                continue
            stale = self._effort < Effort.COUPLED and not (
                self._rebuilt or callbacks.small.constant
            )
            guessed = guess is not None and not resume
            broken = self._effort < Effort.COUPLED and failed_reason(callbacks.small.pc)
            lent = self._effort == Effort.KRYLOV and callbacks.stop_borrowing()
            if self._effort == Effort.COUPLED and not callbacks.wary:
                stale = callbacks.wary = True
            if not (stale or guessed or lent or (broken and callbacks.small.strengthen())):
                if self._effort == self._strongest:
                    callbacks.small.policy.due, self._effort = True, Effort.CHEAP
                    raise SolveFailed(self.snes, callbacks.small.pc)
                self._effort, self._wait = Effort(self._effort + 1), self._patience
                self._patience = min(2 * self._patience, _MOST_PATIENCE)
            callbacks.small.policy.due |= not callbacks.small.constant
            guess = guess if resume else None
        solution = self._x.array_r.copy()
        self.predictor.record(solution, replace=resume)
        if not self.in_use.constant and self._effort < Effort.COUPLED:
            self.in_use.policy.record(self.iterations[1])
        return solution

    def _relax(self) -> None:
        """Now and then, see whether a cheaper way has come to suffice."""
        self._wait -= 1
        if self._effort and self._wait < 0:
            self._effort, self._wait = Effort(self._effort - 1), self._patience
            self._callbacks.small.policy.due = True

    def _attempt(self, guess: np.ndarray | None) -> bool:
        self._rebuilt = self.prepare(guess, self._effort)
        kind = self._krylov if self._effort else "preonly"
        if kind != self._ksp.getType():
            self._ksp.setType(kind)
        self._x.array_w[:] = 0 if guess is None else guess
        quiet = np.errstate(over="ignore", invalid="ignore")  # A diverging attempt is expected.
        with self._manager.inserted_options() if self._talkative else nullcontext(), quiet:
            self.snes.solve(None, self._x)
        nonlinear, linear = iteration_counts(self.snes)
        self.iterations = (self.iterations[0] + nonlinear, self.iterations[1] + linear)
        return self.test.passed(self.snes)

    def residual(self, x: np.ndarray) -> np.ndarray:
        self._point = x
        return self._callbacks.residual_of(x)

    def final_residual(self, solution: np.ndarray) -> np.ndarray:
        self._point = solution
        known = last_residual(self.snes)
        return self.residual(solution) if known is None else known

    def action(self, direction: np.ndarray) -> np.ndarray:
        return self._callbacks.small_action(self._point, direction)


def _paired(
    problem: StageProblem, options: SolverOptions, constant: bool
) -> PairedPreconditioner | None:
    layout, pairs = problem.layout, problem.pairs
    if pairs is None or len(layout.space) > 1 or not options.allows_other_factors(layout.space):
        return None
    if not build(layout.space.comm):
        return None  # PETSc's factors of a complex matrix take several times the room of ours.
    choices = partial(options.preconditioners, layout, False)
    return PairedPreconditioner(problem.count, layout, pairs, choices, constant)
