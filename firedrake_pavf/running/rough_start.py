"""Damping the first step from rough data, as in Rannacher, Numer. Math. 43 (1984).

Diffusion removes its fastest modes at once, but a scheme that is symmetric in time keeps them, and
they ring. One damped step is of one order less, which leaves the order of the run as it is.
"""

from contextlib import suppress

import numpy as np
from firedrake import ConvergenceError

from .. import roundoff
from ..magnitudes import INEXACT, SMALL, WRONG
from ..schemes.rule import Implicitness
from ..stepping.discretisation import Discretisation
from ..stepping.equation.power import NegativeDissipation
from ..stepping.error.norm import quotient
from ..stepping.integrator import Move
from ..stepping.method import Method
from ..stepping.state.run_state import Onset, RunState


def step_from(discretisation: Discretisation, state: RunState, *lengths: float) -> Move:
    """A step of dt or of these shorter `lengths`, which is damped if it would begin to ring."""
    integrator = discretisation.integrator
    move = integrator.step(state, *lengths)
    if not (state.onset.is_pending and state.dt > 0 and _can_ring(integrator.active(state))):
        return move
    pace = discretisation.system.norms(move.step.after - move.step.before)
    onset = Onset(bool(lengths), pace)  # A longer step may find rough what this one has not.
    # Data that are assigned before every step make each a start, which is as smooth as the last.
    is_rough = False
    if (pace > 2 * state.onset.pace).any():
        with suppress(ConvergenceError, NegativeDissipation):
            is_rough = _is_rough(discretisation, move)
    if is_rough:
        move = integrator.step(state, *lengths, is_damped=True)
        onset = Onset(onset.is_pending)
    return move._replace(after=move.after._replace(onset=onset))


def _can_ring(method: Method) -> bool:
    rule = method.rule
    is_implicit = rule.implicitness is not Implicitness.EXPLICIT and not rule.composition
    is_symmetric = is_implicit and rule.conservative and not rule.tableau.damping
    return is_symmetric and method.system.exchanges_energy and method.system.forms.damps_fast_modes


def _is_rough(discretisation: Discretisation, move: Move) -> bool:
    """Whether a `move` starts with modes that decay faster than its scheme can follow."""
    _, state, step = move
    system = discretisation.system
    method = discretisation.integrator.active(state)
    estimator = discretisation.estimator(state, keep=False)
    norm = estimator.norm
    change = np.maximum(norm(step.after - step.before), norm(step.increments[-1]))
    variation = norm.variation(step, np.array(np.inf), method.noise_scales)
    harmless = np.minimum(SMALL * np.maximum(variation, change), WRONG * change)
    # The last stage holds every fast mode, but also the forced motion, which needs more work.
    suspect = step.increments[-1] * system.stepped / method.rule.tableau.stiff_response
    noise = roundoff.SOLVE * system.norms(step.after) + roundoff.ARITHMETIC * method.noise_scales
    negligible = harmless * quotient(system.norms(suspect), norm(suspect)) + noise
    allowed = INEXACT * negligible + roundoff.TINY

    def is_visible(x: np.ndarray) -> bool:
        return bool(((norm(x) > harmless) & (system.norms(x) > noise)).any())

    if not is_visible(estimator.fast_part(suspect, step, allowed, negligible)):
        return False
    fast = estimator.fast_part(estimator.unresolved(step, allowed), step, allowed, negligible)
    if not is_visible(fast):
        return False
    return is_visible(estimator.modes(fast, step).faster_than(method.rule.order) * system.stepped)
