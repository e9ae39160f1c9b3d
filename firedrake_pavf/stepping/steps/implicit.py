"""What steps that solve for their unknowns have in common."""

import sys
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ...backend.vectors import on_any_rank, scalar
from ...errors import warn
from ...schemes.rule import StepRule
from ...solvers.anderson import Anderson
from ...solvers.driving.checked import CheckedSolver
from ...solvers.plan import Decision, Plan, Task
from ...solvers.planner import Planner
from ...solvers.preconditioning.base import Preconditioner
from ...solvers.problems import formulation
from ...solvers.problems.layout import Layout
from ...symbolic.collocation import Sampling
from ..equation.power import PowerMeter
from ..manifold.manifold import Manifold
from ..state.trace import Stepped
from .differences import AllowedError
from .step import Guess, Step, Unknowns

_FRUGAL_REFINEMENTS = 2  # a third compiles for longer than the shorter steps take
WORK_MARGIN = 16  # the terms of the change in H carry about this many roundings each
_FINEST_RULE = (
    "AVF has reached its finest Gauss rule in ξ, and H may not be conserved to round-off. The "
    "energy density is not smooth, or dt is large. Use Furihata(), which needs no such rule, or "
    "lower dt."
)
_BOUNDARY_ROUNDS = 40  # solves, for μ on the boundary to settle; a reasonable step takes under 10
_ROUND_OFF = 1e-14  # of the norm of a field


def stacked(unknowns: Unknowns, layout: Layout) -> np.ndarray:
    """δ and μ in the solver's order, with a row for each stage."""
    delta, mu = unknowns
    copies = [delta, 0 * delta if mu is None else mu][: layout.copies]
    return np.array([layout.gather(list(stage)) for stage in zip(*copies, strict=True)])


def gathered(guess: Unknowns, layout: Layout) -> np.ndarray:
    """A guess as a vector of the solver's unknowns, which are zero on Dirichlet nodes."""
    stages = layout.null_space.pinned(stacked(guess, layout))
    stages[:, layout.constrained] = 0
    return stages.ravel()


class ImplicitStep(Step):
    """A step that solves equations for its increment, and perhaps for μ."""

    implicit: float  # the γ in the matrix M − γ dt A that it factorises

    def __init__(
        self,
        manifold: Manifold,
        planner: Planner,
        task: Task,
        levels: int,
        lender: "ImplicitStep | None",
    ) -> None:
        """With a `lender`, use its preconditioner where the plan allows."""
        system = manifold.system
        super().__init__(manifold, planner.plan(task))
        self._planner = planner
        self.task = task
        self._solvers: list[CheckedSolver] = []  # the last one finds δ
        self._allowed = AllowedError(system.lengths, levels)
        self._refinements = 0
        self._may_refine = False
        self.mu: np.ndarray | None = None
        self._canonical = None if self.plan.keeps_mu else system.canonical
        self._nodal = system.nodal_mu if task.nodal_mu and not self.plan.keeps_mu else None
        self._meter = PowerMeter(system) if system.exchanges_energy else None
        self._lender = lender if lender and lender._lends_to(self) else None

    @abstractmethod
    def _solve(self, guess: Guess, follows: bool, mu_lift: np.ndarray | None) -> Unknowns:
        """The loaded step, with μ = `mu_lift` on the Dirichlet nodes. δ is left zero there."""

    @abstractmethod
    def _nodal_mu(self, increments: np.ndarray) -> np.ndarray:
        """The scheme's discrete derivative node by node at these `increments`."""

    @abstractmethod
    def _mean_power(self, meter: PowerMeter) -> np.ndarray: ...

    @abstractmethod
    def _load_at_rest(self, level: np.ndarray, time: float) -> None:
        """Set up a step from `level`, for its matrix alone."""

    @abstractmethod
    def _rule_error(self, found: Unknowns) -> tuple[float, float]:
        """By how much the next Gauss rule in ξ differs on the change in H, and its terms' size."""

    @abstractmethod
    def _refine(self) -> bool:
        """Move to that rule, and say if there is a finer one still."""

    def _solve_with_a_fine_rule(self, level: np.ndarray, guess: Guess) -> Unknowns:
        """The loaded step, with a Gauss rule in ξ that conserves H to round-off."""
        found = self._solve_with_boundary_mu(level, guess)
        while self._may_refine:
            error, size = self._rule_error(found)
            if not abs(error) > sys.float_info.epsilon / 2 * size:
                break
            if self._frugal and self._refinements >= _FRUGAL_REFINEMENTS:
                raise ConvergenceError("the Gauss rule in ξ falls short")
            self._may_refine = self._refine()
            self._refinements = self._refinements + 1
            if not self._may_refine:
                self.has_finest_rule = True
                warn(_FINEST_RULE)
            found = self._solve_with_boundary_mu(level, found)
        self.was_exact = self._solvers[-1].was_exact
        return found

    def _solve_with_boundary_mu(self, level: np.ndarray, guess: Guess) -> Unknowns:
        """The loaded step, which comes after `level`, with μ right on the Dirichlet nodes."""
        boundary_mu = self._system.boundary_mu
        follows = level is self._newest
        if self._nodal or not boundary_mu.active:
            return self._solve(guess, follows, None)
        mu_lift, expected = np.zeros((2, self.task.stages, level.size))
        if boundary_mu.steady:
            mu_lift[0] = boundary_mu.values(level)
            return self._solve(guess, follows, mu_lift)
        if boundary_mu.coupled and (guess or follows):
            expected = (guess or self.stages())[0] * self._system.boundary.free
        mu_lift[:, boundary_mu.nodes] = self._finite_on_boundary(self._nodal_mu(expected))
        found = self._solve(guess, follows, mu_lift)
        return (
            self._with_consistent_boundary_mu(level, found, mu_lift)
            if boundary_mu.coupled
            else found
        )

    def _with_consistent_boundary_mu(
        self, level: np.ndarray, found: Unknowns, mu_lift: np.ndarray
    ) -> Unknowns:
        """Solve again until `mu_lift` is what the result implies. The energy balances anyway."""
        system = self._system
        boundary_mu = self._system.boundary_mu
        accelerated = Anderson(system.comm)
        scales = None
        for _ in range(_BOUNDARY_ROUNDS):
            mu = self._nodal_mu(found[0])
            implied = self._finite_on_boundary(mu)
            scales = boundary_mu.scales(mu) if scales is None else scales
            misfit = (implied - mu_lift[:, boundary_mu.nodes]) / np.where(scales > 0, scales, 1)
            if not on_any_rank(system.comm, (abs(misfit) > _ROUND_OFF).any()):
                return found
            mu_lift[:, boundary_mu.nodes] = accelerated(implied, misfit)
            before = found
            found = self._solve(found, False, mu_lift)
            allowed = _ROUND_OFF * (system.norms(level + found[0][0]) + self.noise_scales)
            if self._allowed_norms is not None:
                allowed = np.maximum(allowed, self._allowed_norms)
            if all((system.norms(change) <= allowed).all() for change in found[0] - before[0]):
                return found
        raise ConvergenceError("δH/δu on the Dirichlet boundary does not settle")

    def _finite_on_boundary(self, mu: np.ndarray) -> np.ndarray:
        values = mu[:, self._system.boundary_mu.nodes]
        if on_any_rank(self._system.comm, not np.isfinite(values).all()):
            raise ConvergenceError("δH/δu is not finite at the Dirichlet data")
        return values

    def _lends_to(self, other: "ImplicitStep") -> bool:
        return (
            self.kept_preconditioner is not None
            and other.plan.may_borrow
            and self.keeps_mu == other.keeps_mu
        )

    @property
    def kept_preconditioner(self) -> Preconditioner | None:
        return self._solvers[-1].kept_preconditioner

    def borrow(self, level: np.ndarray, time: float) -> None:
        if self._lender:
            self._lender.prepare_to_lend(level, time)

    def prepare_to_lend(self, level: np.ndarray, time: float) -> None:
        self.refresh()
        kept = self.kept_preconditioner
        if kept and kept.policy.due:
            self._load_at_rest(level, time)
            self._solvers[-1].prepare(level)

    @property
    def _allowed_norms(self) -> list[float] | None:
        return self._allowed.norms if self._given is None else self._given.tolist()

    @property
    def _estimates_errors(self) -> bool:
        """Whether to judge from each step what error the next solve may leave."""
        return self.plan.inexact and self._given is None and self._solvers[-1].iterates

    def _noted(
        self,
        new: np.ndarray,
        levels: Sequence[np.ndarray],
        time: float,
        rule: StepRule,
        sampling: Sampling | None,
    ) -> np.ndarray:
        """`new`, once any trace knows that it is the result of the step just solved."""
        system = self._system
        if self._manifold.trace:
            (delta, mu) = self.stages()
            weights = tuple(map(scalar, rule.weighing))
            slack = 0.0
            sizes = system.norms(delta[0])
            if self._allowed_norms is not None and sizes.any():
                slack = float((np.array(self._allowed_norms)[sizes > 0] / sizes[sizes > 0]).min())
            details: Any = self.keeps_mu, sampling, weights, slack
            how = Stepped(rule, time, system.step_size, delta, mu, *details)
            self._manifold.trace.note(new, how, *levels)
        return new

    def transfer(self) -> np.ndarray | None:
        return self._system.step_size * self._mean_power(self._meter) if self._meter else None

    def formulated(
        self, equations: formulation.StepEquations, linear: bool, plan: Plan | None = None
    ) -> formulation.SplitProblem:
        """The equations as a problem for the unknowns of a plan, by default this step's."""
        layout = (plan or self.plan).layout
        if self._canonical:
            return formulation.without_mu(equations, layout, linear, self._canonical)
        if self._nodal:
            return formulation.with_nodal_mu(equations, layout, linear, self._nodal)
        return formulation.with_mu(equations, layout, linear)

    def decisions(self) -> list[Decision]:
        return self._solvers[-1].decisions()

    @property
    def snes(self) -> PETSc.SNES:
        return self._solvers[-1].snes

    @property
    def noise_scales(self) -> np.ndarray:
        return self._solvers[-1].noise_scales

    @property
    def prevented(self) -> np.ndarray:
        return self._solvers[-1].prevented

    def tighten(self) -> None:
        for solver in self._solvers:
            solver.tighten()

    def _refresh(self, stretch: float | None) -> None:
        super()._refresh(stretch)
        self._allowed.reset()
        for solver in self._solvers:
            solver.refresh(stretch)

    def _gradient_along(self, increment: np.ndarray) -> np.ndarray:
        if self._canonical:
            return self._canonical.nodal(increment)
        assert self.mu is not None
        return self.mu
