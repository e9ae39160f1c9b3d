"""Judging a multistep run by its true energy, which sees the stiff modes that the guard cannot."""

from typing import TYPE_CHECKING

from ..state import RunState
from .memory import Sound

if TYPE_CHECKING:
    from .propagator import MultistepPropagator

_WRONG = 0.1  # an error in the energy that no useful dt explains
_SOUND = 0.01  # one that is small enough for the fallback to start from
_STEPS_OF_DOUBT = 4  # where all the energy has come in the last step, Hp holds a quarter of it
_LONGEST_RETAKE = 1000  # steps, after which any level that the guard passes counts as sound


def sound(state: RunState) -> Sound:
    return Sound(state.values, state.steps, state.ledger.total(state.cursor).tolist())


def marked_sound(scheme: "MultistepPropagator", state: RunState) -> RunState:
    """A state that the guard has passed, as the one to fall back to unless its energy is off."""
    assert state.memory.sound
    overdue = state.steps - state.memory.sound.steps > _LONGEST_RETAKE
    if scheme.conservative and not overdue and _is_off(scheme, state, _SOUND):
        return state
    return state.remembering(sound=sound(state))


def check_true_energy(scheme: "MultistepPropagator", state: RunState) -> None:
    assert state.start
    if _is_off(scheme, state, _WRONG):
        energy = scheme.energy(state.levels[-1], state.time) + state.ledger.net_at(scheme.k - 1)
        change = f"true energy has gone from {state.start.energy:.4g} to {energy:.4g}"
        scheme.complain(
            "energy",
            f"the {change}",
            f"The {change} by t = {state.time:.6g}, so the solution is wrong whatever the "
            "invariant says. A parasitic mode has grown, or dt is too large. Lower dt, raise "
            "theta, or use Furihata().",
        )


def _is_off(scheme: "MultistepPropagator", state: RunState, tolerance: float) -> bool:
    assert state.start
    energy, newest = scheme.energy(state.levels[-1], state.time), scheme.k - 1
    error = energy + state.ledger.net_at(newest) - state.start.energy
    # The ledger places the work of a source only to within a few steps.
    recent = abs(state.ledger.total(newest) - state.ledger.total(0))[1]
    error = max(abs(error) - _STEPS_OF_DOUBT * recent, 0)
    size = abs(energy) + state.ledger.size
    return scheme.invariant.is_alarming(error, tolerance, size, state.levels[-1], state.scale)
