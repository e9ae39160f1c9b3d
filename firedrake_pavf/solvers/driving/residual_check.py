"""Believing the residual rather than the solver."""

import math
from collections.abc import Callable
from itertools import compress

import numpy as np
from firedrake import ConvergenceError

from ... import roundoff
from ...limits import MOST_ITERATIONS
from ...magnitudes import WRONG
from ..newton import LOOSEST
from ..plain import PlainDriver
from ..problems.equilibration import Equilibration
from .driver import Driver
from .sizes import Sizes

# Residuals, relative to the terms of their equation. The default's own tolerance leaves `SOLVED`.
SOLVED = roundoff.ASSEMBLY
_STATE_SHARE = 0.02  # u is not solved for, so its terms allow only their own round-off
SLACK = 100  # between a tolerance on the norm of all equations, and what the worst may keep
_NOISE_MARGIN = 4  # over one sample of round-off, which is random


class ResidualCheck:
    """Holds the residual of each equation against the size of its terms.

    `tolerances` are the loosest that the user set: relative and absolute.
    """

    def __init__(
        self,
        driver: Driver | PlainDriver,
        scaling: Equilibration,
        sizes: Sizes,
        tolerances: tuple[float, float],
    ) -> None:
        self._driver = driver
        self._scaling = scaling
        self._sizes = sizes
        self._tolerances = tolerances

    def residual(self, solution: np.ndarray) -> np.ndarray:
        """The scaled residual at a solution in the user's units."""
        return self._driver.residual(self._scaling.scaled(solution))

    def verified(
        self,
        solution: np.ndarray,
        scaled_residual: np.ndarray,
        solve_again: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray | None:
        """`solution` if it meets the equations, and otherwise a better one or None."""
        sizes = self._sizes
        aim = roundoff.POLISHED if self._driver.test.stalled else SOLVED
        previous = math.inf
        residual = sizes.of(scaled_residual)
        if not np.isfinite(residual).all():
            raise ConvergenceError("the solution is no longer finite")
        if self._driver.test.has_strayed:  # The Jacobian of another place would excuse anything.
            sizes.measure_blocks(self._driver.action)
        # An equation that reads 0 = 0 has no size to hold the round-off of later pivoting against.
        counts = (residual > 0) | (sizes.terms > 0)
        for _ in range(MOST_ITERATIONS):
            error_ratio = self.error_ratios(residual, aim).max()
            if error_ratio <= 1:
                return solution
            if not error_ratio < roundoff.PROGRESS * previous:
                break
            aim = roundoff.POLISHED
            previous = self.error_ratios(residual, aim).max()
            solution = solve_again(solution)
            residual = counts * sizes.of(self.residual(solution))
        sizes.measure_blocks(self._driver.action)
        if self.error_ratios(residual, roundoff.STALLED).max() > 1:
            sizes.noise = self._measure_noise(solution)
        if (cleared := self._with_zero_blocks(solution, residual)) is not None:
            return cleared
        sizes.noise = np.maximum(sizes.noise, sizes.passed_on)
        return solution if self.error_ratios(residual, roundoff.STALLED).max() <= 1 else None

    def error_ratios(self, scaled_residual: np.ndarray, aim: float) -> np.ndarray:
        """The size of each equation's residual, as a multiple of what it is allowed."""
        sizes = self._sizes
        relative, absolute = self._tolerances
        relative = max(relative, self._driver.test.allowed_share)
        terms = sizes.terms
        rows = self._scaling.rows
        state = np.maximum(sizes.state, roundoff.TINY)  # Subnormal numbers have too few digits.
        asked = np.maximum(
            min(SLACK * relative, max(relative, WRONG)) * terms,
            np.minimum(absolute / sizes.roots / rows, LOOSEST * terms),
        )
        allowed = asked + aim * (terms + _STATE_SHARE * (sizes.blocks @ state))
        allowed += _NOISE_MARGIN * sizes.noise
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where(scaled_residual == 0, 0, scaled_residual / rows / allowed)

    def _with_zero_blocks(self, solution: np.ndarray, residual: np.ndarray) -> np.ndarray | None:
        """`solution` with zero for the unknowns of any unmet equations, if that solves them all.

        An equation that reads 0 = 0 has only round-off as its terms, which no solve can reduce
        beside themselves.
        """
        sizes = self._sizes
        solution = solution.copy()
        cleared = np.zeros(len(sizes.parts), dtype=bool)
        while (unmet := ~(self.error_ratios(residual, roundoff.STALLED) <= 1)).any():
            wanted = cleared | sizes.coupled[unmet].any(axis=0)
            if (wanted == cleared).all():
                return None
            cleared = wanted
            for part in compress(sizes.parts, cleared):
                solution[part] = 0
            residual = sizes.of(self.residual(solution))
        sizes.solution[cleared] = 0
        return solution

    def _measure_noise(self, solution: np.ndarray) -> np.ndarray:
        """Round-off in the residual, from a fourth difference that leaves nothing smooth.

        It can far exceed that of the terms, as when a tiny ∇u is added to the identity.
        """
        nudge = roundoff.EPSILON ** (1 / 4)
        weights = enumerate((1, -4, 6, -4, 1), -2)
        difference = sum(w * self.residual((1 + nudge * j) * solution) for j, w in weights)
        return np.nan_to_num(self._sizes.of(np.asarray(difference)) / self._scaling.rows, posinf=0)
