"""Solving for u on the nodes where only μ has data, as on a drained boundary."""

import numpy as np
from firedrake import ConvergenceError, Function
from ufl import Form

from ... import roundoff
from ...backend.vectors import write
from ...solvers.plan import Task
from ...solvers.planner import Planner
from ...solvers.problems.formulation import SplitProblem, applied, with_mu
from ...solvers.problems.layout import Layout
from ...symbolic.degree import form_degree
from ...symbolic.forms import scaled, substitute, total
from ..equation.semi_discrete import SemiDiscreteSystem
from .current_solver import CurrentSolver


class ReservoirSolver:
    """Gives a level the change δ for which μ meets its data: a backward Euler step of length 0,

        m(δ, v) = 0,    m(μ, w) = dH(u + δ; w),

    where v vanishes on the nodes with data for μ, and w on those with data for u. The moments
    m(u, v) that the scheme steps stay as they are, and any algebraic fields follow.

    On nodes where only u has data, it takes the operator to determine μ. If there are any, the
    step `has_length`, which is a tiny share of dt, and reads the `motion` of those data.
    """

    def __init__(self, system: SemiDiscreteSystem, planner: Planner) -> None:
        self._system = system
        forms = system.forms
        self.level, self.data, self.motion, change = (Function(system.space) for _ in range(4))
        moved = {system.u: self.level + change}
        rest = forms.gradient(system.hamiltonian.rest)
        self.has_length = system.boundary_mu.frees_mu
        drive = {"operator": Form([])}
        if self.has_length:
            loads = total([forms.source, scaled(-1, applied(forms.stepped_mass, self.motion))])
            drive = {"operator": forms.operator, "forcing": loads}
        equations = system.equations(
            self.level,
            change,
            steps=roundoff.SINGLE,
            **{name: substitute(form, {system.u: self.level}) for name, form in drive.items()},
            reaction=Form([]),
            mass=substitute(forms.stepped_mass, moved),
            gradient=substitute(rest, moved),
            implicit=1,
            mu_lift=self.data,
        )
        self._equations = forms.holding(system.defined, equations)
        is_linear = form_degree(rest, system.u) <= 1 and not forms.mass_varies
        self.task = Task(system.space, system.conditions, is_linear, needs_mu="it has data")
        plan = planner.with_defaults().plan(self.task)
        self._solver = CurrentSolver(system, self.formulated(plan.layout), plan)

    def formulated(self, layout: Layout) -> SplitProblem:
        return with_mu(self._equations, layout)

    def __call__(self, values: np.ndarray, time: float) -> np.ndarray:
        """`values`, with μ at its data. They must have the Dirichlet data of u."""
        system = self._system
        system.time.set_clock(time)
        write(self.level, values)
        write(self.data, system.boundary_mu.values(values))
        if self.has_length:
            write(self.motion, system.boundary.rates(time, system.time.step_size))
        try:
            change = self._solver(values)
        except ConvergenceError as error:
            raise type(error)(
                f"no u gives μ the values of mu_bcs at t = {time:.12g}: {error}. Check that δH/δu "
                "can take those values, and start from a u that comes near them on the boundary"
            ) from error
        system.work.add(0, int(self._solver.solver.iterations[1]))
        return values + change
