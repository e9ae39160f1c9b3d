"""The equations at one instant, with the constraints differentiated in time.

Their matrix is that of the mass form, bordered by the constraints. With other loads it projects a
state onto the constraints, or a direction onto their tangent space.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from firedrake import ConvergenceError, Function, TestFunction
from ufl import Form
from ufl.classes import Expr

from ...backend.assembly import VectorAssembler
from ...backend.constants import Constant
from ...backend.vectors import Writer, is_real, write
from ...solvers.driving.checked import CheckedSolver, checked_solver
from ...solvers.plan import Task
from ...solvers.planner import Planner
from ...solvers.problems import formulation
from ...solvers.problems.formulation import applied
from ...structure.fields import Fields, block
from ...structure.gauges import floating_entries
from ...structure.probes import Response
from ...symbolic.entries import merged, simplified
from ...symbolic.forms import (
    differentiate,
    map_integrands,
    scaled,
    substitute,
    time_derivative,
    total,
)

if TYPE_CHECKING:
    from ..equation.clocked_system import ClockedSystem

# A constraint that contains its own multiplier fixes that without being differentiated. Where it
# leaves a constant free, as a stabilised pressure's does, it is met this share of a step later.
_LOOK_AHEAD = 1e-9
_NUDGE = 1e-4  # of a step: a central difference over it has lost four digits, and errs in the ninth
_WALL_ROUNDS = 6  # for the rate of μ on a wall that depends on free values; each gains a digit


class Rates:
    """In its results, the entries of the multipliers hold those, and the others a motion.

    The `strict` multipliers do not occur in their own constraints, which therefore bind u.
    """

    def __init__(self, system: "ClockedSystem", planner: Planner) -> None:
        self._system, space = system, system.space
        self._state, self._mu, self._known, self._wall = (Function(space) for _ in range(4))
        self._write_state, self._write_mu = Writer(self._state), Writer(self._mu)
        self._write_known = Writer(self._known)
        self._forces, self._defects = Constant(0), Constant(0)  # switches for the two loads
        fields = system.multipliers.each()
        strict = (f.numbers[0] for f in fields if block(system.reaction, f, f).empty())
        self.strict = Fields(strict, space)
        self._constraint = total(
            [applied(system.constraint, self._mu), block(system.source, system.multipliers)]
        )
        defect = substitute(block(self._constraint, self.strict), {system.u: self._state})
        self._defect = VectorAssembler(defect, system.parameters)
        task = Task(space, system.conditions, linear=True, needs_mu=system.needs_mu)
        plan = planner.for_multipliers().plan(task._replace(nodal_mu=bool(system.nodal_mu)))
        self._place, equations = plan.layout.places[0], self._equations()
        if plan.keeps_mu:
            problem = formulation.with_mu(equations, plan.layout, True)
        else:
            assert system.nodal_mu
            problem = formulation.with_nodal_mu(equations, plan.layout, True, system.nodal_mu)
        self._new_solver, self._takes_walls = partial(checked_solver, problem, plan), plan.keeps_mu
        # A solver is scaled for the sizes of its solutions, so each kind of load has its own.
        self._solvers: dict[tuple[int, int], CheckedSolver] = {}

    def _leaves_a_constant(self) -> bool:
        system = self._system
        others = Fields(set(system.multipliers.numbers) - set(self.strict.numbers), system.space)
        if all(is_real(system.space[number]) for number in others.numbers):
            return False
        own = block(system.reaction, others, others)
        response = Response(own, system.u, system.boundary.free, system.parameters)
        return bool(floating_entries(response, others))

    def _equations(self) -> formulation.StepEquations:
        system, u, increment = self._system, self._system.u, Function(self._system.space)
        motion, test = self._known + increment, TestFunction(system.space)
        strict, H = self.strict.entries, system.hamiltonian

        def in_time(form: Form) -> Form:
            return scaled(
                self._forces, map_integrands(partial(time_derivative, time=system.clock), form)
            )

        def rate(form: Form) -> Form:
            return total([differentiate(form, u, motion), in_time(form)])

        def tested(form: Form, of_strict: Expr | float, of_others: Expr | float) -> Form:
            weighted = merged(strict, of_strict * test, of_others * test)
            return simplified(form, {u: self._state, test: weighted})

        # With the sign of the strict constraints reversed, the matrix is often symmetric.
        ahead = Constant(_LOOK_AHEAD * system.step_size) if self._leaves_a_constant() else 0
        stepped = ~system.multipliers
        forces = [
            applied(system.drive, self._mu),
            block(system.source, stepped),
            scaled(-1, applied(system.stepped_mass, self._known)),
        ]
        forcing = [
            tested(scaled(self._forces, total(forces)), 0, 1),
            tested(self._constraint, -self._defects, self._forces),
            tested(rate(self._constraint), -1, ahead),
        ]
        gradient = [
            rate(differentiate(H.rest, u, test)),
            scaled(-1, rate(applied(system.stepped_mass, self._mu))),
        ]
        return formulation.StepEquations(
            mass=substitute(system.stepped_mass, {u: self._state}),
            operator=tested(system.constraint, -1, ahead),
            reaction=tested(system.reaction, -1, 1),
            forcing=total(forcing),
            hessian=system.hessian(H.quadratic),
            gradient=substitute(total(gradient), {u: self._state}),
            implicit=1,
            span=1,
            base=self._known,
            increment=increment,
            changing=[self._state, self._mu, system.clock],
            algebraic=system.algebraic.entries,
            padding=system.padding,
            wall=self._wall if system.walls.active else None,
        )

    def refresh(self) -> None:
        for solver in self._solvers.values():
            solver.refresh()

    def load(self, values: np.ndarray, time: float) -> np.ndarray:
        """Take the state for all that follows, and return its μ."""
        self._system.set_clock(time)
        self._values, self._time, mu = values, time, self._system.mu(values)
        self._write_state(values)
        self._write_mu(mu)
        self._loaded_mu = mu
        return mu

    def defect(self, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Of the strict constraints, with μ multiplied by `weights`."""
        self._write_mu(weights * self._loaded_mu)
        found = self._defect() * self._system.boundary.free
        self._write_mu(self._loaded_mu)
        return found

    def rates(self) -> np.ndarray:
        known = self._system.boundary.rates(self._time)
        return known + self._with_walls(known, forces=1, defects=0)

    def projection(self) -> np.ndarray:
        """Newton's step towards the constraints, which is an impulse of their forces."""
        return self._with_walls(np.zeros_like(self._values), forces=0, defects=1)

    def tangent(self, direction: np.ndarray) -> np.ndarray:
        return direction + self._with_walls(direction, forces=0, defects=0)

    def _with_walls(self, known: np.ndarray, forces: int, defects: int) -> np.ndarray:
        walls, found = self._system.walls, np.zeros_like(known)
        self._write_known(known)
        self._forces.assign(forces)
        self._defects.assign(defects)
        moves = self._takes_walls and walls.active and not walls.steady
        for _ in range(_WALL_ROUNDS if moves and walls.coupled else 1):
            if moves:
                write(self._wall, self._change_on_walls(known + found, forces))
            found = self._solved((forces, defects))
        return found

    def _change_on_walls(self, motion: np.ndarray, rate_of_time: int) -> np.ndarray:
        system, ends = self._system, []
        nudge = _NUDGE * system.step_size if rate_of_time else 1
        for sign in (1, -1):
            system.set_clock(self._time + sign * nudge * rate_of_time)
            ends.append(system.walls.values(self._values + sign * nudge * motion))
        system.set_clock(self._time)
        return (ends[0] - ends[1]) / (2 * nudge)

    def _solved(self, kind: tuple[int, int]) -> np.ndarray:
        if kind not in self._solvers:
            self._solvers[kind] = self._new_solver()
        try:
            return self._solvers[kind].solve(None, None, follows=False)[self._place]
        except ConvergenceError as error:
            raise type(error)(
                f"the multipliers could not be found at t = {self._time:.12g}: {error}. Check that "
                "the constraints are independent at this u, or change the options under "
                '"multipliers" in solver_parameters'
            ) from error
