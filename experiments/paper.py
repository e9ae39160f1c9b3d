"""The paper's experiments, on lumped P1 elements, which are its centred differences."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake import *
from scipy.optimize import minimize_scalar

from firedrake_pavf import *

LUMPED = dx(scheme="KMV", degree=1)
SPACING = 10 / 32
SCHEMES = {
    "FI cons": AVF(),
    "LI cons": PAVF(theta=1, restart=False),
    "FI": Midpoint(),
    "LI": Kahan(),
    "default PAVF": PAVF(),
}


class Grid:
    """uₜ = ∂ₓ δH/δu for H = ∫ uₓ²/2 − cubic·u³/3, on a periodic grid centred at 0."""

    def __init__(self, length: float, cells: int, cubic: float = 1) -> None:
        mesh = PeriodicIntervalMesh(cells, length)
        V = FunctionSpace(mesh, "CG", 1)
        self.length, self.u = length, Function(V)
        self.x = Function(V).interpolate(SpatialCoordinate(mesh)[0]).dat.data_ro - length / 2
        mu, v = TrialFunction(V), TestFunction(V)
        H = (self.u.dx(0) ** 2 / 2 - cubic * self.u**3 / 3) * LUMPED
        self._system = HamiltonianSystem(H, self.u, mu.dx(0) * v * dx, mass=mu * v * LUMPED)

    @property
    def values(self) -> np.ndarray:
        return self.u.dat.data_ro.copy()

    def soliton(self, position: float = 0) -> np.ndarray:
        distance = (self.x - position + self.length / 2) % self.length - self.length / 2
        return 1.5 / np.cosh(distance / 2) ** 2

    def start(self, values: np.ndarray, scheme: Any, dt: float, **options: Any) -> TimeStepper:
        self.u.dat.data[:] = values
        return TimeStepper(self._system, scheme, Constant(0), dt, **options)


def papers_grid() -> Grid:
    return Grid(10, 32)


def global_errors(counts: Sequence[int], end: float = 8) -> dict[str, np.ndarray]:
    """For each scheme, rows of dt, the error of the time stepping, and the linear solves.

    The paper's grid cuts the soliton's tails and barely resolves it. The fast waves that this
    sheds hide the order, so this grid is four times as wide and four times as fine.
    """
    grid = Grid(40, 512)
    fine = []
    for steps in (2 * counts[-1], 4 * counts[-1]):
        grid.start(grid.soliton(), AVF(), end / steps).run(end, record_every=steps)
        fine.append(grid.values)
    reference = (4 * fine[1] - fine[0]) / 3
    results = {}
    for name, scheme in SCHEMES.items():
        rows = []
        for steps in counts:
            # With a fresh factorisation, a linear iteration is a linear solve.
            options = {"solver_parameters": presets.FRESH_LU}
            stepper = grid.start(grid.soliton(), scheme, end / steps, **options)
            with warnings.catch_warnings(action="ignore", category=PAVFWarning):
                stepper.run(end, record_every=steps)
            error = np.sqrt(grid.length * np.mean((grid.values - reference) ** 2))
            rows.append((end / steps, error, stepper.solver_stats().linear_iterations))
        results[name] = np.array(rows)
    return results


def energy_error(dt: float, end: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Times, H − H(0) at them, and the drift of the invariant, for the paper's linear scheme."""
    grid = papers_grid()
    with warnings.catch_warnings(action="ignore", category=PAVFWarning):
        history = grid.start(grid.soliton(), SCHEMES["LI cons"], dt).run(end)
    return history.time, history.energy - history.energy[0], history.drift().max()


def airy(theta: float, steps: int) -> tuple[np.ndarray, np.ndarray, int]:
    """x and u after `steps` steps from sin x, or once u has doubled; and the steps taken."""
    grid = Grid(2 * pi, 64, cubic=0)
    with warnings.catch_warnings(action="ignore", category=PAVFWarning):
        stepper = grid.start(np.sin(grid.x), PAVF(theta=theta, restart=False), 0.1)
        while stepper.solver_stats().steps < steps and abs(grid.values).max() < 2:
            stepper.advance()
    order = np.argsort(grid.x)
    return grid.x[order], grid.values[order], stepper.solver_stats().steps


def soliton_errors(scheme: Any, end: float) -> np.ndarray:
    """Rows of time, the paper's shape error and its distance error, once per unit of time."""
    grid, rows, position = papers_grid(), [], 0.0

    def misfit(shift: float) -> float:
        return SPACING * np.sum((grid.values - grid.soliton(shift)) ** 2)

    stepper = grid.start(grid.soliton(), scheme, 0.1)
    for time in range(1, round(end) + 1):
        with warnings.catch_warnings(action="ignore", category=PAVFWarning):
            stepper.run(time, record_every=10)
        # Searching near the last position counts the laps of the periodic domain.
        best = minimize_scalar(misfit, bounds=(position - 1, position + 3), options={"xatol": 1e-8})
        position = best.x
        rows.append((time, best.fun, abs(position - time)))
    return np.array(rows)
