"""One step of a scheme of order 4 or more."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from ...backend.assembly import ScalarAssembler
from ...backend.vectors import columns, summed, write
from ...schemes.rule import Stages, StepRule
from ...solvers.driving.checked import checked_stage_solver
from ...solvers.planner import Planner
from ...solvers.preconditioning.splittings import splitting
from ...symbolic.collocation import (
    basis,
    by_parts,
    gauss,
    integration,
    moments,
)
from ...symbolic.splitting import magnitude
from ..equation.power import PowerMeter
from ..manifold.manifold import Manifold
from .implicit import WORK_MARGIN, ImplicitStep, gathered, stacked
from .stage_forms import StageForms
from .step import Guess, Unknowns


class MultistageStep(ImplicitStep):
    """Solves for the Legendre coefficients of u′ and μ over the step."""

    def __init__(
        self,
        manifold: Manifold,
        rule: StepRule,
        planner: Planner,
        lender: ImplicitStep | None = None,
    ) -> None:
        system = manifold.system
        assert rule.stages
        super().__init__(
            manifold, planner, system.task(rule, stages=rule.stages.count), levels=1, lender=lender
        )
        self._stages: Stages = rule.stages
        self._count = self._stages.count
        self._finer = list(self._stages.finer)
        self.implicit = splitting(self._count)[1][0, 0]
        pairs = self._canonical.pairs() if self._canonical else None
        self._forms = StageForms(
            system, self._stages, partial(self.formulated, linear=False), pairs
        )
        self._rule = rule
        self._may_refine = bool(self._finer)
        self._build()

    def _build(self) -> None:
        lent = self._lender.kept_preconditioner if self._lender else None
        solver, self._load = checked_stage_solver(self._forms.problem, self.plan, lent)
        self._solvers = [solver]

    def _next_level(self, levels: Sequence[np.ndarray], time: float, guess: Guess) -> np.ndarray:
        (start,) = levels
        self._forms.clock.start = time
        lift = self._lift(start, time) if self._system.boundary.moving else None
        self._loaded = start, lift
        free, mu = self._solve_with_a_fine_rule(start, guess)
        increments = free if lift is None else free + lift
        if self._estimates_errors:
            self._allowed.record(start, increments, start is self._newest)
        if self._nodal:
            means = integration(self._count) @ increments
            means[0] += start
            mu = np.array(list(map(self._nodal.nodal, means)))
        if mu is not None:
            self.mu = mu[0]
        self._last = start, time, increments, mu
        sampling = self._forms.gradient.sampling
        return self._noted(start + increments[0], levels, time, self._rule, sampling)

    def _solve(self, guess: Guess, follows: bool, mu_lift: np.ndarray | None) -> Unknowns:
        (start, lift) = self._loaded
        (solver,) = self._solvers
        layout = self.plan.layout
        if lift is None and mu_lift is not None:
            lift = np.zeros_like(mu_lift)
        self._load(start, None if lift is None else stacked((lift, mu_lift), layout))
        first = gathered(guess, layout) if guess else None
        stages = solver.solve(start, first, follows, self._allowed_norms).reshape(self._count, -1)
        self._system.work.add(*solver.iterations)
        mu = columns(stages, layout.places[1]) if self.keeps_mu else None
        return columns(stages, layout.places[0]), mu if mu_lift is None else mu + mu_lift

    @cached_property
    def _nodal_evaluators(self) -> list[Callable[[], np.ndarray]]:
        return [
            self._system.boundary_mu.evaluator(term.form) for term in self._forms.derivative_terms()
        ]

    def _nodal_mu(self, increments: np.ndarray) -> np.ndarray:
        (start, lift) = self._loaded
        count = self._count
        increments = increments if lift is None else increments + lift
        if not self._system.mass_varies:
            return self._over_the_weight(start, increments)
        nodes = gauss(count)[0]
        values = []
        for state, row in zip(
            basis(count, nodes, -1) @ increments, basis(count, nodes), strict=True
        ):
            self._system.boundary_mu.weigh_at(start + state)
            values.append(row @ self._over_the_weight(start, increments))
        return moments(count, count) @ values

    def _over_the_weight(self, start: np.ndarray, increments: np.ndarray) -> np.ndarray:
        mu = np.zeros_like(increments)
        for term, evaluate in zip(
            self._forms.derivative_terms(), self._nodal_evaluators, strict=True
        ):
            samples = [evaluate() for _ in term.visit(start, increments, increments)]
            with np.errstate(invalid="ignore"):  # Only the values on the boundary must be finite.
                mu += term.sampling.weights @ samples
        return mu

    def _load_at_rest(self, level: np.ndarray, time: float) -> None:
        self._forms.clock.start = time
        self._load(level, None)

    def stages(self) -> Unknowns:
        return self._last[2:]

    def _mean_power(self, meter: PowerMeter) -> np.ndarray:
        (start, time) = self._last[:2]
        (increments, coefficients) = self.stages()
        dt = self._system.step_size
        if coefficients is None:
            coefficients = np.array([self._system.mu_from(row / dt) for row in increments])
        nodes, weights = gauss(self._count)
        states = start + basis(self._count, nodes, -1) @ increments
        mus, rates = (basis(self._count, nodes) @ x for x in (coefficients, increments / dt))
        power = weights @ np.array(list(map(meter, states, mus, rates, time + nodes * dt)))
        if self._system.boundary_mu.active and (lift := self._loaded[1]) is not None:
            terms = (term(start, increments, increments) for term in self._forms.derivative_terms())
            power[1] += summed(self._system.comm, sum((g * lift).sum() for g in terms)) / dt
        return power

    def _lift(self, start: np.ndarray, time: float) -> np.ndarray:
        """The Legendre coefficients of the rate of the Dirichlet data."""
        system = self._system
        (fractions, weights) = by_parts(self._count)
        data = [system.boundary.imposed(start, time + x * system.step_size) for x in fractions]
        return weights @ (np.array(data) - start)

    def _rule_error(self, found: Unknowns) -> tuple[float, float]:
        (start, lift) = self._loaded
        changes = []
        increments = found[0] if lift is None else found[0] + lift
        for sampling in (self._forms.gradient.sampling, self._finer[0]):
            self._forms.measured.sampling = sampling
            changes.append(self._forms.measured(start, increments, increments))
        coarse, fine = changes
        error, work = summed(
            self._system.comm,
            [((coarse - fine) * increments).sum(), abs(coarse * increments).sum()],
        )
        write(self._forms.state, start)
        return error, self._magnitude() + WORK_MARGIN * work

    def _refine(self) -> bool:
        self._forms.gradient.sampling = self._finer.pop(0)
        if self.plan.by_firedrake:  # Its form has the samples written out.
            self._build()
            self._dt = self._system.step_size
        return bool(self._finer)

    @cached_property
    def _magnitude(self) -> ScalarAssembler:
        system = self._system
        form = magnitude(system.hamiltonian.whole, system.u, at=self._forms.state)
        return ScalarAssembler(form, system.parameters)
