"""Print the tables of firedrake_pavf/solvers/stages/splittings.py.

For each number of stages, find an orthogonal Q and a lower triangular L with constant diagonal such
that QLQᵀ preconditions X well for every frequency.
"""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

from firedrake_pavf.symbolic.collocation import integration

FREQUENCIES = 1j * np.logspace(-1, 3, 60)[:, None, None]
STARTS = 12


def factors(parameters: np.ndarray, stages: int) -> tuple[np.ndarray, np.ndarray]:
    below = np.tril_indices(stages, -1)
    skew, lower = np.zeros((stages, stages)), abs(parameters[0]) * np.eye(stages)
    skew[below], lower[below] = parameters[1:].reshape(2, -1)
    return expm(skew - skew.T), lower


def error_matrices(parameters: np.ndarray, stages: int) -> np.ndarray:
    """What one iteration does to the error in a mode uₜ = iωu, for each z = iω dt."""
    Q, L = factors(parameters, stages)
    z, near = FREQUENCIES, Q @ L @ Q.T
    return np.linalg.solve(np.eye(stages) - z * near, z * (integration(stages) - near))


def objective(parameters: np.ndarray, stages: int) -> float:
    """A smooth maximum over z of the rate that five iterations achieve."""
    powers = np.linalg.matrix_power(error_matrices(parameters, stages), 5)
    rates = np.linalg.norm(powers, axis=(1, 2)) ** (1 / 5)
    return float(rates.max() * np.linalg.norm(rates / rates.max(), 40))


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for stages in (2, 3, 4):
        count = stages * (stages - 1) // 2
        starts = [
            [0.6 / stages, *generator.normal(0, 1, count), *generator.normal(0, 0.2, count)]
            for _ in range(STARTS)
        ]
        best = min((minimize(objective, x, (stages,)) for x in starts), key=lambda r: r.fun).x
        radius = abs(np.linalg.eigvals(error_matrices(best, stages))).max()
        Q, L = (matrix.round(6).tolist() for matrix in factors(best, stages))
        print(f"    # Worst contraction {radius:.2f}.\n    {stages}: ({Q}, {L}),")
