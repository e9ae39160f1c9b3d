"""One step of a scheme of order 4 or more."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function, TestFunction
from ufl import Form

from ..backend.assembly import ScalarAssembler
from ..backend.constants import Constant
from ..backend.vectors import summed, write
from ..errors import warn
from ..schemes.rule import Stages, StepRule
from ..solvers import formulation
from ..solvers.checked import CheckedSolver
from ..solvers.layout import StackedLayout
from ..solvers.options import SolverOptions
from ..solvers.scaling import Scaling
from ..solvers.stages.problem import SampledTerm, StageProblem
from ..solvers.stages.solver import StageSolver
from ..solvers.stages.splittings import splitting
from ..symbolic.collocation import Sampling, at_gauss_points, basis, gauss
from ..symbolic.forms import depends_on, differentiate, substitute
from ..symbolic.splitting import magnitude
from .clocked_system import ClockedSystem
from .power import PowerMeter
from .step_solver import FINEST_RULE, Guess, StepSolver, Unknowns, gathered, stacked


class MultistageSolver(StepSolver):
    """Solves for the Legendre coefficients of u′ and μ over the step."""

    def __init__(
        self,
        system: ClockedSystem,
        rule: StepRule,
        options: SolverOptions,
        lender: StepSolver | None = None,
    ) -> None:
        assert rule.stages
        super().__init__(system, options, rule.stages.count, lender)
        self._stages: Stages = rule.stages
        self._count, self._finer = self._stages.count, list(self._stages.finer)
        self.implicit = splitting(self._count)[1][0, 0]
        self._state, self._increment = Function(system.space), Function(system.space)
        self._clock = _StepClock(system)
        problem, layout = self._problem(), StackedLayout(self._layout, self._count)
        scaling = Scaling(layout, options.has_foreign_preconditioner)
        lent = self._lender.kept_preconditioner if self._lender else None
        self._stage_solver = StageSolver(problem, layout, scaling, options, lent)
        keeper = self._stage_solver if self._stage_solver.keeps else None
        self._solvers = [CheckedSolver(self._stage_solver, layout, scaling, options, keeper)]

    def _problem(self) -> StageProblem:
        system, state, nothing = self._system, self._state, Form([])
        u, test = system.u, TestFunction(system.space)

        def formulate(**changes: Any) -> formulation.SplitProblem:
            return self.formulated(replace(equations, **changes), linear=False)

        # In this order and shape, they give the kernels of a second-order step.
        gamma, span = Constant(self.implicit), Constant(1) * system.dt
        equations = formulation.StepEquations(
            mass=system.stepped_mass,
            operator=substitute(system.operator, {u: state}),
            forcing=substitute(system.source, {u: state}),
            hessian=system.hessian(system.hamiltonian.quadratic),
            gradient=nothing,
            implicit=0,
            span=span,
            base=state,
            increment=self._increment,
            lift=None,
            changing=[state, self._increment, system.clock],
            algebraic=system.algebraic.entries,
            padding=system.padding,
        )
        structure = formulate()
        sampling = self._stages.sampling
        inputs = [Function(system.space) for _ in sampling.starts]
        switches = [Constant(0) for _ in sampling.switches[0]]
        gradient = self._stages.gradient(inputs, switches, (system.clock, system.dt), test)
        others = dict.fromkeys(("mass", "operator", "forcing", "hessian"), nothing)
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
            operator=substitute(system.operator, shifted),
            forcing=substitute(system.source, shifted),
            gradient=substitute(differentiate(system.hamiltonian.rest, u, test), shifted),
            implicit=gamma,
        )
        clock = self._clock

        def linearise(values: np.ndarray) -> None:
            write(state, values)
            clock.move_to(0.5)

        terms = [term for term in terms if not term.form.empty()]
        small = replace(small, load=nothing)
        pairs = self._coupling.pairs() if self._coupling else None
        return StageProblem(self._count, structure, terms, small, linearise, pairs)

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
        while True:
            guess = free, mu = self._solve_with_walls(start, guess)
            increments = free if lift is None else free + lift
            if not self._rule_is_too_coarse(start, increments):
                break
        if self._matched and self._given is None:
            self._allowed.record(start, increments, start is self._newest)
        if mu is not None:
            self.mu = mu[0]
        self._last = start, time, increments, mu
        return start + increments[0]

    def _solve(self, guess: Guess, follows: bool, wall: np.ndarray | None) -> Unknowns:
        (start, lift), (solver,), layout = self._loaded, self._solvers, self._layout
        if lift is None and wall is not None:
            lift = np.zeros_like(wall)
        self._stage_solver.load(start, None if lift is None else stacked((lift, wall), layout))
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
        (start, lift), mu = self._loaded, np.zeros_like(increments)
        increments = increments if lift is None else increments + lift
        for term, evaluate in zip(self._derivative_terms(), self._nodal_evaluators, strict=True):
            samples = [evaluate() for _ in term.visit(start, increments, increments)]
            with np.errstate(invalid="ignore"):  # Only the values on the walls must be finite.
                mu += term.sampling.weights @ samples
        return mu

    def _load_at_rest(self, level: np.ndarray, time: float) -> None:
        self._clock.start = time
        self._stage_solver.load(level, None)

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

    def _rule_is_too_coarse(self, start: np.ndarray, increments: np.ndarray) -> bool:
        """Compare the change in H by the next Gauss rule, and move to it if they differ."""
        if not self._finer:
            return False
        found = []
        for sampling in (self._gradient.sampling, self._finer[0]):
            self._measured.sampling = sampling
            found.append(self._measured(start, increments, increments))
        coarse, fine = found
        error, work = summed(
            self._system.comm,
            [((coarse - fine) * increments).sum(), abs(coarse * increments).sum()],
        )
        write(self._state, start)
        if not abs(error) > sys.float_info.epsilon / 2 * (self._magnitude() + 16 * work):
            return False
        self._count_refinement()
        self._gradient.sampling = self._finer.pop(0)
        if not self._finer:
            warn(FINEST_RULE)
        return True

    @cached_property
    def _magnitude(self) -> ScalarAssembler:
        system = self._system
        form = magnitude(system.hamiltonian.whole, system.u, at=self._state)
        return ScalarAssembler(form, system.parameters)


class _StepClock:
    """Sets the system's clock to a fraction of the present step."""

    def __init__(self, system: ClockedSystem) -> None:
        self._system, self.start = system, 0.0

    def move_to(self, fraction: float) -> None:
        self._system.set_clock(self.start + fraction * self._system.step_size)
