"""Print the tables of firedrake_pavf/solvers/preconditioning/splittings.py.

For each number of stages, find an orthogonal Q and a lower triangular L with constant diagonal such
that QLQᵀ preconditions Gauss's X well for every frequency. Then, with the same Q, find Radau's L.
"""

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

from firedrake_pavf.symbolic.collocation import Tableau

FREQUENCIES = 1j * np.logspace(-1, 3, 60)[:, None, None]
STARTS = 12


def rotation(parameters: np.ndarray, stages: int) -> np.ndarray:
    skew = np.zeros((stages, stages))
    skew[np.tril_indices(stages, -1)] = parameters
    return expm(skew - skew.T)


def triangle(parameters: np.ndarray, stages: int) -> np.ndarray:
    lower = abs(parameters[0]) * np.eye(stages)
    lower[np.tril_indices(stages, -1)] = parameters[1:]
    return lower


def error_matrices(Q: np.ndarray, L: np.ndarray, X: np.ndarray) -> np.ndarray:
    """What one iteration does to the error in a mode uₜ = iωu, for each z = iω dt."""
    z = FREQUENCIES
    near = Q @ L @ Q.T
    return np.linalg.solve(np.eye(len(X)) - z * near, z * (X - near))


def rate(Q: np.ndarray, L: np.ndarray, X: np.ndarray) -> float:
    """A smooth maximum over z of the rate that five iterations achieve."""
    powers = np.linalg.matrix_power(error_matrices(Q, L, X), 5)
    rates = np.linalg.norm(powers, axis=(1, 2)) ** (1 / 5)
    return float(rates.max() * np.linalg.norm(rates / rates.max(), 40))


def print_table(stages: int, generator: np.random.Generator) -> None:
    count = stages * (stages - 1) // 2
    gauss = Tableau(stages).X
    radau = Tableau(stages, 0).X

    def factors(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        in_Q = np.s_[1 : count + 1]
        return rotation(x[in_Q], stages), triangle(np.delete(x, in_Q), stages)

    starts = [
        [0.6 / stages, *generator.normal(0, 1, count), *generator.normal(0, 0.2, count)]
        for _ in range(STARTS)
    ]
    found = (minimize(lambda x: rate(*factors(x), gauss), start) for start in starts)
    Q, L = factors(min(found, key=lambda result: result.fun).x)
    start = [L[0, 0], *L[np.tril_indices(stages, -1)]]
    damped = triangle(minimize(lambda x: rate(Q, triangle(x, stages), radau), start).x, stages)
    pairs = (L, gauss), (damped, radau)
    radii = [abs(np.linalg.eigvals(error_matrices(Q, *pair))).max() for pair in pairs]
    print(f"    # {radii[0]:.2f} and {radii[1]:.2f}")
    print(f"    {stages}: {tuple(matrix.round(6).tolist() for matrix in (Q, L, damped))},")


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    for stages in (2, 3, 4):
        print_table(stages, generator)
