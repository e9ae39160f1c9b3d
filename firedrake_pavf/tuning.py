"""Trying several sets of PETSc options on the user's own problem."""

import math
import statistics
import time
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from firedrake import Constant, ConvergenceError, Function
from firedrake.petsc import PETSc
from mpi4py import MPI

from .backend.vectors import read, write
from .errors import PAVFWarning
from .limits import checked_count
from .running import reports
from .schemes import Scheme
from .solvers.plan import Decision, account
from .stepper import TimeStepper
from .system import HamiltonianSystem


class _Figures(NamedTuple):
    name: str
    seconds_per_step: float = math.nan
    linear_iterations_per_step: float = math.nan
    drift: float = math.nan
    failure: str | None = None


class Trial(_Figures):
    """One row of a comparison. If `failure` is set, the figures are NaN."""

    # These are no items of the tuple, so that it unpacks into five.
    solver = explanation = ""


class Comparison(list[Trial]):
    """A list of trials that prints as a table."""

    def __str__(self) -> str:
        width = max(map(len, ["options", *(trial.name for trial in self)]))
        lines = [f"{'options':{width}}  {'ms/step':>9}  {'iterations':>10}  {'drift':>7}  came to"]
        for trial in self:
            name, seconds, iterations, drift, failure = trial
            figures = f"{1e3 * seconds:9.2f}  {iterations:10.1f}  {drift:7.0e}  {trial.solver}"
            lines.append(f"{name:{width}}  {f'failed: {failure}' if failure else figures}")
        return "\n".join(lines)


def compare_solvers(
    system: HamiltonianSystem,
    scheme: Scheme,
    t: Constant | Function,
    dt: Constant | Function | float,
    candidates: Mapping[str, Mapping[str, object]],
    *,
    steps: int = 20,
    **stepper_options: Any,
) -> Comparison:
    """Run a few steps with each set of options, and leave ``u`` and `t` as they were.

    Parameters
    ----------
    system, scheme, t, dt
        As for `TimeStepper`.
    candidates
        A name for each set of ``solver_parameters``.
    steps
        The steps to time, after start-up and the first factorisation.
    stepper_options
        Further arguments for every `TimeStepper`, such as ``restore_invariant=True``.

    Returns
    -------
    list
        One named tuple for each candidate, with the fields ``name``, ``seconds_per_step`` (the
        median), ``linear_iterations_per_step``, ``drift`` (of the invariant, relative) and
        ``failure``. Its attribute ``solver`` names the preconditioner that the options came to, and
        ``explanation`` is the whole of `TimeStepper.explain`. Printing the list gives a table.
    """
    checked_count("steps", steps, 1)
    if not all(isinstance(parameters, Mapping) for parameters in candidates.values()):
        raise TypeError('candidates must give each dictionary a name: {"LU": {"pc_type": "lu"}}.')
    saved = [(system.u, read(system.u))]
    # A mistake that is not in the candidates should be raised, not tabulated.
    TimeStepper(system, scheme, t, dt, **stepper_options)
    saved.append((t, read(t)))
    comparison = Comparison()
    for name, parameters in candidates.items():
        try:
            with warnings.catch_warnings(action="ignore", category=PAVFWarning):
                stepper = TimeStepper(
                    system, scheme, t, dt, solver_parameters=parameters, **stepper_options
                )
                trial = Trial(name, *_measure(stepper, steps, system.u.comm))
                decisions = reports.decisions(stepper._stepping)
                trial.solver = _in_brief(decisions)
                trial.explanation = account(decisions)
                comparison.append(trial)
        except (ConvergenceError, PETSc.Error, ValueError) as error:
            comparison.append(Trial(name, failure=_summary(error)))
        finally:
            for item, values in saved:
                write(item, values)
    return comparison


def _measure(stepper: TimeStepper, steps: int, comm: MPI.Comm) -> tuple[float, float, float]:
    def timed_step() -> float:
        start = time.perf_counter()
        stepper.advance()
        seconds = time.perf_counter() - start
        stepper.t.assign(float(stepper.t) + float(stepper.dt))
        return seconds

    first = stepper.invariant()
    for _ in stepper.levels():
        timed_step()
    before = stepper.solver_stats().linear_iterations
    seconds = comm.allreduce(statistics.median(timed_step() for _ in range(steps)), MPI.MAX)
    iterations = (stepper.solver_stats().linear_iterations - before) / steps
    size = max(abs(first), stepper.dissipated(), abs(stepper.supplied()))
    return seconds, iterations, abs(stepper.invariant() - first) / (size or 1)


def _in_brief(decisions: list[Decision]) -> str:
    choices = {topic: choice for topic, choice, _ in decisions}
    unused = f"; unused: {choices['Unused options']}" if "Unused options" in choices else ""
    rebuilt = f", rebuilt {choices['Rebuilt']}" if "Rebuilt" in choices else ""
    return choices.get("Preconditioner", choices["Driver"]) + rebuilt + unused


def _summary(error: Exception) -> str:
    if isinstance(error, ConvergenceError):
        return str(error.__cause__ or error)
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]
