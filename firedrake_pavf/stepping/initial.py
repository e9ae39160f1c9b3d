"""Consistent initial values, which meet the Dirichlet data and all equations without uₜ."""

import numpy as np

from .. import roundoff
from ..errors import Warner
from ..magnitudes import SMALL
from .integrator import Integrator
from .manifold.manifold import Manifold
from .state.run_state import Change, Impulse, Onset, RunState
from .state.trace import Combined, Imposed

_OFF_CONSTRAINTS = 5e-2  # of a field: more than interpolation leaves on a coarse mesh
_NEW_DATA = (
    "The Dirichlet data have been changed, so u's boundary values were replaced. Data that are "
    "assigned at every step give only first order. Write them in terms of t, or use "
    "prescribed=."
)
_OFF_THE_DATA = (
    "u does not meet the Dirichlet conditions, so its boundary values were replaced. Apply the "
    "conditions to u first, and write data that move in terms of t."
)
_OFF_THE_CONSTRAINTS = (
    "u is far from meeting the constraints, so it was projected onto them, which changes its "
    "energy. Check the initial data against them and the Dirichlet data."
)


def started(
    integrator: Integrator,
    given: RunState,
    before: RunState | None,
    change: Change,
    warner: Warner | None = None,
) -> RunState:
    """A fresh start from the `given` levels, after the user has made a `change` to `before`.

    New Dirichlet data, or a new source in the constraints, act on u as a jump. Its work is booked,
    and the impulse of the multipliers is kept for the next step to show.
    """
    method = integrator.method
    manifold = method.manifold
    system = method.system
    constraints = manifold.constraints
    time = given.time
    level = given.values

    def differ(new: np.ndarray, old: np.ndarray, share: float, nodes: np.ndarray | bool) -> bool:
        return bool((system.norms(np.where(nodes, new - old, 0)) > share * system.norms(old)).any())

    times = [time + j * given.dt for j in range(len(given.levels))]
    imposed = [_imposed(manifold, *pair) for pair in zip(given.levels, times, strict=True)]
    jumps = change is Change.INPUTS and (
        (constraints and constraints.do_work)
        or system.boundary_mu.binds_u
        or differ(imposed[0], level, roundoff.SOLVE, True)
    )
    if warner and differ(imposed[0], level, SMALL, system.boundary.given & ~system.unstepped.dofs):
        warner.once("boundary", _NEW_DATA if jumps else _OFF_THE_DATA)
    if jumps and system.forms.has_nonlocal_response:
        system.time.set_clock(time)
        imposed = [manifold.riesz_map.after_a_jump(level, imposed[0])]
    settled = [_settled(manifold, *pair) for pair in zip(imposed, times, strict=True)]
    is_checked = constraints and not jumps
    if warner and is_checked and differ(settled[0], imposed[0], _OFF_CONSTRAINTS, system.stepped):
        warner.once("constraints", _OFF_THE_CONSTRAINTS)

    state = integrator.init(settled, time, given.dt, before)._replace(onset=Onset(True))
    if before and change is Change.DT:
        state = state._replace(scale=before.scale, motion=before.motion)
    if before and change is not Change.STATE:
        state = state._replace(impulse=before.pending_impulse, onset=Onset(True, before.onset.pace))
    if jumps:
        work = method.energy(state) - method.energy(given)
        state = state._replace(budget=state.budget.adjusted(np.array([0, work])))
    if jumps and constraints and constraints.are_strict:
        impulse = constraints.impulse
        if state.impulse:
            impulse = manifold.trace.combined([1, 1], impulse, state.impulse.values)
        state = state._replace(impulse=Impulse(impulse))
    return state.scaled(system.norms, system.fields)


def with_unstepped_fields(manifold: Manifold, values: np.ndarray, time: float) -> np.ndarray:
    """`values`, with nothing changed but the fields that are not stepped."""
    system = manifold.system
    found = shown(manifold, _settled(manifold, _imposed(manifold, values, time), time), time)
    unstepped = system.unstepped.dofs
    result = np.where(unstepped, found, values)
    return manifold.trace.note(result, Combined([unstepped, ~unstepped]), found, values)


def shown(
    manifold: Manifold, level: np.ndarray, time: float, impulse: Impulse | None = None
) -> np.ndarray:
    """A level as the user sees it, with its multipliers and the mean force of an `impulse`."""
    if manifold.constraints:
        level = manifold.constraints.with_multipliers(level, time)
    return level + impulse.values / impulse.duration if impulse and impulse.duration else level


def _imposed(manifold: Manifold, values: np.ndarray, time: float) -> np.ndarray:
    imposed = manifold.system.boundary.imposed(values, time)
    return manifold.trace.note(imposed, Imposed(time), values)


def _settled(manifold: Manifold, values: np.ndarray, time: float) -> np.ndarray:
    system = manifold.system
    others = ~system.multipliers.dofs
    values = manifold.trace.note(np.where(others, values, 0), Combined([others]), values)
    values = manifold.solved(values, time)
    system.time.set_clock(time)
    system.properties.check_mass_at(values)
    return manifold.constraints.projected(values, time) if manifold.constraints else values
