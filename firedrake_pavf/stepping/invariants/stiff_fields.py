"""Ending a step whose algebraic fields are too stiff to be solved for on their own."""

from collections.abc import Sequence

import numpy as np
from firedrake import Function
from ufl.classes import Expr

from ...backend.constants import Constant
from ...backend.vectors import field_slices, summed, write
from ...limits import MOST_ITERATIONS
from ...solvers.mass import PIVOTING, MassSolver
from ...structure.fields import block
from ...symbolic.entries import flattened, shaped, simplified
from ...symbolic.forms import scaled, substitute, total
from ..equation.evaluator import Evaluator
from ..manifold.manifold import Manifold
from .gauss_newton import Condition, GaussNewton, Metric, spread
from .invariant import Invariant


class StiffProjection:
    """Moves all fields at once, until H is stationary in the algebraic ones and has its value.

    With y g(u) − εy²/2 in H, a step meets g = εy only in the mean. To mend that by y alone would
    add the square of the defect, over 2ε, to the energy. So this makes the least move, with each
    stepped field measured against its change in the step, and y against its own size. That is
    Newton's method with the matrix

        [ M     S Gᵀ ]
        [ G S   θ Hᵧᵧ ]

    in which G = Hᵧᵤ, S holds the sizes of the changes, and θ = −yᵀ Hᵧᵧ y.
    """

    def __init__(self, manifold: Manifold, energy: Invariant) -> None:
        self._manifold = manifold
        system = manifold.system
        self._system = system
        self._energy = energy
        forms = system.forms
        space = system.space
        algebraic = system.algebraic
        self._state = Function(space).assign(system.u)
        self._sizes = [Constant(1) for _ in space]
        self._theta = Constant(1)
        widths = zip(self._sizes, space, strict=True)
        factors = [size for size, field in widths for _ in range(field.value_size)]

        def sized(z: Expr) -> Expr:
            return shaped([a * b for a, b in zip(factors, flattened(z), strict=True)], z.ufl_shape)

        hessian = forms.hessian(forms.H)
        test, trial = hessian.arguments()
        metric = block(forms.metric, ~algebraic)
        corner = block(hessian, algebraic, algebraic)
        upper = simplified(block(hessian, ~algebraic, algebraic), {test: sized(test)})
        lower = simplified(block(hessian, algebraic, ~algebraic), {trial: sized(trial)})
        self._uncoupled = Evaluator[np.ndarray](forms, total([metric, corner]))
        form = total([metric, upper, lower, scaled(self._theta, corner)])
        form = substitute(form, {system.u: self._state})
        # The corner is all but zero, so the factors must pivot.
        self._solve = MassSolver(form, system.conditions.unknown, system.parameters, PIVOTING)

    def is_unresolved(self, level: np.ndarray, other: np.ndarray, change: np.ndarray) -> bool:
        """Whether the spring that gives `level` other algebraic fields is too fast for the step.

        It is if stretching it by the `change` of a step would take more energy than there is.
        """
        system = self._system
        first, second = (self._energy.gradient(x) * system.stepped for x in (level, other))
        work = system.norms(first - second) @ system.norms(change)
        stored = abs(self._energy([level]) - self._energy([other]))
        return bool(work**2 > 4 * stored * self._energy.magnitude(other))

    def __call__(
        self, level: np.ndarray, change: np.ndarray, conditions: Sequence[Condition]
    ) -> np.ndarray | None:
        """`level`, which a step has reached by `change`, moved. None if it is too far to go."""
        system = self._system
        typical = np.where(system.algebraic.dofs, level, change)
        metric = self._metric(level, typical)
        reach = system.norms(change * system.stepped)

        def length(move: np.ndarray) -> float:
            """The size of the stepped part of a move, as a share of the step."""
            return float((system.norms(move) / np.where(reach > 0, reach, np.inf)).max())

        def stationary(values: np.ndarray) -> np.ndarray:
            previous = np.inf
            for _ in range(MOST_ITERATIONS):
                move = metric(self._energy.gradient(values) * system.algebraic.dofs)
                values = values - system.properties.linear_invariants.removed_from(move)
                if not 0 < (update := length(move)) < previous:
                    break
                previous = update
            return values

        weights = spread(self._manifold, system.norms(typical) ** 2)
        project = GaussNewton(self._manifold, weights, favours_first=True)
        moved = project(level, conditions, iter([metric]), reach, stationary)
        return moved if length(moved - level) <= 1 else None

    def _metric(self, level: np.ndarray, typical: np.ndarray) -> Metric:
        """What gives the move for a load on the stepped fields and a defect in the others."""
        system = self._system
        is_algebraic = system.algebraic.dofs
        fields = field_slices(system.space)
        image = self._uncoupled(level, typical)
        squares = summed(system.comm, [typical[field] @ image[field] for field in fields])
        sizes = np.sqrt(abs(squares))
        theta = -squares[list(system.algebraic.numbers)].sum()
        for constant, value in zip([*self._sizes, self._theta], [*sizes, theta], strict=True):
            constant.assign(value)
        write(self._state, level)
        self._solve.refresh()
        units = np.repeat(sizes, [field.stop - field.start for field in fields])

        def solve(load: np.ndarray) -> np.ndarray:
            load = system.conditions.null_space.balanced(load) * np.where(is_algebraic, 1, units)
            return np.nan_to_num(self._solve(load), posinf=0) * np.where(is_algebraic, theta, units)

        return solve
