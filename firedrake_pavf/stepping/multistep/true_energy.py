"""Judging a multistep run by its true energy, which sees the stiff modes that the guard cannot."""

from firedrake import ConvergenceError

from ..integrator import Integrator
from ..state.memory import RollbackPoint
from ..state.run_state import RunState

_WRONG = 0.1  # an error in the energy that no useful dt explains
_FIT_FOR_ROLLBACK = 0.01  # one that is small enough for the fallback to start from
_ROUND_OFF = 1e-8  # of the terms of H multiplied out, which a run at rest may gather
_STEPS_OF_DOUBT = 4  # where all the energy has come in the last step, Hp holds a quarter of it
_LONGEST_RETAKE = 1000  # steps, after which any level that the guard passes is a rollback point


class Unreliable(ConvergenceError):
    """A multistep scheme could go on, but should not."""


def complain(scheme: Integrator, topic: str, cause: str, warning: str) -> None:
    """Give up for this `cause` if the scheme has a fallback, and otherwise warn once."""
    if scheme.rule.falls_back:
        raise Unreliable(cause)
    scheme.warner.once(topic, warning)


def rollback_point(state: RunState) -> RollbackPoint:
    return RollbackPoint(state.values, state.steps, state.budget.total(state.cursor).tolist())


def with_rollback_point(scheme: Integrator, state: RunState) -> RunState:
    """A state that the guard has passed, as the one to fall back to unless its energy is off."""
    assert state.memory.rollback_point
    overdue = state.steps - state.memory.rollback_point.steps > _LONGEST_RETAKE
    if not overdue and _is_off(scheme, state, _FIT_FOR_ROLLBACK):
        return state
    return state.remembering(rollback_point=rollback_point(state))


def with_jump_discounted(scheme: Integrator, fresh: RunState, replaced: RunState) -> RunState:
    """A restarted state of a driven system, whose jump in Hp does not count as work."""
    assert fresh.start
    scheme.system.set_clock(fresh.time)
    old, new = (scheme.invariant(x.levels) + x.budget.net for x in (replaced, fresh))
    return fresh._replace(start=fresh.start._replace(invariant=fresh.start.invariant + new - old))


def _recent_work(scheme: Integrator, state: RunState) -> float:
    """The work of the loads over the levels of a state, which may be off by as much."""
    newest = scheme.k - 1
    work = float(abs(state.budget.total(newest) - state.budget.total(0))[1])
    if scheme.conservative:
        return work
    earlier = scheme.energy(state.values, state.time - state.dt)
    return work + newest * abs(scheme.energy(state.values, state.time) - earlier)


def check_true_energy(scheme: Integrator, state: RunState) -> None:
    assert state.start
    if _is_off(scheme, state, _WRONG):
        energy = scheme.energy(state.values, state.time) + state.budget.net_at(state.cursor)
        change = f"true energy has gone from {state.start.energy:.4g} to {energy:.4g}"
        change += "" if scheme.conservative else ", which the work done does not explain"
        complain(
            scheme,
            "energy",
            f"the {change}",
            f"The {change} by t = {state.time:.6g}, so the solution is wrong whatever the "
            "invariant says. A parasitic mode has grown, or dt is too large. Lower dt, raise "
            "theta, or use Furihata().",
        )


def _is_off(scheme: Integrator, state: RunState, tolerance: float) -> bool:
    assert state.start
    energy = scheme.energy(state.values, state.time)
    error = energy + state.budget.net_at(state.cursor) - state.start.energy
    if not scheme.conservative:
        # The scheme changes its invariant by nothing but the work ∂H/∂t.
        error -= scheme.value(state) - state.start.invariant
    error = max(abs(error) - _STEPS_OF_DOUBT * _recent_work(scheme, state), 0)
    invariant = scheme.invariant
    size = abs(energy) + state.budget.size
    if error <= tolerance * size or error <= tolerance * invariant.size(state.values):
        return False
    if error <= tolerance * state.scale.of_energy(invariant.size):
        return False
    return invariant.is_alarming(error, _ROUND_OFF, size, state.values, state.scale)
