"""The term by which a step damps the modes that are too fast for it.

With ū the mean of u over the step and Z the last Legendre coefficient of dt u′, the last equation
for μ gains

    D(w) = γ [dH(ū + aZ; w) − dH(ū − aZ; w)] / 2a  ≈  γ d²H(ū; Z, w).

The step then loses exactly the energy D(Z), which is positive where H is convex. Unlike the
Hessian, the difference is continuous where dH has kinks, and needs no further kernel.
"""

import math

import numpy as np
from ufl import Form
from ufl.classes import Coefficient, Expr

from .collocation import Sampling, Tableau, gauss, integration, moments
from .forms import scaled, substitute, total


def reach(tableau: Tableau) -> float:
    """The a above. With one stage, ū ± aZ are the two ends of the step."""
    return 1 / (2 * math.sqrt(2 * tableau.count - 1))


def damping_form(tableau: Tableau, derivative: Form, u: Coefficient, mean: Expr, Z: Expr) -> Form:
    """D, for the `derivative` of an energy by `u`."""
    ends = reach(tableau), -reach(tableau)
    return total(
        scaled(tableau.damping / (2 * a), substitute(derivative, {u: mean + a * Z})) for a in ends
    )


def damping_sampling(tableau: Tableau, is_timed: bool) -> Sampling:
    """D, as samples of the derivative of an energy.

    If that `is_timed`, its dependence on t is moved from the Gauss points to the tableau's nodes,
    so that stiff modes follow a load in H as they follow a source.
    """
    s = tableau.count
    last = np.eye(s)[-1]
    ends = reach(tableau) * np.array([1, -1])
    shifts = [np.outer(ends, last)]
    times = [np.full(2, 1 / 2)]
    weights = [np.outer(last, tableau.damping / (2 * ends))]
    if is_timed:
        shifts.append(np.zeros((2 * s, s)))
        times += [tableau.quadrature[0], gauss(s)[0]]
        weights += [tableau.moments, -moments(s, s)]
    mixing = (integration(s)[0] + np.vstack(shifts))[:, None]
    switches = np.zeros((len(mixing), 0))
    return Sampling(np.ones(1), mixing, switches, np.hstack(times), np.hstack(weights))
