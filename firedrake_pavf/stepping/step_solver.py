"""One step of a scheme, as a function of its levels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ..backend.vectors import components, norms, on_any_rank, summed
from ..solvers import formulation
from ..solvers.anderson import Anderson
from ..solvers.checked import CheckedSolver
from ..solvers.layout import Layout
from ..solvers.options import SolverOptions
from ..solvers.preconditioners import Preconditioner
from ..symbolic.collocation import restriction
from .accuracy import AllowedError
from .clocked_system import ClockedSystem
from .power import PowerMeter

SOLVE = PETSc.Log.Event("PAVFSolve")
_FRUGAL_REFINEMENTS = 2
FINEST_RULE = (
    "AVF has reached its finest Gauss rule in ξ, and H may not be conserved to round-off. The "
    "density is not smooth, or dt is large. Use Furihata(), which needs no such rule, or lower dt."
)
_WALL_ROUNDS = 40  # solves, for μ on the walls to settle; a sound step takes under 10
_ROUND_OFF = 1e-14  # of the norm of a field
Unknowns = tuple[np.ndarray, np.ndarray | None]  # δ and μ, with a row for each stage
Guess = Unknowns | None


def stacked(unknowns: Unknowns, layout: Layout) -> np.ndarray:
    """The same values in the solver's order, with a row for each stage."""
    delta, mu = unknowns
    copies = [delta, 0 * delta if mu is None else mu][: layout.copies]
    return np.array([layout.gather(list(stage)) for stage in zip(*copies, strict=True)])


def gathered(guess: Unknowns, layout: Layout) -> np.ndarray:
    """A guess as a vector of the solver's unknowns, which are zero on Dirichlet nodes."""
    stages = stacked(guess, layout)
    stages[:, layout.constrained] = 0
    return stages.ravel()


class TakenStep(NamedTuple):
    """A step from `before` at `time`, with the Legendre coefficients of dt u′ and perhaps of μ."""

    before: np.ndarray
    after: np.ndarray
    time: float
    length: float
    increments: np.ndarray
    mu: np.ndarray | None = None

    def cut_to(self, length: float) -> "TakenStep":
        """The first part of the step, as far as its polynomial tells."""
        share = length / self.length
        increments = share * restriction(len(self.increments), 0, share) @ self.increments
        return TakenStep(self.before, self.before + increments[0], self.time, length, increments)


class StepSolver(ABC):
    """Maps k levels to the next. It changes neither them nor the user's u."""

    implicit: float  # the γ in the matrix M − γ dt A that it factorises

    def __init__(
        self,
        system: ClockedSystem,
        options: SolverOptions,
        stages: int,
        lender: "StepSolver | None",
    ) -> None:
        """With a `lender`, use its preconditioner where that is possible."""
        if options.auxiliary is False and system.coupling is None:
            raise ValueError(
                "auxiliary=False needs an operator that is a constant matrix on components with "
                "the same element, boundary conditions and quadrature as in the mass form. This "
                "one is not, or the energy budget needs μ: leave auxiliary out."
            )
        self._system, self._options = system, options
        self._solvers: list[CheckedSolver] = []  # the last one finds δ
        self._allowed = AllowedError(stages, system.norms)
        self._matched, self._dt = options.matched, system.step_size
        self._given: np.ndarray | None = None
        self._frugal, self._refinements = False, 0
        self.mu: np.ndarray | None = None
        self._newest: np.ndarray | None = None
        self._stage_count = stages
        # Fieldsplit needs at least two fields to split.
        splits = options.parameters.get("pc_type") == "fieldsplit" and len(system.space) == 1
        self._coupling = None if splits and options.auxiliary is None else system.coupling
        self._meter = PowerMeter(system) if system.exchanges_energy else None
        self._lender = lender if lender and lender._lends_to(self) else None
        self._components = [part.dofs for part in components(system.space)]

    @abstractmethod
    def _next_level(
        self, levels: Sequence[np.ndarray], time: float, guess: Guess
    ) -> np.ndarray: ...

    @abstractmethod
    def _solve(self, guess: Guess, follows: bool, wall: np.ndarray | None) -> Unknowns:
        """The loaded step, with μ = `wall` on the Dirichlet nodes. δ is left zero there."""

    @abstractmethod
    def _nodal_mu(self, increments: np.ndarray) -> np.ndarray:
        """The scheme's discrete derivative point by point, for such a δ; see `Walls.evaluator`."""

    @abstractmethod
    def _mean_power(self, meter: PowerMeter) -> np.ndarray: ...

    @abstractmethod
    def _load_at_rest(self, level: np.ndarray, time: float) -> None:
        """Set up a step from `level`, for its matrix alone."""

    @abstractmethod
    def stages(self) -> Unknowns:
        """δ and any μ of the last step, with a row for each stage."""

    def _solve_with_walls(self, level: np.ndarray, guess: Guess) -> Unknowns:
        """The loaded step, which comes after `level`, with μ right on the Dirichlet nodes."""
        walls, follows = self._system.walls, level is self._newest
        if not walls.active:
            return self._solve(guess, follows, None)
        wall, expected = np.zeros((2, self._stage_count, level.size))
        if walls.steady:
            wall[0] = walls.steady_values(level)
            return self._solve(guess, follows, wall)
        if walls.coupled and (guess or follows):
            expected = (guess or self.stages())[0] * self._system.boundary.free
        wall[:, walls.nodes] = self._finite_on_walls(self._nodal_mu(expected))
        found = self._solve(guess, follows, wall)
        return self._agreeing_with_walls(level, found, wall) if walls.coupled else found

    def _agreeing_with_walls(
        self, level: np.ndarray, found: Unknowns, wall: np.ndarray
    ) -> Unknowns:
        """Solve again until `wall` is what the result implies. The energy balances either way."""
        system, walls = self._system, self._system.walls
        accelerated, scales = Anderson(system.comm), None
        for _ in range(_WALL_ROUNDS):
            mu = self._nodal_mu(found[0])
            implied = self._finite_on_walls(mu)
            scales = walls.scales(mu) if scales is None else scales
            misfit = (implied - wall[:, walls.nodes]) / np.where(scales > 0, scales, 1)
            if not on_any_rank(system.comm, (abs(misfit) > _ROUND_OFF).any()):
                return found
            wall[:, walls.nodes] = accelerated(implied, misfit)
            before, found = found, self._solve(found, False, wall)
            allowed = _ROUND_OFF * (system.norms(level + found[0][0]) + self.noise_scales)
            if self._allowed_norms is not None:
                allowed = np.maximum(allowed, self._allowed_norms)
            if all((system.norms(change) <= allowed).all() for change in found[0] - before[0]):
                return found
        raise ConvergenceError("δH/δu on the Dirichlet boundary does not settle")

    def _finite_on_walls(self, mu: np.ndarray) -> np.ndarray:
        values = mu[:, self._system.walls.nodes]
        if on_any_rank(self._system.comm, not np.isfinite(values).all()):
            raise ConvergenceError("δH/δu is not finite at the Dirichlet data")
        return values

    def _lends_to(self, other: "StepSolver") -> bool:
        return (
            self.kept_preconditioner is not None
            and self._options.startup_can_borrow
            and self.keeps_mu == other.keeps_mu
        )

    @property
    def kept_preconditioner(self) -> Preconditioner | None:
        return self._solvers[-1].kept_preconditioner

    def borrow(self, level: np.ndarray, time: float) -> None:
        """Have the lender's preconditioner built, if it is due."""
        if self._lender:
            self._lender.prepare_to_lend(level, time)

    def prepare_to_lend(self, level: np.ndarray, time: float) -> None:
        kept = self.kept_preconditioner
        if kept and kept.policy.due:
            self._load_at_rest(level, time)
            self._solvers[-1].prepare(level)

    def allow(self, norms: np.ndarray | None, frugal: bool = False) -> None:
        """Let solves leave errors of these norms, or with None, what the options say.

        If `frugal`, a step that needs a very fine Gauss rule fails, as a shorter one will not.
        """
        self._given, self._frugal = norms, frugal

    def _count_refinement(self) -> None:
        if self._frugal and self._refinements >= _FRUGAL_REFINEMENTS:
            raise ConvergenceError("the Gauss rule in ξ falls short")
        self._refinements += 1

    @property
    def _allowed_norms(self) -> np.ndarray | None:
        return self._allowed.norms if self._given is None else self._given

    def transfer(self) -> np.ndarray | None:
        """The energy dissipated and supplied in the last step, if the system exchanges any."""
        return self._system.step_size * self._mean_power(self._meter) if self._meter else None

    def _new_layout(self, copies: int) -> Layout:
        interleave = not self._options.needs_fields
        return Layout(self._system.space, copies, self._system.boundary, interleave)

    @cached_property
    def _layout(self) -> Layout:
        return self._new_layout(2 if self.keeps_mu else 1)

    def formulated(
        self, equations: formulation.StepEquations, linear: bool
    ) -> formulation.SplitProblem:
        """The equations as a problem for this solver's unknowns."""
        layout = self._layout
        if self._coupling is None:
            return formulation.coupled(equations, layout, linear)
        return formulation.reduced(equations, layout, linear, self._coupling)

    @property
    def keeps_mu(self) -> bool:
        return self._coupling is None

    @property
    def snes(self) -> PETSc.SNES:
        return self._solvers[-1].snes

    @property
    def noise_scales(self) -> np.ndarray:
        """For each field, the norm of the terms whose round-off reaches it in a step."""
        return self._solvers[-1].noise_scales

    def refresh(self) -> None:
        """Catch up with changes to dt or to coefficients."""
        self._refresh(None)

    def follow_step_size(self) -> None:
        """Catch up with dt alone, which need not cost a factorisation."""
        if self._system.step_size != self._dt:
            self._refresh(self._system.step_size / self._dt)

    def _refresh(self, stretch: float | None) -> None:
        self._allowed.reset()
        self._dt, self._newest = self._system.step_size, self._newest if stretch is None else None
        for solver in self._solvers:
            solver.refresh(stretch)

    def __call__(
        self, levels: Sequence[np.ndarray], time: float, guess: Guess = None
    ) -> np.ndarray:
        """The level after `levels`, the oldest of which is at `time`."""
        with SOLVE:
            new = self._next_level(levels, time, guess)
            if on_any_rank(self._system.comm, not np.isfinite(new).all()):
                raise ConvergenceError("the solution is no longer finite")
            self._newest = self._system.solved(new, time + len(levels) * self._system.step_size)
            return self._newest

    def to_round_off(self, levels: Sequence[np.ndarray], time: float) -> np.ndarray:
        """The last step again, with its solve taken to the end."""
        given, self._given = self._given, np.zeros(len(self._system.fields))
        try:
            return self(levels, time, self.stages())
        finally:
            self._given = given

    def accept(self, adjusted: np.ndarray) -> None:
        """Take a small adjustment of the last result as the level that the next step follows."""
        self._newest = adjusted

    def ascent(self, increment: np.ndarray) -> np.ndarray:
        """A direction in which H grows, which keeps the boundary values and integrals like ∫u."""
        if self._coupling is not None:
            direction = self._coupling.nodal(increment)
        else:
            assert self.mu is not None
            direction = self.mu
        # This gives each component the units of u, times a common factor.
        sizes = norms(self._system.comm, increment, self._components)
        direction = direction * self._system.stepped
        ascent = np.empty_like(direction)
        for part, size in zip(self._components, sizes, strict=True):
            ascent[part] = direction[part] * size**2
        ascent = self._system.linear_invariants.removed_from(ascent)
        # H then has much the same slope along it from step to step.
        return ascent / (summed(self._system.comm, ascent @ direction) or 1)
