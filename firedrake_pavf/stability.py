"""Linear stability of the two-level PAVF scheme."""

import numpy as np
from numpy.typing import ArrayLike


def stability_roots(tau: ArrayLike, theta: ArrayLike = 0.5) -> np.ndarray:
    """The factors by which two-level PAVF multiplies a mode uₜ = iωu in one step.

    They are the roots ζ of (1 − iθτ)ζ² − 2i(1 − θ)τζ − (1 + iθτ) = 0.

    Parameters
    ----------
    tau
        ω dt: a number or an array.
    theta
        The scheme's θ.

    Returns
    -------
    numpy.ndarray
        The physical root, which tends to 1 with τ, then the parasitic one, along the first axis.
    """
    tau = np.asarray(tau, dtype=float)
    theta = np.asarray(theta, dtype=float)
    root = np.sqrt(1 + (2 * theta - 1) * tau**2 + 0j)
    centre = 1j * (1 - theta) * tau
    return np.array([centre + root, centre - root]) / (1 - 1j * theta * tau)


def least_stable_theta(tau: ArrayLike) -> np.ndarray:
    """The least θ in [0, 1] that keeps both roots on the unit circle: max(0, ½ − 1/(2τ²)).

    Parameters
    ----------
    tau
        ω dt for the fastest mode on the mesh: a number or an array.
    """
    return 0.5 - 0.5 / np.maximum(np.asarray(tau, dtype=float) ** 2, 1)
