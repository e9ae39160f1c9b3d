"""X ≈ QLQᵀ, with Q orthogonal and L lower triangular with one value γ on its diagonal.

The Jacobian of all stages is close to I ⊗ J₀ + X ⊗ J₁. With QLQᵀ for X, it is inverted by one solve
for each stage with J₀ + γJ₁. scripts/stage_splittings.py prints the tables.
"""

import numpy as np

_TABLES = {
    # Worst contraction 0.10.
    2: ([[0.741789, 0.670633], [-0.670633, 0.741789]], [[0.278816, 0.0], [0.546184, 0.278816]]),
    # Worst contraction 0.21.
    3: (
        [
            [-0.614748, 0.562783, -0.552594],
            [0.712382, 0.095481, -0.695267],
            [-0.338523, -0.821071, -0.459613],
        ],
        [[0.202234, 0.0, 0.0], [-0.394399, 0.202234, 0.0], [0.363627, -0.393772, 0.202234]],
    ),
    # Worst contraction 0.21.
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
    ),
}


def splitting(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """Q and L."""
    Q, L = _TABLES[stages]
    return np.array(Q), np.array(L)
