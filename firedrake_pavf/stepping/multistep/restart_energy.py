"""The energy that levels must have after a restart, as a function of levels that a trace knows.

A restart shifts its levels until Hp has that value, so derivatives need it. With dissipation or a
source it depends on the energy budget, which is no such function. But every step changes the
scheme's energy by exactly what it books, so the budget's entries are differences of energies.
"""

import numpy as np

from ..method import Method
from ..state.run_state import Levels, RunState
from .start_up import Aim, StartUp


def restart_energy(method: Method, start_up: StartUp, state: RunState, keeps_u: bool) -> Aim:
    """For a restart from the u of a completed `state`.

    If it `keeps_u`, AVF steps lead from that u to all new levels. Otherwise the first new level
    replaces u, and takes over its place in the budget.
    """
    system = method.system
    trace = method.manifold.trace
    polarised = method.invariant.noted(state.levels)
    if not system.exchanges_energy:
        return lambda levels: polarised
    at_u = trace.combined([1, 1], polarised, _gain_up_to_u(method, start_up, state, polarised))

    def aim(levels: Levels) -> np.ndarray:
        first = _mean_energy(method, [state.values if keeps_u else levels[0]])
        return trace.combined([1, -1, 1], at_u, first, _mean_energy(method, levels))

    return aim


def _gain_up_to_u(
    method: Method, start_up: StartUp, state: RunState, polarised: np.ndarray
) -> np.ndarray:
    """The energy that the budget adds between the mean time of the levels and the time of u."""
    system = method.system
    trace = method.manifold.trace
    if state.memory.past:
        previous = method.invariant.noted([state.memory.past[-1], *state.levels[:-1]])
        steps = (method.k - 1) / 2
        return trace.combined([steps, -steps], polarised, previous)
    if len(state.budget.totals) == 1:  # The user has set the levels.
        return trace.combined([0], polarised)
    # The budget is that of the start-up steps before they were shifted.
    horizon = state.memory.provisional or state.horizon
    oldest = RunState(state.levels[:1], state.oldest_time, state.dt, horizon=horizon)
    with system.work.uncounted():
        levels = start_up.extended(oldest, method.k).levels
    energies = _mean_energy(method, [levels[state.cursor]]), _mean_energy(method, levels)
    return trace.combined([1, -1], *energies)


def _mean_energy(method: Method, levels: Levels) -> np.ndarray:
    energies = [method.hamiltonian.noted([level]) for level in levels]
    return method.manifold.trace.combined([1 / len(levels)] * len(levels), *energies)
