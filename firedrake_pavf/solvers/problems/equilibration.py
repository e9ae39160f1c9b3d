"""Scaling a problem so that PETSc sees the same numbers in any units.

A Krylov method sees one norm, in which equations with small units vanish, and a factorisation
takes small pivots for zeros. So component i of the unknown is measured in units of `columns[i]`,
and its equation is multiplied by `rows[i]`. Both are 1 until they are needed.
"""

from dataclasses import replace
from itertools import cycle

import numpy as np
from ufl import Form
from ufl.classes import Expr

from ... import roundoff
from ...backend.constants import Constant
from ...symbolic.entries import flattened, shaped
from ...symbolic.forms import substitute
from .formulation import SplitProblem
from .layout import Layout, StackedLayout

_EXTREME = 1e20  # PETSc has absolute tolerances of 1e-30 and 1e-50
_DRIFT = 1e3  # beyond that, by which sizes may go on before the factors are changed again
# The ratio of the sizes of two equations, and the least size of a diagonal block, to put up with.
_USUAL = 128.0, 1e-8  # a solve then loses two digits, and a Schur complement is still no zero pivot
_RELUCTANT = 1e6, 1e-13  # solving again can still mend this, and PETSc's zero pivot is 2e-14


class Equilibration:
    """The factors, as arrays and as Constants for forms. Being powers of 2, they cost no digits.

    If `reluctant`, they stay 1 for as long as possible: a preconditioner that the user built
    from other forms knows nothing of them.
    """

    def __init__(self, layout: Layout, stages: int, reluctant: bool) -> None:
        self._single = layout
        self.layout = StackedLayout(layout, stages)
        self._imbalance, self._least_diagonal = _RELUCTANT if reluctant else _USUAL
        self.rows, self.columns = np.ones((2, len(layout.components)))
        self._constants = [[Constant(1) for _ in layout.components] for _ in range(2)]
        # `rows` and `columns`, for each degree of freedom of a stage.
        self.weights, self.units = np.ones((2, layout.size))
        self.is_active = False

    def scaled(self, z: np.ndarray) -> np.ndarray:
        """The unknowns of all stages in the solver's units, as one vector."""
        return (z.reshape(self.layout.shape) / self.units if self.is_active else z).ravel()

    def unscaled(self, x: np.ndarray) -> np.ndarray:
        """The solver's vector in the user's units."""
        return (x.reshape(self.layout.shape) * self.units).ravel() if self.is_active else x

    def of_problem(self, problem: SplitProblem) -> SplitProblem:
        """`problem`, in the scaled unknown."""
        scaled = problem.layout.function()
        unknown = {problem.unknown: self._times(self._constants[1], scaled)}
        return replace(
            problem,
            unknown=scaled,
            fixed=self.of_form(problem.fixed),
            load=self.of_form(problem.load, count=1),
            varying=self.of_form(substitute(problem.varying, unknown)),
        )

    def of_form(self, form: Form, count: int = 2) -> Form:
        """`form`, with its first `count` arguments scaled."""
        arguments = () if form.empty() else form.arguments()[:count]
        return substitute(form, {a: self._times(self._constants[a.number()], a) for a in arguments})

    def _times(self, factors: list[Constant], z: Expr) -> Expr:
        if len(factors) == 1:
            return factors[0] * z
        pairs = zip(factors, self.layout.components, strict=True)
        of_a_stage = [factor for factor, component in pairs for _ in component.values]
        flat = [factor * entry for factor, entry in zip(cycle(of_a_stage), flattened(z))]
        return shaped(flat, z.ufl_shape)

    def balance(self, terms: np.ndarray, diagonal: np.ndarray) -> bool:
        """Choose new factors if these do not suit equations of such sizes; say whether it did."""
        active = np.isfinite(terms) & (terms > 0)
        terms = np.maximum(terms, roundoff.TINY)
        if not (diagonal > 0).all() or self._suits(terms, diagonal, active):
            return False
        # rows · columns alone reaches the diagonal blocks and their Schur complements.
        gain = np.ones_like(diagonal)
        if diagonal.min() < self._least_diagonal or diagonal.max() > _EXTREME:
            gain = _power_of_two(1 / diagonal)
        if active.any():
            sizes = (gain * terms)[active]
            typical = np.median(sizes)
            ordinary = 1 / _EXTREME < typical < _EXTREME
            self.columns[active] = _power_of_two(sizes / typical if ordinary else sizes)
        self.rows = gain / self.columns
        for constants, values in zip(self._constants, (self.rows, self.columns), strict=True):
            for constant, value in zip(constants, values, strict=True):
                constant.assign(value)
        for part, row, column in zip(self._single.components, self.rows, self.columns, strict=True):
            self.weights[part.dofs] = row
            self.units[part.dofs] = column
        self.is_active = True
        return True

    def _suits(self, terms: np.ndarray, diagonal: np.ndarray, active: np.ndarray) -> bool:
        pivots = self.rows * self.columns * diagonal
        sizes = (self.rows * terms)[active]
        if pivots.min() < self._least_diagonal or pivots.max() > _EXTREME:
            return False
        return not active.any() or (
            sizes.max() <= self._imbalance * sizes.min()
            and 1 / _DRIFT / _EXTREME < sizes.max() < _DRIFT * _EXTREME
        )


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return 2.0 ** np.round(np.log2(values))
