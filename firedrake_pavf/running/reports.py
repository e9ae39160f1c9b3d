"""What a run can say about its state, its error and its solvers."""

import math
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError

from ..solvers.plan import Decision
from ..stepping.discretisation import Discretisation
from ..stepping.error.norm import quotient
from ..stepping.initial import shown
from ..stepping.state.run_state import Levels, RunState
from ..stepping.steps.step import TakenStep
from .rough_start import step_from
from .run import Run
from .stepping import Stepping


class Columns(NamedTuple):
    """What the history holds of a state."""

    invariant: float
    energy: float
    dissipated: float
    supplied: float
    numerical_dissipation: float


def columns(discretisation: Discretisation, state: RunState) -> Columns:
    """The columns of the history at a completed state."""
    method = discretisation.integrator.active(state)
    value = method.checked_value(state)
    is_energy = discretisation.method.k == 1 and not state.budget.size
    energy = value if is_energy else method.energy(state)
    dissipated, supplied = state.budget.reported.tolist()
    return Columns(value, energy, dissipated, supplied, state.budget.numerical)


def budget(run: Run) -> list[float]:
    """The energy dissipated and supplied."""
    if not run.discretisation.has_budget:
        return [0.0, 0.0]
    with run.protected():
        return run.completed().budget.reported.tolist()


def levels(run: Run) -> Levels:
    """The k levels, with their multipliers."""
    with run.protected():
        state = run.completed()
        now = len(state.memory.past) if state.memory.fallen_back else state.cursor
        found = enumerate(run.discretisation.integrator.levels(state), -now)
        return [shown(run.discretisation.manifold, x, state.time + j * state.dt) for j, x in found]


def error_estimate(run: Run) -> float:
    """The relative error of the last step, or if the run has started afresh, of the next."""
    discretisation = run.discretisation
    with run.protected(), discretisation.work.uncounted():
        state = run.current()
        try:
            _, state, step = run.move or step_from(discretisation, state)
            estimator = discretisation.estimator(state)
            error = _damped_error(discretisation, step) if step.is_damped else estimator.error(step)
        except ConvergenceError:
            return math.inf
        method = discretisation.integrator.active(state)
        norm = estimator.norm
        sizes = norm.raised(
            np.maximum(norm(step.before), norm(step.after)),
            error,
            step,
            method.noise_scales,
            lambda: method.hamiltonian.magnitude(step.after),
        )
        return float(quotient(norm(error), sizes).max())


def _damped_error(discretisation: Discretisation, step: TakenStep) -> np.ndarray:
    """By step doubling, for the damped steps that have taken the place of one."""
    start = RunState([step.before], step.time, step.length)
    aside = discretisation.aside
    halves = aside.step(start, step.length / 2, step.length / 2, is_damped=True).after
    return (step.after - halves.values) / (1 - 0.5 ** (aside.method.rule.order - 1))


def decisions(stepping: Stepping) -> list[Decision]:
    """How the next step will be solved, and why."""
    run = stepping.run
    unused = stepping.unused_options()
    discretisation = run.discretisation
    rule = discretisation.method.rule
    name = type(discretisation.scheme).__name__
    kind = f"{rule.levels} levels, started and guarded by steps of AVF()"
    kind = "one level" if rule.levels == 1 else kind
    if rule.tableau.damping:
        kind += f", which shrinks the fastest modes by rho_inf = {rule.rho_inf:g}"
    first = Decision("Scheme", f"{name}, of order {rule.order}, with {kind}")
    if run.state and run.state.memory.fallen_back:
        first = Decision("Scheme", "Furihata, of order 2", f"{name} has given up")
    last = [Decision("Unused options", ", ".join(unused))] if unused else []
    with run.protected():
        return [first, *discretisation.integrator.active(run.state).step.decisions(), *last]
