"""One step of a scheme, as a function of its levels."""

import sys
from collections.abc import Sequence

import numpy as np
from firedrake import ConvergenceError, Function, TestFunction, TrialFunction
from firedrake.petsc import PETSc
from ufl import Form, replace
from ufl.classes import Expr

from ..backend.assembly import ScalarAssembler
from ..backend.constants import Constant
from ..backend.vectors import Writer, components, norms, on_any_rank, write
from ..errors import warn
from ..schemes.rule import Implicitness, StepRule
from ..solvers import formulation
from ..solvers.checked import CheckedSolver
from ..solvers.layout import Layout
from ..solvers.options import SolverOptions
from ..symbolic.forms import (
    absolute,
    depends_on,
    differentiate,
    map_integrands,
    scaled,
    substitute,
    total,
)
from ..symbolic.splitting import magnitude
from .clocked_system import ClockedSystem

SOLVE = PETSc.Log.Event("PAVFSolve")


class StepSolver:
    """Maps k levels to the next. It changes neither them nor the user's u."""

    def __init__(self, system: ClockedSystem, rule: StepRule, options: SolverOptions) -> None:
        if options.auxiliary is False and system.coupling is None:
            raise ValueError(
                "auxiliary=False needs an operator that is a constant matrix on components with "
                "the same element, boundary conditions and quadrature as in the mass form. This "
                "one is not: leave auxiliary out."
            )
        self._system, self._options = system, options
        self._levels = [Function(system.space) for _ in range(rule.levels)]
        self._base, self._increment, self._mu = (Function(system.space) for _ in range(3))
        self._write_levels, self._write_base = list(map(Writer, self._levels)), Writer(self._base)
        self._lift = Function(system.space) if system.boundary.moving else None
        self._delta = self._increment if self._lift is None else self._increment + self._lift
        self.mu: np.ndarray | None = None
        self._newest: np.ndarray | None = None
        # Fieldsplit needs at least two fields to split.
        splits = options.parameters.get("pc_type") == "fieldsplit" and len(system.space) == 1
        self.coupling = None if splits and options.auxiliary is None else system.coupling
        self._build(rule)

    def _build(self, rule: StepRule) -> None:
        self._rule = rule
        self._problems = self._formulate(self._equations())
        self._solvers = [CheckedSolver(problem, self._options) for problem in self._problems]
        self._rule_check = None
        if rule.refined:
            work = [
                substitute(rule.gradient(self._levels, self._delta, w), {w: self._delta})
                for rule in (rule, rule.refined())
                for w in [TestFunction(self._system.space)]
            ]
            self._rule_check = _RuleCheck(self._system, work[0], work[1], self._levels[0])

    def _equations(self) -> formulation.StepEquations:
        system, rule = self._system, self._rule
        u, test, trial = system.u, TestFunction(system.space), TrialFunction(system.space)
        forcing = Form([])
        if rule.implicitness is Implicitness.LINEARISED:
            known = substitute(system.operator, {system.operator.arguments()[1]: self._mu})
            forcing = scaled(0.5, differentiate(known, u, self._delta))
        state = {u: rule.state(self._levels, self._delta)}
        return formulation.StepEquations(
            mass=system.mass,
            operator=substitute(system.operator, state),
            forcing=substitute(forcing, state),
            hessian=differentiate(differentiate(system.hamiltonian.quadratic, u, test), u, trial),
            gradient=self._over_midpoints(rule.gradient(self._levels, self._delta, test)),
            # As Constants, these let all schemes share the kernels of the fixed part.
            implicit=Constant(rule.implicit) if rule.implicit else 0,
            span=Constant(rule.levels) * system.dt,
            base=self._base,
            increment=self._increment,
            lift=self._lift,
            changing=[*self._levels, self._increment, system.clock],
        )

    def _over_midpoints(self, form: Form) -> Form:
        """The mean of `form` over the middles of the k intervals that a step spans.

        Start-up sees the forcing at those times. Any others would excite a parasitic mode.
        """
        clock, dt, k = self._system.clock, self._system.dt, self._rule.levels

        def mean(integrand: Expr) -> Expr:
            if k == 1 or not depends_on(integrand, clock):
                return integrand
            times = (clock + (j - (k - 1) / 2) * dt for j in range(k))
            return sum(replace(integrand, {clock: time}) for time in times) / k

        return map_integrands(mean, form)

    def _formulate(self, equations: formulation.StepEquations) -> list[formulation.SplitProblem]:
        """The problems to solve in turn. All but the last are for μ."""
        system, kind = self._system, self._rule.implicitness

        def layout(copies: int) -> Layout:
            interleave = not self._options.needs_firedrake_solver
            return Layout(system.space, copies, system.boundary, interleave)

        linear = kind is not Implicitness.NONLINEAR
        if self.coupling is not None:
            return [formulation.reduced(equations, layout(1), linear, self.coupling)]
        if kind is Implicitness.EXPLICIT:
            return [
                formulation.mass_solve_for_mu(equations, layout(1)),
                formulation.mass_solve_for_delta(equations, layout(1), self._mu),
            ]
        problems = [formulation.coupled(equations, layout(2), linear)]
        if kind is Implicitness.LINEARISED and depends_on(system.operator, system.u):
            problems.insert(0, formulation.mass_solve_for_mu(equations, layout(1)))
        return problems

    @property
    def keeps_mu(self) -> bool:
        return self.coupling is None

    @property
    def snes(self) -> PETSc.SNES:
        return self._solvers[-1].snes

    @property
    def noise_scales(self) -> np.ndarray:
        """For each field, the norm of the terms whose round-off reaches it in a step."""
        return self._solvers[-1].noise_scales

    def refresh(self) -> None:
        """Catch up with changes to dt or to coefficients."""
        for solver in self._solvers:
            solver.refresh()

    def __call__(
        self,
        levels: Sequence[np.ndarray],
        time: float,
        guess: tuple[np.ndarray, np.ndarray | None] | None = None,
    ) -> np.ndarray:
        """The level after `levels`, the oldest of which is at `time`.

        `guess` holds estimates of δ and μ.
        """
        with SOLVE:
            lift = self._load(levels, time)
            increment = self._solve(levels, guess)
            while self._rule_check and self._rule_is_too_coarse(increment):
                increment = self._solve(levels, (increment, self.mu))
            new = levels[0] + increment if lift is None else levels[0] + increment + lift
            if on_any_rank(self._system.comm, not np.isfinite(new).all()):
                raise ConvergenceError("the solution is no longer finite")
            self._newest = new
            return new

    def accept(self, adjusted: np.ndarray) -> None:
        """Take a small adjustment of the last result as the level that the next step follows."""
        self._newest = adjusted

    def _load(self, levels: Sequence[np.ndarray], time: float) -> np.ndarray | None:
        system, rule = self._system, self._rule
        span = rule.levels * system.step_size
        system.set_clock(time + span / 2)
        for write_level, level in zip(self._write_levels, levels, strict=True):
            write_level(level)
        base = sum(weight * level for weight, level in zip(rule.weights, levels, strict=True))
        lift = None
        if self._lift is not None:
            lift = system.boundary.imposed(levels[0], time + span) - levels[0]
            write(self._lift, lift)
            base = base + rule.implicit * lift
        self._write_base(np.asarray(base))
        return lift

    def _solve(
        self, levels: Sequence[np.ndarray], guess: tuple[np.ndarray, np.ndarray | None] | None
    ) -> np.ndarray:
        follows = levels[-1] is self._newest
        for problem, solver in zip(self._problems, self._solvers, strict=True):
            layout, is_last = problem.layout, problem is self._problems[-1]
            start = None
            if guess and is_last:
                parts = [guess[0], 0 * guess[0] if guess[1] is None else guess[1]]
                start = layout.gather(parts[: layout.copies])
            solution = solver.solve(levels[0] if is_last else None, start, follows)
            self._system.work.add(*solver.iterations.tolist())
            if layout.copies == 2 or not is_last:
                self.mu = solution[layout.places[-1]]
            if not is_last:
                write(self._mu, solution[layout.places[0]])
        return solution[layout.places[0]]

    def _rule_is_too_coarse(self, increment: np.ndarray) -> bool:
        """Check the Gauss rule in ξ, and move to a finer one if it falls short."""
        assert self._rule_check and self._rule.refined
        write(self._increment, increment)
        if self._rule_check.passes():
            return False
        self._build(self._rule.refined())
        if self._rule_check is None:
            warn(
                "AVF has reached its finest Gauss rule in ξ, and H may not be conserved to "
                "round-off. The density is not smooth, or dt is large. Use Furihata(), which "
                "needs no such rule, or lower dt."
            )
        return True

    def ascent(self, increment: np.ndarray) -> np.ndarray:
        """A direction in which H grows, which keeps the boundary values and integrals like ∫u."""
        if self.coupling is not None:
            direction = self.coupling.nodal(increment)
        else:
            assert self.mu is not None
            direction = self.mu
        # This gives each component the units of u, times a common factor.
        parts, direction = [part.dofs for part in components(self._system.space)], direction.copy()
        for part, size in zip(parts, norms(self._system.comm, increment, parts), strict=True):
            direction[part] *= size**2
        return self._system.linear_invariants.removed_from(direction)


class _RuleCheck:
    """Compares the change in H that two Gauss rules predict for one step."""

    def __init__(self, system: ClockedSystem, coarse: Form, fine: Form, state: Function) -> None:
        self._error = ScalarAssembler(total([coarse, scaled(-1, fine)]), system.parameters)
        work = map_integrands(lambda integrand: 16 * absolute(integrand), coarse)
        size = total([magnitude(system.hamiltonian.whole, system.u, at=state), work])
        self._size = ScalarAssembler(size, system.parameters)

    def passes(self) -> bool:
        return not abs(self._error()) > sys.float_info.epsilon / 2 * self._size()
