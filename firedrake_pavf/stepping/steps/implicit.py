"""A step that solves the stage equations."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import repeat

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ...backend.vectors import added, scalar
from ...errors import warn
from ...schedule import is_due
from ...schemes.rule import Implicitness, StepRule
from ...solvers.plan import Candidate, Decision
from ...solvers.planner import Planner
from ...symbolic.forms import depends_on
from ..equation.power import PowerMeter
from ..equation.semi_discrete import SemiDiscreteSystem
from ..manifold.manifold import Manifold
from ..state.trace import Stepped
from .differences import AllowedError
from .numerical_dissipation import NumericalDissipation
from .quadrature_check import FINEST_RULE
from .stage_solver import StageSolver
from .step import Guess, Step, Unknowns

_FRUGAL_REFINEMENTS = 2  # a third compiles for longer than the shorter steps take


class ImplicitStep(Step):
    """Solves for the Legendre coefficients of dt u′, and perhaps of μ, over the step.

    With a `lender`, it uses that step's preconditioner where the plan allows.
    """

    solver: StageSolver

    def __init__(
        self,
        manifold: Manifold,
        rule: StepRule,
        planner: Planner,
        lender: "ImplicitStep | None" = None,
    ) -> None:
        system = manifold.system
        _refuse_what_it_cannot_do(system, rule.implicitness)
        is_explicit = rule.implicitness is Implicitness.EXPLICIT
        diagonal = is_explicit and system.properties.is_lumped
        self.task = system.task(rule, stages=rule.count, apart=is_explicit, diagonal=diagonal)
        super().__init__(manifold, planner.plan(self.task))
        self._planner = planner
        self._allowed = AllowedError(system.lengths, rule.tableau, rule.levels)
        self._refinements = self._solves = 0
        self._has_changed = False  # since the last solve
        self._meter = PowerMeter(system) if system.exchanges_energy else None
        self._removal = NumericalDissipation(system, rule.tableau) if rule.tableau.damping else None
        self._lender = lender if lender and lender._lends_to(self) else None
        self._build(rule)

    def _build(self, rule: StepRule) -> None:
        lent = self._lender.solver.kept_preconditioner if self._lender else None
        self.solver = StageSolver(self._system, rule, self._planner, self.task, self.plan, lent)

    def _lends_to(self, other: "ImplicitStep") -> bool:
        # Neither a mass matrix nor one without the algebraic equations is of use to others.
        rule = self.solver.rule
        is_partial = rule.implicitness is Implicitness.EXPLICIT or rule.quadratic is not None
        suits = (
            Candidate.BORROWED in other.plan.candidates
            and self.plan.keeps_mu == other.plan.keeps_mu
        )
        return suits and self.plan.keeps and not is_partial

    def borrow(self, level: np.ndarray, time: float) -> None:
        if self._lender:
            self._lender.prepare_to_lend(level, time)

    def prepare_to_lend(self, level: np.ndarray, time: float) -> None:
        """Build the preconditioner for a step from `level`, if it is due."""
        kept = self.solver.kept_preconditioner
        # Following a borrower's step size would cost two factorisations.
        if not self._system.time.is_aside or (kept and kept.policy.due):
            self.refresh()
        self.solver.prepare_to_lend(level, time)

    def _next_level(self, levels: Sequence[np.ndarray], time: float, guess: Guess) -> np.ndarray:
        if self._lender and self._lender.solver.kept_preconditioner is not self.solver.lent:
            self._build(self.solver.rule)  # The lender has moved to a finer rule.
        self.borrow(levels[-1], time)
        follows = levels[-1] is self._newest
        if self._has_changed and not follows:
            self._allowed.reset()
        self._has_changed = False
        allowed = self._allowed.after(follows) if self._given is None else self._given.tolist()
        found = self.solver(levels, time, guess, follows, allowed)
        self._solves += 1
        # A level that is projected back anyway needs no rule that is exact in every step.
        checks = is_due(self._solves) or self.solver.main.was_exact or not self.plan.inexact
        while checks and (check := self.solver.check) and not check.passes(levels[0], found[0]):
            self._refine(check.finer)
            found = self.solver(levels, time, found, False, allowed)
        increments, mu = found
        self._last = levels, time, found
        self.was_exact = self.solver.main.was_exact
        if self.plan.inexact and self._given is None and not self.solver.main.is_direct:
            self._allowed.record(levels[0], increments / len(levels), follows)
        if self._removal:
            self.removed = self._removal(levels[0], increments)
        new = levels[0] + increments[0]
        if trace := self._manifold.trace:
            rule = self.solver.rule
            sizes = self._system.norms(increments[0])
            shares = [x / size for x, size in zip(allowed or (), sizes, strict=False) if size]
            weights = tuple(map(scalar, rule.weighing))
            dt = self._system.time.step_size
            slack = min(shares, default=0.0)
            trace.note(
                new,
                Stepped(rule, time, dt, increments, mu, self.plan.keeps_mu, weights, slack),
                *levels,
            )
        return new

    def _refine(self, finer: StepRule) -> None:
        if self._frugal and self._refinements >= _FRUGAL_REFINEMENTS:
            raise ConvergenceError("the Gauss rule in ξ falls short")
        self._refinements += 1
        self._build(finer)
        if not finer.refined:
            self.has_finest_rule = True
            warn(FINEST_RULE)

    def stages(self) -> Unknowns:
        return self._last[2]

    def transfer(self) -> np.ndarray | None:
        if not self._meter:
            return None
        system = self._system
        forms = self.solver.forms
        levels, time, (increments, mu) = self._last
        dt = system.time.step_size
        k = len(levels)
        rates = increments / (k * dt)
        work = 0.0
        if system.boundary_mu.active and system.boundary.moving:
            nodes = np.flatnonzero(~system.boundary.free)
            rows = (term(levels[0], increments)[:, nodes] for term in forms.derivative_on_boundary)
            work = added(system.comm, sum(np.vdot(x, rates[:, nodes]) for x in rows))
        if mu is None:
            mu = np.array(list(map(system.elimination.mu_from, rates)))
        states: Iterable[np.ndarray | None] = repeat(None)
        if self._meter.reads_state:
            states = np.concatenate(forms.states([level[None] for level in levels], increments))
            if self.solver.rule.implicitness is Implicitness.LINEARISED:
                states += increments / 2
        values = forms.tableau.values
        loads = repeat(None) if self.solver.loads is None else self.solver.loads
        meter = partial(self._meter, offsets=[(j - (k - 1) / 2) * dt for j in range(k)])
        at_nodes = (mu, rates) if len(values) == 1 else (values @ mu, values @ rates)
        powers = list(map(meter, states, *at_nodes, forms.node_times(time), loads))
        return dt * (forms.tableau.quadrature[1] @ powers + [0, work])

    def gradient_along(self, increment: np.ndarray) -> np.ndarray:
        if (mu := self.stages()[1]) is not None:
            return np.asarray(mu[0])
        assert self._system.elimination.canonical
        return self._system.elimination.canonical.nodal(increment)

    def decisions(self) -> list[Decision]:
        return self.solver.main.decisions()

    @property
    def snes(self) -> PETSc.SNES:
        return self.solver.main.snes

    @property
    def noise_scales(self) -> np.ndarray:
        return self.solver.main.sizes.noise_scales

    @property
    def prevented(self) -> np.ndarray:
        return self.solver.main.sizes.prevented

    def tighten(self) -> None:
        for solver in self.solver.solvers:
            solver.tighten()

    def _refresh(self, stretch: float | None) -> None:
        super()._refresh(stretch)
        self._has_changed = True
        for solver in self.solver.solvers:
            solver.refresh(stretch)


def _refuse_what_it_cannot_do(system: SemiDiscreteSystem, kind: Implicitness) -> None:
    if kind is Implicitness.EXPLICIT and system.multipliers:
        raise ValueError(
            "ExplicitPAVF cannot find multipliers, because no constraint on its μ contains the new "
            "level. Use PAVF(), AVF() or Furihata()."
        )
    if kind is Implicitness.LINEARISED and (
        system.forms.mass_varies or depends_on(system.forms.reaction, system.u)
    ):
        raise ValueError(
            "Kahan's method does not expand a mass form or a constraint that contains u. Use "
            "PAVF(), AVF() or Furihata()."
        )
    if system.boundary_mu.is_apart and (
        kind is Implicitness.EXPLICIT
        or (kind is Implicitness.LINEARISED and depends_on(system.forms.operator, system.u))
    ):
        raise ValueError(
            "This scheme finds μ by itself, which it cannot where mu_bcs are on other nodes than "
            "bcs. Use PAVF(), AVF() or Furihata()."
        )
