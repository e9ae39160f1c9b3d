"""Ending a step on curved constraints without losing energy, or any momentum."""

import sys

import numpy as np

from ..manifold.manifold import Manifold
from ..state.trace import ConstraintImpulse, Shifted, Tuned
from ..steps.step import Step
from .invariant import Invariant

_ROUNDS = 8  # of the secant method, on a function that is nearly linear
_EXACT = 2 * sys.float_info.epsilon  # of the terms of H


def symmetric_projection(
    manifold: Manifold,
    energy: Invariant,
    step: Step,
    start: np.ndarray,
    end: np.ndarray,
    time: float,
) -> np.ndarray:
    """The `end` of the step just taken, projected, and with the energy that it had.

    A projection is an impulse of the constraints' forces, and takes the energy of what it stops.
    About half of that impulse, given at the start instead, brings as much as the rest then takes.
    Any other way to put the energy back would change the angular momentum.
    """
    constraints = manifold.constraints
    later = time + manifold.system.time.step_size
    assert constraints

    def projected(level: np.ndarray) -> tuple[np.ndarray, float]:
        new = constraints.projected(level, later)
        return new, energy([new]) - energy([level])

    (closed, error) = projected(end)
    initial = energy([start])
    if not energy.exceeds(error, _EXACT, initial, start):
        return closed
    # A defect keeps its size over a step, and changes its sign with each stage.
    kick = manifold.trace.note(
        constraints.kick(start, time, constraints.impulse), ConstraintImpulse(time), start, closed
    )
    kick = manifold.trace.combined([(-1) ** len(step.stages()[0])], kick)
    share = 0.0
    change = 0.5
    for _ in range(_ROUNDS):
        share = share + change
        previous = error
        number = manifold.trace.note(np.array([share]), Tuned())
        kicked = manifold.solved(
            manifold.trace.note(start + share * kick, Shifted(), start, number, kick), time
        )
        closed, error = projected(end := step.unprojected([kicked], time, step.stages()))
        error += energy([kicked]) - initial
        if not (abs(error) < abs(previous) and energy.exceeds(error, _EXACT, initial, start)):
            break
        change *= error / (previous - error)
    if manifold.trace:
        energies = (energy.noted([level]) for level in (closed, end, kicked, start))
        manifold.trace.tune(number, manifold.trace.combined([1, -1, 1, -1], *energies))
    return closed
