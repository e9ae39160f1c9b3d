"""Solving with the Jacobian of a problem or with its transpose, for derivatives."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...backend.vectors import norms, scalar
from ...backend.watching import Watch, inputs
from ...magnitudes import SMALL
from ..plan import Candidate, Plan
from ..problems.equilibration import Equilibration
from ..problems.linearised import Action, GivenEquations
from ..problems.operators import Operators
from ..problems.sampling import StepClock
from ..problems.stages import StageProblem
from .checked import CheckedSolver
from .driver import Driver
from .sizes import FADING

_UNLIKE = 100  # between two loads, beyond which sizes and guesses from the first are of no use


class LinearSolver:
    """Like that of a step, it keeps its factors and predicts each solution from the last few."""

    def __init__(
        self, problem: StageProblem, plan: Plan, transposed: bool, clock: StepClock
    ) -> None:
        if plan.by_firedrake:
            raise ValueError(
                'The options under "adjoint" in solver_parameters need Firedrake\'s own solver '
                f"({plan.decisions['Driver'].reason}), which derivatives cannot use. Remove it."
            )
        candidates = plan.candidates & ~Candidate.ALL_STAGES  # That is assembled from the terms.
        plan = replace(plan, checks_residual=True, candidates=candidates)
        scaling = Equilibration(problem.layout, problem.count, plan.reluctant_scaling)
        self._layout = scaling.layout
        parameters = plan.form_compiler_parameters
        self._equations = GivenEquations(problem, transposed, plan.mat_type, parameters)
        operators = Operators(self._equations, scaling, parameters)
        self._solver = CheckedSolver(Driver(operators, plan, None), scaling, plan)
        # Reversing time turns the transpose of X into X.
        self._signs = (-1.0 if transposed else 1.0) ** np.arange(problem.count)[:, None]
        self._clock = clock
        self._watch = Watch(inputs([problem.single_stage.fixed], clock.dt))
        self._time = scalar(clock.time)
        self._dt = scalar(clock.dt)
        self._heading = 0.0
        self._sizes = np.zeros(len(self._layout.components))  # of the loads
        self._last = np.zeros(len(self._layout.fields))  # those of the last solution

    def __call__(
        self, action: Action, load: np.ndarray, locate: Callable[[], None], slack: float
    ) -> np.ndarray | None:
        """The z with action(z) + load = 0, or None for zero. See `pose` for `locate`.

        If solves are inexact, z may have the relative error `slack`.
        """
        comm = self._layout.space.comm
        signs = self._signs
        load = signs * load
        counted = self._layout.null_space.balanced(load).flatten()
        counted[self._layout.constrained] = 0
        sizes = self._solver.sizes.of(counted)
        if not sizes.any():
            return None
        locate()
        self._equations.pose(lambda z: signs * action(signs * z), load, locate)
        self._catch_up()
        risen = sizes > _UNLIKE * self._sizes
        fallen = _UNLIKE * sizes <= self._sizes
        follows = not (self._has_turned() or risen.any() or fallen.all())
        self._sizes = np.maximum(sizes, FADING * self._sizes * (not fallen.all()))
        if not follows:
            self._solver.balancer.restart()
        allowed = None
        if slack and follows and self._solver.plan.inexact and self._last.all():
            # A step of a field that hardly moves says little about its derivative.
            allowed = (min(slack, SMALL) * self._last).tolist()
        solution = self._solver.solve(None, None, follows, allowed)
        if slack:
            self._last = norms(comm, solution, self._layout.fields)
        return signs * solution.reshape(load.shape)

    def _has_turned(self) -> bool:
        """Whether time has, as it does when another sweep over the run begins."""
        time = scalar(self._clock.time)
        before = self._heading
        self._heading = time - self._time or before
        self._time = time
        return self._heading * before < 0

    def _catch_up(self) -> None:
        dt = scalar(self._clock.dt)
        if self._watch.changed(self._layout.space.comm):
            self._solver.refresh()
            self._watch.accept()
        elif dt != self._dt:
            self._solver.refresh(dt / self._dt)
        self._dt = dt
