"""X ≈ QLQᵀ, with Q orthogonal and L lower triangular with one value γ on its diagonal.

The Jacobian of all stages is close to I ⊗ J₀ + X ⊗ J₁. With QLQᵀ for X, it is inverted by one solve
for each stage with J₀ + γJ₁. scripts/stage_splittings.py prints the tables.
"""

import numpy as np

from ...symbolic.collocation import Tableau

# Q, then L for Gauss's X, and then L for Radau's. The comments give the worst contraction for each.
_TABLES = {
    # 0.10 and 0.15
    2: (
        [[0.741789, 0.670633], [-0.670633, 0.741789]],
        [[0.278816, 0.0], [0.546184, 0.278816]],
        [[0.390613, 0.0], [0.48392, 0.390613]],
    ),
    # 0.21 and 0.27
    3: (
        [
            [-0.614748, 0.562783, -0.552594],
            [0.712382, 0.095481, -0.695267],
            [-0.338523, -0.821071, -0.459613],
        ],
        [[0.202234, 0.0, 0.0], [-0.394399, 0.202234, 0.0], [0.363627, -0.393772, 0.202234]],
        [[0.259769, 0.0, 0.0], [-0.381313, 0.259769, 0.0], [0.415951, -0.360271, 0.259769]],
    ),
    # 0.21 and 0.32
    4: (
        [
            [-0.545038, -0.429576, 0.542075, 0.47387],
            [0.70356, 0.065358, 0.15579, 0.690261],
            [-0.451264, 0.513231, -0.50656, 0.525692],
            [0.065552, -0.740126, -0.652135, 0.15045],
        ],
        [
            [0.147564, 0.0, 0.0, 0.0],
            [0.266298, 0.147564, 0.0, 0.0],
            [-0.278757, -0.32346, 0.147564, 0.0],
            [-0.25311, -0.296544, 0.301986, 0.147564],
        ],
        [
            [0.185809, 0.0, 0.0, 0.0],
            [0.292103, 0.185809, 0.0, 0.0],
            [-0.357671, -0.269927, 0.185809, 0.0],
            [-0.324364, -0.308016, 0.310361, 0.185809],
        ],
    ),
}


def splitting(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and L. As X moves from Gauss's to Radau's, L moves in proportion.

    In between, the contraction can be a little worse than at either end: 0.335 with four stages.
    """
    Q, gauss, radau = map(np.array, _TABLES[len(X)])
    share = X[-1, -1] / Tableau(len(X), 0.0).damping
    return Q, gauss + share * (radau - gauss)
