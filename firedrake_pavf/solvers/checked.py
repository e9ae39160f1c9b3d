"""Solving a problem in any units, and believing the residual rather than the solver."""

import math
from typing import Protocol

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ..backend.vectors import norms, summed
from .fast import FastSolver
from .formulation import SplitProblem
from .layout import Layout, StackedLayout
from .newton import RoundOffTest
from .options import SolverOptions
from .outcome import OptionsError, SolveFailed
from .plain import PlainSolver
from .preconditioners import Preconditioner
from .scaling import SMALLEST, Scaling
from .sweeps import Sweepable, Sweeps

# Residuals, relative to the terms of their equation.
_SOLVED = 1e-13
_POLISHED = 1e-14  # the aim for a solver that stalled, or has had to be run again
_STATE_SHARE = 0.02  # u is not solved for, so its terms allow only their own round-off
_LOOSEST = 1e-5  # what an absolute tolerance may leave, since it can be wrong for the units
# After a smaller solution, the next may be so much larger that its squares overflow in these units.
_NEXT_TO_NOTHING = 1e-100
_ROUNDS = 100
_INTERVAL = 32  # solves between looks at the scaling
_SAME_SIZES = 2  # the factor in dt over which the sizes of the blocks stand


class Solver(Protocol):
    """Works on the scaled unknown. `FastSolver` describes the methods."""

    snes: PETSc.SNES
    test: RoundOffTest
    newton: bool
    tolerances: tuple[float, float]
    iterations: tuple[int, int]  # nonlinear and linear, in the last solve

    def refresh(self, stretch: float | None) -> bool: ...
    def begin_step(self) -> None: ...
    def forget(self) -> None: ...
    def solve(self, guess: np.ndarray | None, follows: bool, resume: bool) -> np.ndarray: ...
    def residual(self, x: np.ndarray) -> np.ndarray: ...
    def final_residual(self, solution: np.ndarray) -> np.ndarray: ...
    def action(self, direction: np.ndarray) -> np.ndarray: ...


def checked_solver(
    problem: SplitProblem, options: SolverOptions, lender: Preconditioner | None
) -> "CheckedSolver":
    """The solver of a single stage that suits the options."""
    scaling = Scaling(problem.layout, options.has_foreign_preconditioner)
    if options.needs_firedrake_solver:
        return CheckedSolver(
            PlainSolver(problem, scaling, options), problem.layout, scaling, options
        )
    solver = FastSolver(problem, scaling, options, lender)
    return CheckedSolver(solver, problem.layout, scaling, options, solver if solver.keeps else None)


class CheckedSolver:
    """Scales a problem, solves it, and solves again until every equation is met.

    Sizes are root mean squares, one for each component of the unknown or of the residual, in the
    user's units.
    """

    def __init__(
        self,
        solver: Solver,
        layout: Layout | StackedLayout,
        scaling: Scaling,
        options: SolverOptions,
        keeper: Sweepable | None = None,
    ) -> None:
        self._solver, self._layout, self._scaling, self._options = solver, layout, scaling, options
        self._comm = layout.space.comm
        self._parts = [component.dofs for component in layout.components]
        self._roots = np.maximum(norms(self._comm, np.ones(layout.size), self._parts), 1)
        self._keeper = keeper  # the solver again, if it keeps its preconditioner
        # An inexact preconditioner may move μ in one sweep, and show that in δ only in the next.
        sweeps = options.sweeps and (layout.copies == 1 or options.direct)
        self._sweeps = Sweeps(keeper, layout) if keeper and sweeps else None
        self._trusted = options.trusted and not self._solver.newton
        self._blocks: np.ndarray | None = None  # the size of each block of the Jacobian
        self._solution, self._state, self._noise = np.zeros((3, len(self._parts)))
        self._solves, self._stretch = 0, 1.0  # since the sizes were last taken afresh
        self.iterations = np.zeros(2, dtype=int)  # nonlinear and linear, in the last solve
        self.noise_scales = np.zeros(len(layout.fields))

    @property
    def snes(self) -> PETSc.SNES:
        return self._solver.snes

    @property
    def kept_preconditioner(self) -> Preconditioner | None:
        return self._keeper.preconditioner if self._keeper else None

    def prepare(self, state: np.ndarray) -> None:
        """Build the kept preconditioner now, for a solver that borrows it."""
        assert self._keeper
        self._solver.begin_step()
        self._note_state(state)
        if self._blocks is None:
            self._survey()
        self._keeper.prepare_to_lend()

    def refresh(self, stretch: float | None = None) -> None:
        """Catch up with changes. If there is a `stretch`, only dt has changed, by that factor."""
        changed = self._solver.refresh(stretch)
        self._stretch *= stretch or math.inf
        if not 1 / _SAME_SIZES < self._stretch < _SAME_SIZES:
            self._blocks = None if changed else self._blocks
            self._solves, self._stretch = 0, 1.0

    def solve(
        self,
        state: np.ndarray | None,
        guess: np.ndarray | None,
        follows: bool,
        allowed: np.ndarray | None = None,
    ) -> np.ndarray:
        """The solution of the problem.

        Parameters
        ----------
        state
            The level that the unknown is added to, if it is an increment.
        guess
            A first guess, if the caller has one.
        follows
            Whether this step comes right after the last, so that the past predicts it.
        allowed
            The norm of the error that each field of δ may keep, if that is more than round-off.
        """
        self.iterations[:] = 0
        self._solves += 1
        early = self._solves < _INTERVAL and self._solves.bit_count() == 1
        due = early or self._solves % _INTERVAL == 0 or not self._solution.all()
        self._solver.begin_step()
        if due and state is not None:
            self._note_state(state)
        if self._blocks is None or self._solution.max() < _NEXT_TO_NOTHING:
            due = due or bool(self._solution.any())
            follows &= not self._survey()
        if self._sweeps and allowed is not None and follows and guess is None:
            solution = self._sweeps(allowed, self._scaling.units)
            self.iterations += (
                self._sweeps.count if self._solver.newton else 0,
                self._sweeps.count,
            )
            if solution is not None:
                self.iterations[0] = max(self.iterations[0], 1)
                solution *= self._scaling.units
                if due:
                    self._note_solution(solution)
                    self._rebalance()
                return solution
        if not (due or self._trusted) and state is not None:
            self._note_state(state)
        self._allow(allowed)
        solution = self._run(guess, follows, resume=False)
        if due or not self._trusted:
            self._note_solution(solution)
        if due and self._rebalance():
            return self._verified(solution, self._residual(solution))
        if self._trusted:
            return solution
        return self._verified(solution, self._solver.final_residual(solution / self._scaling.units))

    def _note_solution(self, solution: np.ndarray) -> None:
        self._solution = np.maximum(self._sizes(solution), 0.9 * self._solution)

    def _allow(self, allowed: np.ndarray | None) -> None:
        test = self._solver.test
        test.allowed, test.allowed_share = allowed, 0.0
        if allowed is not None and (sizes := self._by_field(self._solution)).all():
            test.allowed_share = min(float((allowed / sizes).min()), _LOOSEST * 100)

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        return norms(self._comm, values, self._parts) / self._roots

    def _note_state(self, state: np.ndarray) -> None:
        count = len(self._parts) // self._layout.copies
        parts = [component.dofs for component in self._layout.components_of_u]
        sizes = norms(self._comm, state, parts) / self._roots[:count]
        self._state[:count] = np.maximum(sizes, SMALLEST)
        self._solver.test.sizes = self._by_field(self._state)

    def _by_field(self, sizes: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each field of δ."""
        return np.hypot.reduce(self._layout.membership * sizes * self._roots, axis=1)

    def _residual(self, solution: np.ndarray) -> np.ndarray:
        return self._solver.residual(solution / self._scaling.units)

    def _survey(self) -> bool:
        """Estimate the sizes before there is a solution; say whether that changed the scaling."""
        load = self._sizes(self._residual(np.zeros(self._layout.size))) / self._scaling.rows
        if self._blocks is None:
            self._measure_blocks()
        assert self._blocks is not None
        diagonal = self._blocks.diagonal()
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.nan_to_num(load / diagonal, posinf=0)
            # Components with no load of their own are driven by others, until each equation has
            # terms. One without any would keep units that may be far from its neighbours'.
            for _ in self._parts:
                driven = np.nan_to_num(self._blocks @ sizes / diagonal, posinf=0)
                sizes = np.where(sizes > 0, sizes, driven)
                if (self._blocks @ sizes).all():
                    break
        self._solution = sizes
        self._noise[:] = 0
        rescaled = self._rebalance()
        self._solution[:] = 0
        return rescaled

    def _measure_blocks(self) -> None:
        """Apply the Jacobian to random signs, which do not cancel as a smooth field would."""
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], self._layout.size)
        signs[self._layout.constrained] = 0
        columns = []
        for part in self._parts:
            probe = np.zeros_like(signs)
            probe[part] = signs[part]
            columns.append(self._sizes(self._solver.action(probe)))
        blocks = np.array(columns).T / np.outer(self._scaling.rows, self._scaling.columns)
        # A component with no free nodes has no equation.
        empty = summed(self._comm, [signs[part].any() for part in self._parts]) == 0
        blocks[empty, empty] = blocks.diagonal().max() or 1
        self._blocks = np.nan_to_num(blocks, posinf=0)

    def _rebalance(self) -> bool:
        assert self._blocks is not None
        diagonal = self._blocks.diagonal()
        # Round-off in u reaches δ through its own equation and through that of μ.
        spread = self._blocks / np.where(diagonal > 0, diagonal, math.inf)[:, None]
        reached = spread @ self._state
        count = len(self._parts) // self._layout.copies
        reached[count:] = np.maximum(reached[count:], self._solution[count:])  # if u = 0 but μ ≠ 0
        reached[:count] += spread[:count, count:] @ reached[count:]
        self.noise_scales = self._solver.test.noise_scales = self._by_field(reached)
        if not self._scaling.balance(self._blocks @ self._solution, diagonal):
            return False
        self._solver.test.units = self._scaling.units
        self._solver.refresh(None)
        self._solver.begin_step()
        self._solver.forget()
        return True

    def _run(self, guess: np.ndarray | None, follows: bool, resume: bool) -> np.ndarray:
        units, solver = self._scaling.units, self._solver
        solver.test.strict = resume
        if resume:
            solver.test.allowed = None
        try:
            solution = solver.solve(None if guess is None else guess / units, follows, resume)
        except SolveFailed as failure:
            self._blocks = None
            in_method = failure.linear or not self._options.trusted
            raise self._error(f"the solver stopped with {failure}", in_method) from None
        self.iterations += solver.iterations
        return solution * units

    def _error(self, message: str, in_method: bool) -> ConvergenceError:
        blamed = in_method and not self._options.direct
        return OptionsError(message) if blamed else ConvergenceError(message)

    def _verified(self, solution: np.ndarray, scaled_residual: np.ndarray) -> np.ndarray:
        """`solution` if it meets the equations, and otherwise a better one."""
        aim, previous = _POLISHED if self._solver.test.stalled else _SOLVED, math.inf
        residual = self._sizes(scaled_residual)
        if not np.isfinite(residual).all():
            raise ConvergenceError("the solution is no longer finite")
        for _ in range(_ROUNDS):
            excess = self._excess(residual, aim)
            if excess <= 1:
                return solution
            if not excess < 0.9 * previous:
                break
            aim = _POLISHED
            previous = self._excess(residual, aim)
            solution = self._run(solution, follows=True, resume=True)
            residual = self._sizes(self._residual(solution))
        self._measure_blocks()
        if self._excess(residual, 10 * _SOLVED) > 1:
            self._noise = self._measure_noise(solution)
        if self._excess(residual, 10 * _SOLVED) <= 1:
            return solution
        self._blocks = None
        snes = self.snes
        raise self._error(
            f"the solver (snes_type {snes.getType()}, ksp_type {snes.ksp.getType()}, pc_type "
            f"{snes.ksp.pc.getType()}) reports convergence, but does not solve the equations, "
            "even when it is run again from its result",
            in_method=True,
        )

    def _excess(self, scaled_residual: np.ndarray, aim: float) -> float:
        """The residual of the worst equation, as a multiple of what it is allowed."""
        assert self._blocks is not None
        relative, absolute = self._solver.tolerances
        relative = max(relative, self._solver.test.allowed_share)
        terms, rows = self._blocks @ self._solution, self._scaling.rows
        asked = np.maximum(
            min(100 * relative, max(relative, 0.1)) * terms,
            np.minimum(absolute / self._roots / rows, _LOOSEST * terms),
        )
        allowed = (
            asked + aim * (terms + _STATE_SHARE * (self._blocks @ self._state)) + 4 * self._noise
        )
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return float(np.where(scaled_residual == 0, 0, scaled_residual / rows / allowed).max())

    def _measure_noise(self, solution: np.ndarray) -> np.ndarray:
        """Round-off in the residual, from a fourth difference that leaves nothing smooth.

        It can far exceed that of the terms, as when a tiny ∇u is added to the identity.
        """
        weights = enumerate((1, -4, 6, -4, 1), -2)
        difference = sum(w * self._residual((1 + 1e-4 * j) * solution) for j, w in weights)
        return np.nan_to_num(self._sizes(np.asarray(difference)) / self._scaling.rows, posinf=0)
