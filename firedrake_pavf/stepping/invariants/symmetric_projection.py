"""Ending a step on curved constraints without losing energy, or any momentum."""

import numpy as np

from ..manifold.manifold import Manifold
from ..state.trace import Shifted, Tuned
from ..steps.step import Step
from .invariant import Invariant
from .secant import Root, secant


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
    trace = manifold.trace
    later = time + manifold.system.time.step_size
    assert constraints
    closed = constraints.projected(end, later)
    # A defect keeps its size over a step, and changes its sign with each stage.
    impulse = trace.combined([(-1) ** len(step.stages()[0])], constraints.impulse)
    kick = constraints.kick(start, time, impulse)

    def gain(share: float) -> float:
        nonlocal closed
        number = trace.note(np.array([share]), Tuned())
        kicked = trace.note(start + share * kick, Shifted(), start, number, kick)
        kicked = manifold.solved(kicked, time)
        end = step.unprojected([kicked], time, step.stages())
        closed = constraints.projected(end, later)
        energies = (energy.noted([level]) for level in (closed, end, kicked, start))
        error = trace.combined([1, -1, 1, -1], *energies)
        trace.tune(number, error)
        return error.item()

    # The last try counts, since the step remembers that one.
    secant(
        gain,
        Root(0, energy([closed]) - energy([end]), 0),
        1 / 2,
        np.inf,
        energy.magnitude(start) / 2,
    )
    return closed
