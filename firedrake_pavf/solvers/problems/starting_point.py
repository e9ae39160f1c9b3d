"""The point from which the stages of a step are sought."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ...backend.products import MatrixProduct, submatrix, without_zeros
from ...backend.vectors import columns, compact, on_any_rank
from .kinematics import Kinematics
from .layout import Layout


class StartingPoint:
    """Stages that are zero but for a lift of the Dirichlet data, or else for a `Kinematics` drift.

    A linear step needs only the residual there, which takes few columns of the `fixed` matrix.
    The matrices and X are those of a `StageProblem`.
    """

    def __init__(
        self,
        layout: Layout,
        X: np.ndarray,
        fixed: PETSc.Mat | None,
        load: MatrixProduct | None,
        is_lifted: bool,
        pairs: np.ndarray | None,
    ) -> None:
        self._layout = layout
        self._X = X
        self._fixed = fixed
        self._load = load
        self.kinematics = None
        if fixed and load and pairs is not None and not is_lifted:
            with np.errstate(all="ignore"):
                self.kinematics = Kinematics(layout, pairs, fixed, load.matrix) or None
        self._is_zero = not (is_lifted or self.kinematics)
        self._drift = np.zeros((len(X), layout.size))

    def drift(self, base: np.ndarray) -> np.ndarray | None:
        """Stages that meet the kinematic equations, if there are any and the boundary is still."""
        if not self.kinematics:
            return None
        self.kinematics.drift(base, self._drift[0])
        moves = self._drift[0, self._layout.constrained].any()
        return None if on_any_rank(self._layout.space.comm, moves) else self._drift

    def residual(self, base: np.ndarray, z: np.ndarray, result: np.ndarray) -> None:
        """Set `result` to the terms of both matrices, where `z` is the lift or the drift."""
        rows, taken, fixed, load = self._parts
        result.fill(0)
        if load and (len(z) == 1 or self._is_zero):
            result[0, rows] = load(base[None])[0]
        elif load:
            # A sum with `base` would round the stages off. Only the first has a drift.
            stages = columns(z[:1] if self.kinematics else z, self._layout.places[0])
            images = load(np.vstack([base, stages]))
            result[:, rows] = np.hstack([np.eye(len(z), 1), self._X[:, : len(stages)]]) @ images
        if fixed:
            result[:, rows] += fixed(columns(z, taken))

    @cached_property
    def _parts(
        self,
    ) -> tuple[slice | np.ndarray, slice | np.ndarray, MatrixProduct | None, MatrixProduct | None]:
        """The rows that do not cancel, the columns in which z is not zero, and their products."""
        rows = np.arange(self._layout.size)
        taken = self._layout.constrained
        if self.kinematics:
            rows = np.flatnonzero(~self.kinematics.rows)
            taken = np.flatnonzero(self.kinematics.rows)
        fixed = None
        load = self._load
        if self._fixed and not self._is_zero:
            fixed = MatrixProduct(without_zeros(submatrix(self._fixed, rows, taken)))
        if load and self.kinematics:
            load = MatrixProduct(submatrix(load.matrix, rows, np.arange(self._layout.size)))
        return compact(rows), compact(taken), fixed, load
