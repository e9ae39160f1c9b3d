"""Solving a problem in any units, and believing the residual rather than the solver."""

import math
from collections.abc import Callable
from itertools import compress
from operator import truediv

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ...backend.vectors import norms, summed, worst_ratio
from ..factors.factorisation import bytes_of_factors
from ..outcome import OptionsError, SolveFailed
from ..plain import PlainDriver
from ..plan import Decision, Plan
from ..preconditioning.base import Preconditioner
from ..problems.equilibration import SMALLEST, Equilibration
from ..problems.formulation import SplitProblem
from ..problems.layout import StackedLayout
from ..problems.monolithic import Monolithic
from ..problems.operators import Operators
from ..problems.stage_operators import StageOperators
from ..problems.stages import StageProblem
from .driver import Driver
from .iterative_refinement import IterativeRefinement
from .simplified_newton import SimplifiedNewton

# Residuals, relative to the terms of their equation.
_SOLVED = 1e-13  # what the default's own tolerance leaves
_TOLERATED = 1e-12  # once solving again gains nothing; the sizes of terms are only estimates
_POLISHED = 1e-14  # the aim for a solver that stalled, or has had to be run again
_STATE_SHARE = 0.02  # u is not solved for, so its terms allow only their own round-off
_LOOSEST = 1e-5  # what an absolute tolerance may leave, since it can be wrong for the units
# After a smaller solution, the next may be so much larger that its squares overflow in these units.
_NEXT_TO_NOTHING = 1e-100
_SLACK = 100  # between a tolerance on the norm of all equations, and what the worst may keep
_NO_SOLUTION = 0.1  # what that slack must never excuse
_NOISE_MARGIN = 4  # over one sample of round-off, which is random
_NUDGE = 1e-4  # of the solution: its fourth power is round-off, but it changes how terms round
_FADING = 0.9  # of a remembered size at each look, so that a passage through zero does not count
# A solver is run again while the residual falls by this factor. That many rounds gain four digits.
_PROGRESS = 0.9
_ROUNDS = 100
_INTERVAL = 32  # solves between looks at the scaling
_SAME_SIZES = 2  # the factor in dt over which the sizes of the blocks stand


def checked_solver(
    problem: SplitProblem, plan: Plan, lender: Preconditioner | None = None
) -> "CheckedSolver":
    scaling = Equilibration(problem.layout, plan.reluctant_scaling)
    if plan.by_firedrake:
        return CheckedSolver(PlainDriver(problem, scaling, plan), scaling, plan)
    operators = Operators(problem, scaling, plan.mat_type, plan.form_compiler_parameters)
    return CheckedSolver(Driver(operators, plan, lender), scaling, plan)


def checked_stage_solver(
    problem: StageProblem, plan: Plan, lender: Preconditioner | None
) -> tuple["CheckedSolver", Callable[[np.ndarray, np.ndarray | None], None]]:
    """A solver for all stages, and the call that loads a step; see `StageOperators.load`."""
    scaling = Equilibration(StackedLayout(problem.layout, problem.count), plan.reluctant_scaling)
    if plan.by_firedrake:
        whole = Monolithic(problem)
        return CheckedSolver(PlainDriver(whole.problem, scaling, plan), scaling, plan), whole.load
    operators = StageOperators(problem, scaling, plan.mat_type, plan.form_compiler_parameters)
    return CheckedSolver(Driver(operators, plan, lender), scaling, plan), operators.load


class CheckedSolver:
    """Scales a problem, solves it, and solves again until every equation is met.

    Sizes are root mean squares, one for each component of the unknown or of the residual, in the
    user's units.
    """

    def __init__(self, driver: Driver | PlainDriver, scaling: Equilibration, plan: Plan) -> None:
        self._driver = driver
        self._scaling = scaling
        self.plan = plan
        self._layout = layout = scaling.layout
        self._comm = layout.space.comm
        self._parts = [component.dofs for component in layout.components]
        of_delta = np.arange(len(self._parts)) < len(layout.components_of_u)
        self._multipliers = of_delta & ~layout.membership.any(axis=0)  # marks their components
        self._roots = np.maximum(norms(self._comm, np.ones(layout.size), self._parts), 1)
        self._simplified_newton = self._refinement = None
        self.kept_preconditioner: Preconditioner | None = None
        if isinstance(driver, Driver) and plan.keeps:
            self.kept_preconditioner = driver.chain.lendable.of_one_stage
            self._simplified_newton = (
                SimplifiedNewton(driver, layout, plan) if plan.simplified_iterations else None
            )
            self._refinement = (
                IterativeRefinement(driver, layout.size, plan) if plan.at_once else None
            )
        self.was_exact = False  # whether the last solve reached round-off, whatever it was allowed
        self._exact = [0.0] * len(layout.fields)  # the errors that an exact solve may leave
        # An assembled matrix has only the pin of a null space, and so is not quite the Jacobian.
        self._trusted = not (plan.checks_residual or (layout.null_space and not plan.keeps))
        self._blocks: np.ndarray | None = None  # the size of each block of the Jacobian
        self._gains = np.eye(len(layout.fields))
        self._solution, self._state, self._noise = np.zeros((3, len(self._parts)))
        # Since the sizes were last taken afresh.
        self._solves = 0
        self._stretch = 1.0
        self.iterations = (0, 0)  # nonlinear and linear, in the last solve
        # `prevented` is the part of these that is the change which multipliers have cancelled.
        self.noise_scales = self.prevented = np.zeros(len(layout.fields))

    @property
    def snes(self) -> PETSc.SNES:
        if isinstance(self._driver, Driver):
            self._driver.is_exposed = True
        return self._driver.snes

    def decisions(self) -> list[Decision]:
        """The plan's decisions, with what has come of them."""
        found = dict(self.plan.decisions)
        driver = self._driver
        given_up = {}
        _, name, reason = found["Preconditioner"]
        if isinstance(driver, Driver):
            name = driver.chain.current.name
            given_up = driver.chain.given_up
            memory = driver.chain.current.memory()
        else:
            memory = bytes_of_factors(driver.snes.ksp.pc) if driver.iterations[1] else 0
        megabytes = summed(self._comm, memory) / 1e6
        unknown = "memory that PETSc does not report" if self._solution.any() else "no memory yet"
        size = f"{megabytes:.3g} MB" if megabytes else unknown
        found["Preconditioner"] = Decision("Preconditioner", f"{name}, in {size}", reason)
        if self._refinement and self._refinement.serves:
            found |= {decision.topic: decision for decision in self._refinement.decisions()}
        if self._simplified_newton and self._simplified_newton.failures:
            given_up = given_up | {
                "simplified Newton": f"it stalled in {self._simplified_newton.failures} solves"
            }
        left = [Decision("Given up", *pair) for pair in given_up.items()]
        return [*found.values(), *(left or [Decision("Given up", "nothing")])]

    @property
    def iterates(self) -> bool:
        return not (self._refinement and self._refinement.serves)

    def tighten(self) -> None:
        """The round-off of fixed factors is the same at every step, and has begun to add up."""
        if self._refinement:
            self._refinement.least = 2

    def prepare(self, state: np.ndarray) -> None:
        """Build the reused preconditioner now, for a solver that borrows it."""
        assert isinstance(self._driver, Driver)
        self._driver.begin_step()
        self._note_state(state)
        if self._blocks is None:
            self._survey()
        self._driver.prepare_to_lend()

    def refresh(self, stretch: float | None = None) -> None:
        """Catch up with changes. If there is a `stretch`, only dt has changed, by that factor."""
        changed = self._driver.reassemble_if_changed(stretch)
        if changed and self._refinement:
            self._refinement.reset()
        if changed and self._simplified_newton:
            self._simplified_newton.forget()
        self._stretch *= stretch or math.inf
        if not 1 / _SAME_SIZES < self._stretch < _SAME_SIZES:
            self._blocks = None if changed else self._blocks
            self._solves = 0
            self._stretch = 1.0

    def forget_sizes(self) -> None:
        """The next load is unlike those before."""
        self._solution[:] = 0
        self._solves = 0

    def solve(
        self,
        state: np.ndarray | None,
        guess: np.ndarray | None,
        follows: bool,
        allowed: list[float] | None = None,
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
        return self._layout.null_space.centred(self._solve(state, guess, follows, allowed))

    def _solve(
        self,
        state: np.ndarray | None,
        guess: np.ndarray | None,
        follows: bool,
        allowed: list[float] | None,
    ) -> np.ndarray:
        self.iterations = (0, 0)
        self._solves = self._solves + 1
        early = self._solves < _INTERVAL and self._solves.bit_count() == 1
        due = early or self._solves % _INTERVAL == 0 or not all(self._solution.tolist())
        self._driver.begin_step()
        if due and state is not None:
            self._note_state(state)
        if self._blocks is None or max(self._solution.tolist()) < _NEXT_TO_NOTHING:
            due = due or bool(self._solution.any())
            follows &= not self._survey()
        self.was_exact = False
        if (
            self._refinement
            and (solution := self._at_once(self._refinement, state, due)) is not None
        ):
            return solution
        if allowed is not None and len(allowed) > 1:
            allowed = [min(map(truediv, allowed, gains)) for gains in self._gains.T.tolist()]
        if self._simplified_newton and allowed is not None and follows and guess is None:
            solution = self._simplified_newton(allowed, self._scaling.units)
            count = self._simplified_newton.count
            self._count(count if self.plan.newton else int(solution is not None), count)
            if solution is not None:
                solution *= self._scaling.units
                if due:
                    self._note_solution(solution)
                    self._rebalance()
                    self._exact = (_SOLVED * self._by_field(self._solution)).tolist()
                self.was_exact = worst_ratio(self._simplified_newton.left, self._exact) <= 1
                return solution
        if not (due or self._trusted) and state is not None:
            self._note_state(state)
        self._allow(allowed)
        solution = self._run(guess, follows, resume=False)
        if due or not self._trusted:
            self._note_solution(solution)
        if due:
            self._allow(allowed)  # Before a first solution, its share of that was not known.
        if due and self._rebalance():
            return self._verified(solution, self._residual(solution))
        if self._trusted:
            return solution
        return self._verified(solution, self._driver.final_residual(solution / self._scaling.units))

    def _at_once(
        self, refinement: IterativeRefinement, state: np.ndarray | None, due: bool
    ) -> np.ndarray | None:
        solution = refinement()
        if solution is None:
            return None
        self._count(1, refinement.applications)
        solution *= self._scaling.units
        self.was_exact = True
        if not (due or refinement.in_doubt):
            return solution
        self._allow(None)
        if not due and state is not None:
            self._note_state(state)
        self._note_solution(solution)
        if not np.isfinite(self._solution).all():
            self._solution[:] = 0
            refinement.judge(False, False)
            return None
        self._rebalance()
        residual = self._residual(solution)
        sizes = self._sizes(residual)
        refinement.judge(
            self._error_ratio(sizes, _POLISHED) <= 1, self._error_ratio(sizes, _SOLVED) <= 1
        )
        return self._verified(solution, residual)

    def _count(self, nonlinear: int, linear: int) -> None:
        self.iterations = (self.iterations[0] + nonlinear, self.iterations[1] + linear)

    def _note_solution(self, solution: np.ndarray) -> None:
        self._solution = np.maximum(self._sizes(solution), _FADING * self._solution)

    def _allow(self, allowed: list[float] | None) -> None:
        test = self._driver.test
        test.allowed = allowed
        test.allowed_share = 0.0
        if allowed is not None and (sizes := self._by_field(self._solution)).all():
            test.allowed_share = min(float((allowed / sizes).min()), _LOOSEST * _SLACK)

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        return norms(self._comm, values, self._parts) / self._roots

    def _note_state(self, state: np.ndarray) -> None:
        count = len(self._parts) // self._layout.copies
        parts = [component.dofs for component in self._layout.components_of_u]
        sizes = norms(self._comm, state, parts) / self._roots[:count]
        self._state[:count] = np.maximum(sizes, SMALLEST)
        self._driver.test.sizes = self._by_field(self._state).tolist()

    def _by_field(self, sizes: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each field of δ."""
        return np.hypot.reduce(self._layout.membership * sizes * self._roots, axis=1)

    def _residual(self, solution: np.ndarray) -> np.ndarray:
        return self._driver.residual(solution / self._scaling.units)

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
            # A multiplier is as large as it takes to cancel the changes that it acts on.
            pushes = (self._blocks / diagonal[:, None])[~self._multipliers][:, self._multipliers]
            cancelling = sizes[~self._multipliers] @ pushes / (pushes**2).sum(axis=0)
        sizes[self._multipliers] = np.fmax(sizes[self._multipliers], cancelling)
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
            columns.append(self._sizes(self._driver.action(probe)))
        blocks = np.array(columns).T / np.outer(self._scaling.rows, self._scaling.columns)
        # A component with no free nodes has no equation.
        empty = summed(self._comm, [signs[part].any() for part in self._parts]) == 0
        blocks[empty, empty] = blocks.diagonal().max() or 1
        self._coupled = blocks > 0  # which unknowns each equation has
        self._blocks = _with_pivots(np.nan_to_num(blocks, posinf=0))

    def _rebalance(self) -> bool:
        assert self._blocks is not None
        diagonal = self._blocks.diagonal()
        # Round-off in u reaches δ through its own equation and through that of μ.
        spread = self._blocks / np.where(diagonal > 0, diagonal, math.inf)[:, None]
        if len(self._layout.fields) > 1:
            self._gains = self._gains_between_fields(spread)
        count = len(self._parts) // self._layout.copies
        # The force of a multiplier can cancel another, and then leaves only its round-off.
        prevented = spread @ (self._multipliers * self._solution)
        self.prevented = self._by_field(prevented)
        reached = spread @ self._state + prevented
        reached[count:] = np.maximum(reached[count:], self._solution[count:])  # if u = 0 but μ ≠ 0
        reached[:count] += spread[:count, count:] @ reached[count:]
        self.noise_scales = self._by_field(reached)
        self._driver.test.noise_scales = self.noise_scales.tolist()
        if not self._scaling.balance(self._blocks @ self._solution, diagonal):
            return False
        self._driver.test.units = self._scaling.units
        self._driver.reassemble_if_changed(None)
        self._driver.begin_step()
        self._driver.forget()
        return True

    def _gains_between_fields(self, spread: np.ndarray) -> np.ndarray:
        """The norm of the error that a rough one in field j gives field i in the next step.

        So a displacement must be solved for well enough not to shake the momentum.
        """
        count = len(self._parts) // self._layout.copies
        weights = self._layout.membership
        drive = spread[:count, :count] + spread[:count, count:] @ spread[count:, :count]
        # Of the terms of a step, half are those of the old level; the step's own matrix damps them.
        gains = 2 * drive / (1 + drive * drive.T)
        gains *= np.outer(self._roots, 1 / self._roots)[:count, :count]
        in_fields = weights[:, None, :count, None] * gains * weights[None, :, None, :count]
        by_field = in_fields.max(axis=(2, 3))
        np.fill_diagonal(by_field, 1)
        return np.maximum(np.nan_to_num(by_field), SMALLEST)

    def _run(self, guess: np.ndarray | None, follows: bool, resume: bool) -> np.ndarray:
        units = self._scaling.units
        solver = self._driver
        solver.test.strict = resume
        if resume:
            solver.test.allowed = None
        try:
            solution = solver.solve(None if guess is None else guess / units, follows, resume)
        except SolveFailed as failure:
            self._blocks = None
            in_method = failure.linear or not self.plan.usual_iteration
            raise self._error(f"the solver stopped with {failure}", in_method) from None
        self._count(*solver.iterations)
        return solution * units

    def _error(self, message: str, in_method: bool) -> ConvergenceError:
        blamed = in_method and not self.plan.direct
        return OptionsError(message) if blamed else ConvergenceError(message)

    def _verified(self, solution: np.ndarray, scaled_residual: np.ndarray) -> np.ndarray:
        """`solution` if it meets the equations, and otherwise a better one."""
        aim = _POLISHED if self._driver.test.stalled else _SOLVED
        previous = math.inf
        residual = self._sizes(scaled_residual)
        if not np.isfinite(residual).all():
            raise ConvergenceError("the solution is no longer finite")
        assert self._blocks is not None
        # An equation that reads 0 = 0 has no size to hold the round-off of later pivoting against.
        counts = (residual > 0) | (self._blocks @ self._solution > 0)
        for _ in range(_ROUNDS):
            error_ratio = self._error_ratio(residual, aim)
            if error_ratio <= 1:
                return solution
            if not error_ratio < _PROGRESS * previous:
                break
            aim = _POLISHED
            previous = self._error_ratio(residual, aim)
            solution = self._run(solution, follows=True, resume=True)
            residual = counts * self._sizes(self._residual(solution))
        self._measure_blocks()
        if self._error_ratio(residual, _TOLERATED) > 1:
            self._noise = self._measure_noise(solution)
        if self._error_ratio(residual, _TOLERATED) <= 1:
            return solution
        if (cleared := self._with_zero_blocks(solution, residual)) is not None:
            return cleared
        self._blocks = None
        snes = self._driver.snes
        raise self._error(
            f"the solver (snes_type {snes.getType()}, ksp_type {snes.ksp.getType()}, pc_type "
            f"{snes.ksp.pc.getType()}) reports convergence, but does not solve the equations, "
            "even when it is run again from its result",
            in_method=True,
        )

    def _with_zero_blocks(self, solution: np.ndarray, residual: np.ndarray) -> np.ndarray | None:
        """`solution` with zero for the unknowns of the unmet equations, if that solves them all.

        An equation that reads 0 = 0 has only round-off as its terms, which no solve can reduce
        beside themselves.
        """
        assert self._blocks is not None
        solution = solution.copy()
        cleared = np.zeros(len(self._parts), dtype=bool)
        while (unmet := ~(self._error_ratios(residual, _TOLERATED) <= 1)).any():
            wanted = cleared | self._coupled[unmet].any(axis=0)
            if (wanted == cleared).all():
                return None
            cleared = wanted
            for part in compress(self._parts, cleared):
                solution[part] = 0
            residual = self._sizes(self._residual(solution))
        self._solution[cleared] = 0
        return solution

    def _error_ratio(self, scaled_residual: np.ndarray, aim: float) -> float:
        """The residual of the worst equation, as a multiple of what it is allowed."""
        return float(self._error_ratios(scaled_residual, aim).max())

    def _error_ratios(self, scaled_residual: np.ndarray, aim: float) -> np.ndarray:
        assert self._blocks is not None
        relative, absolute = self.plan.tolerances
        relative = max(relative, self._driver.test.allowed_share)
        terms = self._blocks @ self._solution
        rows = self._scaling.rows
        asked = np.maximum(
            min(_SLACK * relative, max(relative, _NO_SOLUTION)) * terms,
            np.minimum(absolute / self._roots / rows, _LOOSEST * terms),
        )
        allowed = (
            asked
            + aim * (terms + _STATE_SHARE * (self._blocks @ self._state))
            + _NOISE_MARGIN * self._noise
        )
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where(scaled_residual == 0, 0, scaled_residual / rows / allowed)

    def _measure_noise(self, solution: np.ndarray) -> np.ndarray:
        """Round-off in the residual, from a fourth difference that leaves nothing smooth.

        It can far exceed that of the terms, as when a tiny ∇u is added to the identity.
        """
        weights = enumerate((1, -4, 6, -4, 1), -2)
        difference = sum(w * self._residual((1 + _NUDGE * j) * solution) for j, w in weights)
        return np.nan_to_num(self._sizes(np.asarray(difference)) / self._scaling.rows, posinf=0)


def _with_pivots(blocks: np.ndarray) -> np.ndarray:
    """Where a block on the diagonal is zero, the size of its Schur complement takes its place.

    The way from a multiplier back to its constraint leads through δ, and perhaps through μ.
    """
    diagonal = blocks.diagonal()
    spread = blocks / np.where(diagonal > 0, diagonal, math.inf)[:, None]
    refinement = (blocks @ spread).diagonal()
    through_mu = (blocks @ spread @ spread).diagonal()
    return blocks + np.diag((diagonal == 0) * np.where(refinement > 0, refinement, through_mu))
