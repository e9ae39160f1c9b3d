"""Judging a multistep run by its true energy, which sees the stiff modes that the guard cannot."""

from firedrake import ConvergenceError

from ... import roundoff
from ...magnitudes import VISIBLE, WRONG
from ..method import Method
from ..state.run_state import RunState

_STEPS_OF_DOUBT = 4  # where all the energy has come in the last step, Hp holds a quarter of it
_LONGEST_RETAKE = 1000  # steps, after which any level that the guard passes is a rollback point


def complain(method: Method, topic: str, cause: str, warning: str) -> None:
    """Give up for this `cause` if the scheme has a fallback, and otherwise warn once."""
    if method.rule.falls_back:
        raise ConvergenceError(cause)
    method.warner.once(topic, warning)


def is_fit_for_rollback(method: Method, state: RunState) -> bool:
    """Whether the fallback could start from a `state` that the guard has passed."""
    return state.since_rollback_point > _LONGEST_RETAKE or not _is_off(method, state, VISIBLE)


def check_true_energy(method: Method, state: RunState) -> None:
    assert state.start
    if _is_off(method, state, WRONG):
        energy = method.energy(state) + state.budget.net_at(state.cursor)
        change = f"true energy has gone from {state.start.energy:.4g} to {energy:.4g}"
        change += "" if method.conservative else ", which the work done does not explain"
        complain(
            method,
            "energy",
            f"the {change}",
            f"The {change} by t = {state.time:.6g}, so the solution is wrong whatever the "
            "invariant says. A parasitic mode has grown, or dt is too large. Lower dt, raise "
            "theta, or use Furihata().",
        )


def _is_off(method: Method, state: RunState, tolerance: float) -> bool:
    assert state.start
    budget = state.budget
    energy = method.energy(state)
    error = energy + budget.net_at(state.cursor) - state.start.energy
    # The work of the loads over the levels may be off by as much as itself.
    work = abs(budget.total(method.k - 1) - budget.total(0))[1]
    if not method.conservative:
        # The scheme changes its invariant by nothing but the work ∂H/∂t.
        error -= method.value(state) - state.start.invariant
        earlier = method.energy(state._replace(time=state.time - state.dt))
        work += (method.k - 1) * abs(energy - earlier)
    error = max(abs(error) - _STEPS_OF_DOUBT * work, 0)
    invariant = method.invariant
    size = abs(energy) + budget.size
    if error <= tolerance * size or error <= tolerance * invariant.size(state.values):
        return False
    if error <= tolerance * state.scale.of_energy(invariant.size):
        return False
    return invariant.is_alarming(error, roundoff.ACCUMULATED, size, state.values, state.scale)
