"""One step of a scheme of order 4 or more."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function, TestFunction
from ufl import Form

from ...backend.assembly import ScalarAssembler
from ...backend.constants import Constant
from ...backend.vectors import summed, write
from ...schemes.rule import Stages, StepRule
from ...solvers.driving.checked import checked_stage_solver
from ...solvers.planner import Planner
from ...solvers.preconditioning.splittings import splitting
from ...solvers.problems import formulation
from ...solvers.problems.stages import SampledTerm, StageProblem, StepClock
from ...symbolic.collocation import Sampling, at_gauss_points, basis, gauss, integration, moments
from ...symbolic.forms import depends_on, differentiate, substitute
from ...symbolic.splitting import magnitude
from ..equation.clocked_system import ClockedSystem
from ..equation.power import PowerMeter
from .implicit import WORK_MARGIN, ImplicitStep, gathered, stacked
from .step import Guess, Unknowns


class MultistageStep(ImplicitStep):
    """Solves for the Legendre coefficients of u′ and μ over the step."""

    def __init__(
        self,
        system: ClockedSystem,
        rule: StepRule,
        planner: Planner,
        lender: ImplicitStep | None = None,
    ) -> None:
        assert rule.stages
        super().__init__(system, planner, system.task(rule, stages=rule.stages.count), lender)
        self._stages: Stages = rule.stages
        self._count, self._finer = self._stages.count, list(self._stages.finer)
        self.implicit = splitting(self._count)[1][0, 0]
        self._state, self._increment = Function(system.space), Function(system.space)
        self._clock, self._may_refine = StepClock(system.clock, system.dt), bool(self._finer)
        self._stage_problem = self._problem()
        self._build()

    def _build(self) -> None:
        lent = self._lender.kept_preconditioner if self._lender else None
        solver, self._load = checked_stage_solver(self._stage_problem, self.plan, lent)
        self._solvers = [solver]

    def _problem(self) -> StageProblem:
        system, state, nothing = self._system, self._state, Form([])
        u, test = system.u, TestFunction(system.space)

        def formulate(**changes: Any) -> formulation.SplitProblem:
            return self.formulated(replace(equations, **changes), linear=False)

        gamma, forcing = Constant(self.implicit), substitute(system.source, {u: state})
        parts = {"forcing": forcing, "gradient": nothing, "implicit": 0}
        equations = system.equations(state, self._increment, **parts)
        structure = formulate()
        sampling = self._stages.sampling
        inputs = [Function(system.space) for _ in sampling.starts]
        switches = [Constant(0) for _ in sampling.switches[0]]
        gradient = self._stages.gradient(inputs, switches, (system.clock, system.dt), test)
        others = dict.fromkeys(("mass", "operator", "reaction", "forcing", "hessian"), nothing)
        form = formulate(gradient=gradient, **others).varying
        self._gradient = self._term(form, inputs, switches, sampling)
        self._measured = self._term(gradient, inputs, switches, sampling)
        terms = [
            self._gradient,
            self._term(
                structure.varying,
                [state, structure.unknown],
                [],
                at_gauss_points(self._count, self._count, with_rate=True),
                whole=structure.unknown,
            ),
        ]

        shifted = {u: state + gamma * self._increment}
        small = formulate(
            **system.forms_at(shifted[u]),
            forcing=substitute(system.source, shifted),
            gradient=substitute(differentiate(system.hamiltonian.rest, u, test), shifted),
            implicit=gamma,
        )
        terms = [term for term in terms if not term.form.empty()]
        small = replace(small, load=nothing)
        lifted = system.boundary.moving or system.walls.active
        pairs = (
            self._canonical.pairs()
            if self._canonical and len(self.plan.layout.space) == 1
            else None
        )
        return StageProblem(self._count, structure, terms, small, self._clock, lifted, pairs)

    def _term(
        self,
        form: Form,
        inputs: Sequence[Function],
        switches: Sequence[Constant],
        sampling: Sampling,
        whole: Function | None = None,
    ) -> SampledTerm:
        move = self._clock.move_to if depends_on(form, self._system.clock) else None
        return SampledTerm(form, inputs, switches, sampling, move, self._system.parameters, whole)

    def _next_level(self, levels: Sequence[np.ndarray], time: float, guess: Guess) -> np.ndarray:
        (start,) = levels
        self._clock.start = time
        lift = self._lift(start, time) if self._system.boundary.moving else None
        self._loaded = start, lift
        free, mu = self._solve_with_a_fine_rule(start, guess)
        increments = free if lift is None else free + lift
        self._take_into_account(start, increments, start is self._newest)
        if self._nodal:
            means = integration(self._count) @ increments
            means[0] += start
            mu = np.array(list(map(self._nodal.nodal, means)))
        if mu is not None:
            self.mu = mu[0]
        self._last = start, time, increments, mu
        return start + increments[0]

    def _solve(self, guess: Guess, follows: bool, wall: np.ndarray | None) -> Unknowns:
        (start, lift), (solver,), layout = self._loaded, self._solvers, self.plan.layout
        if lift is None and wall is not None:
            lift = np.zeros_like(wall)
        self._load(start, None if lift is None else stacked((lift, wall), layout))
        first = gathered(guess, layout) if guess else None
        stages = solver.solve(start, first, follows, self._allowed_norms).reshape(self._count, -1)
        self._system.work.add(*solver.iterations.tolist())
        mu = stages[:, layout.places[1]] if self.keeps_mu else None
        return stages[:, layout.places[0]], mu if wall is None else mu + wall

    def _derivative_terms(self) -> list[SampledTerm]:
        """The discrete derivative of H, as forms on the space of u."""
        self._measured.sampling = self._gradient.sampling
        return [term for term in (self._quadratic, self._measured) if not term.form.empty()]

    @cached_property
    def _quadratic(self) -> SampledTerm:
        system, state = self._system, self._state
        form = differentiate(system.hamiltonian.quadratic, system.u, TestFunction(system.space))
        sampling = at_gauss_points(self._count, self._count)
        return self._term(substitute(form, {system.u: state}), [state], [], sampling)

    @cached_property
    def _nodal_evaluators(self) -> list[Callable[[], np.ndarray]]:
        return [self._system.walls.evaluator(term.form) for term in self._derivative_terms()]

    def _nodal_mu(self, increments: np.ndarray) -> np.ndarray:
        (start, lift), count = self._loaded, self._count
        increments = increments if lift is None else increments + lift
        if not self._system.mass_varies:
            return self._over_the_weight(start, increments)
        nodes, values = gauss(count)[0], []
        for state, row in zip(
            basis(count, nodes, -1) @ increments, basis(count, nodes), strict=True
        ):
            self._system.walls.weigh_at(start + state)
            values.append(row @ self._over_the_weight(start, increments))
        return moments(count, count) @ values

    def _over_the_weight(self, start: np.ndarray, increments: np.ndarray) -> np.ndarray:
        mu = np.zeros_like(increments)
        for term, evaluate in zip(self._derivative_terms(), self._nodal_evaluators, strict=True):
            samples = [evaluate() for _ in term.visit(start, increments, increments)]
            with np.errstate(invalid="ignore"):  # Only the values on the walls must be finite.
                mu += term.sampling.weights @ samples
        return mu

    def _load_at_rest(self, level: np.ndarray, time: float) -> None:
        self._clock.start = time
        self._load(level, None)

    def stages(self) -> Unknowns:
        return self._last[2:]

    def _mean_power(self, meter: PowerMeter) -> np.ndarray:
        (start, time), (increments, coefficients) = self._last[:2], self.stages()
        dt = self._system.step_size
        if coefficients is None:
            coefficients = np.array([self._system.mu_from(row / dt) for row in increments])
        nodes, weights = gauss(self._count)
        states = start + basis(self._count, nodes, -1) @ increments
        mus, rates = (basis(self._count, nodes) @ x for x in (coefficients, increments / dt))
        power = weights @ np.array(list(map(meter, states, mus, rates, time + nodes * dt)))
        if self._system.walls.active and (lift := self._loaded[1]) is not None:
            terms = (term(start, increments, increments) for term in self._derivative_terms())
            power[1] += summed(self._system.comm, sum((g * lift).sum() for g in terms)) / dt
        return power

    def _lift(self, start: np.ndarray, time: float) -> np.ndarray:
        """The Legendre coefficients of the rate of the Dirichlet data, by parts."""
        system, (nodes, weights) = self._system, gauss(self._count)
        changes = np.array(
            [system.boundary.imposed(start, time + x * system.step_size) for x in (*nodes, 1)]
        )
        by_parts = np.vstack(
            [-weights[:, None] * basis(self._count, nodes, 1), basis(self._count, 1)]
        )
        return by_parts.T @ (changes - start)

    def _rule_error(self, found: Unknowns) -> tuple[float, float]:
        (start, lift), changes = self._loaded, []
        increments = found[0] if lift is None else found[0] + lift
        for sampling in (self._gradient.sampling, self._finer[0]):
            self._measured.sampling = sampling
            changes.append(self._measured(start, increments, increments))
        coarse, fine = changes
        error, work = summed(
            self._system.comm,
            [((coarse - fine) * increments).sum(), abs(coarse * increments).sum()],
        )
        write(self._state, start)
        return error, self._magnitude() + WORK_MARGIN * work

    def _refine(self) -> bool:
        self._gradient.sampling = self._finer.pop(0)
        if self.plan.by_firedrake:  # Its form has the samples written out.
            self._build()
            self._dt = self._system.step_size
        return bool(self._finer)

    @cached_property
    def _magnitude(self) -> ScalarAssembler:
        system = self._system
        form = magnitude(system.hamiltonian.whole, system.u, at=self._state)
        return ScalarAssembler(form, system.parameters)
