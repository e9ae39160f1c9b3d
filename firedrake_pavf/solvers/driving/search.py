"""Newton's method for a stationary point, from a guess that may be far away."""

import math
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from ...backend.vectors import norms, summed
from ...limits import MOST_ITERATIONS
from ..outcome import SolveFailed
from ..plain import PlainDriver
from ..plan import Plan
from ..problems.equilibration import Equilibration
from ..problems.formulation import SplitProblem

_NEAR = 1e-6  # a relative update, from which full steps are sure to converge
_LEVEL = 0.1  # the share of the slope that a full step may leave
_STEEPER = 2  # the slope can grow only on the way to a saddle, and then limits the step
_LONGEST = 16  # power of 2. A step may be as short as any number, which an exponential can need.
_BISECTIONS = 12  # of the power of 2, which fix a length to 0.02%


class Search:
    """For a problem whose residual is the gradient of a functional.

    Each step goes along Newton's direction to where the functional is stationary on that line. That
    is free of units, and converges from anywhere if the functional is convex or concave. PETSc's
    line searches neither lengthen a step, as the way down an exponential needs, nor shorten one by
    the many orders of magnitude that the way up needs.
    """

    def __init__(self, problem: SplitProblem, plan: Plan) -> None:
        """The `plan` is that of a linear problem, for Firedrake's own solver."""
        self._layout = problem.layout
        scaling = Equilibration(problem.layout, 1, reluctant=True)
        self._new_solver = partial(PlainDriver, problem, scaling, plan)
        self._solver = self._new_solver()
        self.linear_iterations = 0

    @np.errstate(all="ignore")
    def __call__(self, point: np.ndarray, move_to: Callable[[np.ndarray], None]) -> np.ndarray:
        """As near to the solution as it gets from `point`.

        `move_to` makes a point the one that the problem's unknown is added to.
        """
        comm = self._layout.space.comm
        fields = self._layout.fields
        self.linear_iterations = 0
        move_to(point)
        point = point + self._constant_step()
        for _ in range(MOST_ITERATIONS):
            move_to(point)
            self._solver.begin_step()
            try:
                direction = self._solver.solve(None, follows=False, resume=False)
            except SolveFailed:
                self._solver = self._new_solver()  # MUMPS does not recover from a singular matrix.
                break
            self.linear_iterations += self._solver.iterations[1]
            if not (length := self._length(direction)):
                break
            point = point + length * direction
            if (norms(comm, direction, fields) <= _NEAR * norms(comm, point, fields)).all():
                break
        return point

    def _constant_step(self) -> np.ndarray:
        """Where the other terms have no curvature, those with derivatives leave a constant free."""
        constant = np.ones(self._layout.size)
        constant[self._layout.constrained] = 0
        for direction in (constant, -constant):
            length = self._length(direction)
            if abs(self._slope(direction, length)) < _LEVEL * abs(self._slope(direction, 0)):
                return length * direction
        return 0 * constant

    def _slope(self, direction: np.ndarray, length: float) -> float:
        residual = self._solver.residual(length * direction)
        return float(summed(self._layout.space.comm, residual @ direction))

    def _length(self, direction: np.ndarray) -> float:
        def is_short(power: float) -> bool:
            return 0 < self._slope(direction, 2.0**power) / first < _STEEPER

        first = self._slope(direction, 0)
        if not 0 < abs(first) < math.inf:
            return float(first == 0)
        if abs(self._slope(direction, 1)) <= _LEVEL * abs(first):
            return 1.0
        lengthen = is_short(0)
        inner = 0.0
        outer = 1.0 if lengthen else -1.0
        while is_short(outer) == lengthen:
            if not sys.float_info.min_exp < outer < _LONGEST:
                return 2**outer if lengthen else 0.0
            inner = outer
            outer = 2 * outer
        short, long = sorted((inner, outer))
        while long - short > 2.0**-_BISECTIONS:
            middle = (short + long) / 2
            short, long = (middle, long) if is_short(middle) else (short, middle)
        return 2**short
