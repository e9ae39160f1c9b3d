"""Ending a step whose algebraic fields are too stiff to be solved for on their own."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from firedrake import Function, TestFunction, TrialFunction
from firedrake.petsc import PETSc
from ufl.classes import Expr

from ...backend.assembly import MatrixAssembler, VectorAssembler
from ...backend.constants import Constant
from ...backend.vectors import Writer, field_slices, summed
from ...solvers.factors.choices import MUMPS
from ...solvers.factors.factorisation import Factorisation
from ...structure.fields import block
from ...symbolic.entries import flattened, merged, shaped, simplified
from ...symbolic.forms import differentiate, scaled, total
from ..manifold.manifold import Manifold
from .combinations import ROUND_OFF, Combinations, Residuals, spread
from .further import FurtherInvariants
from .invariant import Invariant

_ITERATIONS = 50  # it stops once the updates cease to shrink, as a rule after a few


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

    def __init__(
        self, manifold: Manifold, energy: Invariant, further: FurtherInvariants | None
    ) -> None:
        self._manifold = manifold
        system = manifold.system
        self._system = system
        self._energy = energy
        self._further = further
        space = system.space
        entries = system.algebraic.entries
        state = Function(space)
        test = TestFunction(space)
        trial = TrialFunction(space)
        self._write = Writer(state)
        gradient = differentiate(system.forms.energy_form(state), state, test)
        self._gradient = VectorAssembler(gradient, system.parameters)
        self._sizes = [Constant(0) for _ in space]
        self._theta = Constant(1)
        widths = zip(self._sizes, space, strict=True)
        factors = [size for size, field in widths for _ in range(field.value_size)]

        def stepped(z: Expr) -> Expr:
            sized = [a * b for a, b in zip(factors, flattened(z), strict=True)]
            return merged(entries, None, shaped(sized, z.ufl_shape))

        def algebraic(z: Expr) -> Expr:
            return merged(entries, z, None)

        hessian = differentiate(gradient, state, trial)
        upper, lower, corner = (
            simplified(hessian, {test: rows(test), trial: columns(trial)})
            for rows, columns in ((stepped, algebraic), (algebraic, stepped), (algebraic,) * 2)
        )
        metric = block(system.forms.metric, ~system.algebraic)
        form = total([metric, upper, lower, scaled(self._theta, corner)])
        self._assemble = MatrixAssembler(form, form, "aij", system.parameters)
        self._assemble.matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._x, self._y = self._assemble.matrix.createVecs()

    def is_unresolved(self, level: np.ndarray, other: np.ndarray, change: np.ndarray) -> bool:
        """Whether the spring that gives `level` other algebraic fields is too fast for the step.

        It is if stretching it by the `change` of a step would take more energy than there is.
        """
        system = self._system
        forces = []
        for values in (level, other):
            self._write(values)
            forces.append(self._gradient() * system.stepped)
        work = system.norms(forces[0] - forces[1]) @ system.norms(change)
        stored = abs(self._energy([level]) - self._energy([other]))
        return bool(work**2 > 4 * stored * self._energy.magnitude(other))

    def __call__(
        self, level: np.ndarray, change: np.ndarray, energy: float, further: Sequence[float]
    ) -> np.ndarray | None:
        """`level`, which a step has reached by `change`, moved. None if it is too far to go."""
        system = self._system
        start = level
        solve = self._factorised(level, change)
        restrict = system.properties.linear_invariants.removed_from
        sizes = system.norms(np.where(system.algebraic.dofs, level, change))
        weights = spread(system, sizes**2)
        tolerance = ROUND_OFF * self._energy.magnitude(level)

        def length(move: np.ndarray) -> float:
            """Of its stepped part, as a share of the step."""
            norms = system.norms(move * system.stepped)
            return float((norms / np.where(sizes > 0, sizes, math.inf)).max())

        previous = math.inf
        for _ in range(_ITERATIONS):
            self._write(level)
            moved = level - restrict(solve(self._gradient() * system.algebraic.dofs))
            self._write(moved)
            parts = [[self._gradient() * system.stepped], [self._energy([moved]) - energy]]
            residuals = Residuals(*map(np.array, (*parts, [tolerance])))
            if self._further:
                pairs = zip(residuals, self._further.residuals(moved, further), strict=True)
                residuals = Residuals(*map(np.concatenate, pairs))
            if not np.isfinite(residuals.errors).all():
                return None
            moved += Combinations(
                self._manifold, residuals, moved, solve, weights, favoured=True
            ).shift()
            update = length(moved - level)
            level = moved
            if not 0 < update < previous:
                break
            previous = update
        return level if length(level - start) <= 1 else None

    def _factorised(
        self, level: np.ndarray, change: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """What gives the move for a load on the stepped fields and a defect in the others."""
        system = self._system
        x = self._x
        y = self._y
        is_algebraic = system.algebraic.dofs
        free = system.conditions.unknown
        fields = field_slices(system.space)
        null_space = system.conditions.null_space
        self._write(level)
        # Without its coupling, the matrix measures each field.
        self._set(np.zeros(len(self._sizes)), 1)
        x.array_w[:] = np.where(is_algebraic, level, change)
        self._assemble().mult(x, y)
        squares = summed(system.comm, [x.array_r[f] @ y.array_r[f] for f in fields])
        sizes = np.sqrt(abs(squares))
        theta = -squares[list(system.algebraic.numbers)].sum()
        self._set(sizes, theta)
        matrix = self._assemble()
        rows = np.flatnonzero(~free) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        factors = Factorisation(matrix, [MUMPS])  # The corner is all but zero, so it must pivot.
        factors.set_up()
        units = free * np.repeat(sizes, [field.stop - field.start for field in fields])

        def solve(load: np.ndarray) -> np.ndarray:
            x.array_w[:] = null_space.balanced(load) * np.where(is_algebraic, free, units)
            factors.pc.apply(x, y)
            return np.nan_to_num(y.array_r, posinf=0) * np.where(is_algebraic, theta * free, units)

        return solve

    def _set(self, sizes: np.ndarray, theta: float) -> None:
        for constant, value in zip([*self._sizes, self._theta], [*sizes, theta], strict=True):
            constant.assign(value)
