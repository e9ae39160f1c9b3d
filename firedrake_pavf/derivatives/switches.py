"""Refusing the derivative of a load that jumps at a time which a control sets.

UFL differentiates a conditional branch by branch. That misses the jump times the rate at which the
control moves it, so the result is right only if the load is continuous at the switch.
"""

import numpy as np
from ufl.classes import Expr

from .. import roundoff
from ..backend.vectors import on_any_rank
from ..errors import NotDifferentiable
from ..stepping.equation.signals import FINITE, HALVINGS, SAMPLES, Signals, timed_expressions
from ..stepping.state.horizon import time_roundoff
from ..symbolic.forms import depends_on
from ..symbolic.interval_extension import IntervalExtension
from ..symbolic.scalars import entries
from ..symbolic.signals import comparisons, timed_terms
from .linearisation_point import LinearisationPoint


def refuse_moving_jumps(point: LinearisationPoint, time: float, length: float) -> None:
    """Raise if such a jump lies in the step of this length from `time`, or on its ends."""
    system = point.system
    key = "switches", *point.parameters, *system.data
    margin = np.copysign(time_roundoff(time, time + length), length)
    # In each piece, a condition is taken to switch at most once.
    times = np.linspace(time - margin, time + length + margin, SAMPLES + 1)
    for extension in point.kept(key, lambda: _switches(point)):
        if on_any_rank(system.comm, _jumps(Signals(system, extension), times)):
            raise NotDifferentiable(
                f"A load jumps in the step from t = {time:.6g}, at a time that depends on a "
                "control, and that time is not differentiated. Make the switch a smooth or "
                "continuous ramp, for example with tanh."
            )


def _switches(point: LinearisationPoint) -> list[IntervalExtension]:
    """Pairs of a condition in t and a parameter, and a term that contains it."""
    clock = point.system.time.clock

    def moves(condition: Expr) -> bool:
        varies = any(depends_on(condition, parameter) for parameter in point.parameters)
        return varies and depends_on(condition, clock)

    loads = (x for x in timed_expressions(point.system) if any(map(moves, comparisons(x))))
    terms = dict.fromkeys(
        t for x in loads for entry in entries(x) for t in timed_terms(entry, clock)
    )
    return [IntervalExtension([x, term]) for term in terms for x in comparisons(term) if moves(x)]


def _jumps(pair: Signals, times: np.ndarray) -> bool:
    """Whether a term jumps where its condition switches, between any two of these times."""
    early = times[:-1]
    late = times[1:]
    first = pair.values(early)[0]
    switches = first != pair.values(late)[0]
    if not switches.any():
        return False
    for _ in range(HALVINGS):
        middle = (early + late) / 2
        has_switched = pair.values(middle)[0] != first
        early = np.where(has_switched, early, middle)
        late = np.where(has_switched, middle, late)
    jumps = abs(pair.values(late)[1] - pair.values(early)[1])
    # A step may end on the switch, so the size of the load is taken over its neighbours too.
    length = times[-1] - times[0]
    around = abs(pair.values(np.concatenate([times - length, times, times + length]))[1])
    sizes = around.max(axis=-1, keepdims=True, where=around < FINITE, initial=0)
    # A root or a steep ramp leaves more than round-off across the switch.
    return bool((switches & (jumps > roundoff.SINGLE * sizes)).any())
