"""Refusing the derivative of a load that jumps at a time which a control sets.

UFL differentiates a conditional branch by branch. That misses the jump times the rate at which the
control moves it, so the result is right only if the load is continuous at the switch.
"""

import numpy as np
from ufl.classes import Expr

from ..backend.vectors import on_any_rank
from ..errors import NotDifferentiable
from ..stepping.equation.forcing import timed_expressions
from ..stepping.equation.places import leaf_values
from ..stepping.state.horizon import time_roundoff
from ..symbolic.forms import depends_on
from ..symbolic.interval_extension import IntervalExtension
from ..symbolic.scalars import entries
from ..symbolic.signals import comparisons, timed_terms
from .linearisation_point import LinearisationPoint

_PIECES = 16  # of a step, in each of which a condition is taken to switch at most once
_HALVINGS = 53  # exhaust the digits of a time
_CONTINUOUS = 1e-6  # of a load's size: what a root or a steep ramp leaves across the switch


def refuse_moving_jumps(linearisation: LinearisationPoint, time: float, length: float) -> None:
    """Raise if such a jump lies in the step of this length from `time`, or on its ends."""
    key = "switches", *linearisation.parameters, *linearisation.system.boundary.expressions
    margin = np.copysign(time_roundoff(time, time + length), length)
    times = np.linspace(time - margin, time + length + margin, _PIECES + 1)
    for extension in linearisation.kept(key, lambda: _switches(linearisation)):
        if on_any_rank(linearisation.system.comm, _jumps(linearisation, extension, times)):
            raise NotDifferentiable(
                f"A load jumps in the step from t = {time:.6g}, at a time that depends on a "
                "control, and that time is not differentiated. Make the switch a smooth or "
                "continuous ramp, for example with tanh."
            )


def _switches(linearisation: LinearisationPoint) -> list[IntervalExtension]:
    """Pairs of a condition in t and a parameter, and a term that contains it."""
    clock = linearisation.system.time.clock

    def moves(condition: Expr) -> bool:
        varies = any(depends_on(condition, parameter) for parameter in linearisation.parameters)
        return varies and depends_on(condition, clock)

    loads = (x for x in timed_expressions(linearisation.system) if any(map(moves, comparisons(x))))
    terms = dict.fromkeys(
        t for x in loads for entry in entries(x) for t in timed_terms(entry, clock)
    )
    return [IntervalExtension([x, term]) for term in terms for x in comparisons(term) if moves(x)]


def _jumps(
    linearisation: LinearisationPoint, extension: IntervalExtension, times: np.ndarray
) -> bool:
    leaves = leaf_values(linearisation.system, extension.leaves)

    def evaluated(at: np.ndarray) -> list[np.ndarray]:
        found = extension({**leaves, linearisation.system.time.clock: (at, at)})
        return list(np.broadcast_arrays(*(low for low, _ in found)))

    early = times[:-1]
    late = times[1:]
    first = evaluated(early)[0]
    switches = first != evaluated(late)[0]
    if not switches.any():
        return False
    for _ in range(_HALVINGS):
        middle = (early + late) / 2
        has_switched = evaluated(middle)[0] != first
        early = np.where(has_switched, early, middle)
        late = np.where(has_switched, middle, late)
    jumps = abs(evaluated(late)[1] - evaluated(early)[1])
    # A step may end on the switch, so the size of the load is taken over its neighbours too.
    length = times[-1] - times[0]
    around = np.concatenate([times - length, times, times + length])
    sizes = np.nan_to_num(abs(evaluated(around)[1]), posinf=0).max(axis=-1, keepdims=True)
    return bool((switches & (jumps > _CONTINUOUS * sizes)).any())
