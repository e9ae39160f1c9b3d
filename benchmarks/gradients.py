"""What a value and its gradient cost on A and D, beside a plain run and beside Irksome's tape.

The controls are the initial data and a field in H. With "tune", it searches Irksome's options.
"""

import dataclasses
import sys
import time
from typing import Any, NamedTuple

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from pyadjoint import set_working_tape

# isort: split
import irksome

from benchmarks.cases import CASES
from benchmarks.contenders import ours, variation
from benchmarks.irksome_options import FOR_GRADIENTS, TUNED_GRADIENTS
from benchmarks.measure import fresh, scheme_of
from benchmarks.problems import Problem

# The terms that a field m adds to H: a change of the trap, and one of the wave speed.
TERMS = {
    "A": lambda m, u: m * inner(u, u) / 4 * dx,
    "D": lambda m, u: m * inner(grad(u[0]), grad(u[0])) / 2 * dx,
}
TUNING_STEPS = 3
METHODS = ("", "by values: ")
NUDGES = (1e-9, 2e-9)  # As for an optimiser, each run has a new m, so that no matrix is the same.


class Gradient(NamedTuple):
    """Seconds, and the gradient by the field."""

    first: float  # of recording the run and differentiating it, with all set-up
    value: float
    derivative: float
    found: np.ndarray

    @property
    def seconds(self) -> float:
        return self.value + self.derivative


def controlled(name: str, problem: Problem) -> tuple[Problem, Function]:
    m = Function(FunctionSpace(problem.u.function_space().mesh().unique(), "CG", 1))

    def hamiltonian(u: Any) -> Any:
        return problem.hamiltonian(u) + TERMS[name](m, u)

    return dataclasses.replace(fresh(problem), hamiltonian=hamiltonian), m


def mixed(problem: Problem) -> Problem:
    """Firedrake cannot differentiate Irksome's update of a vector field unless it is mixed."""
    scalar = FunctionSpace(problem.u.function_space().mesh(), "CG", 2)
    u = Function(scalar * scalar)
    for field, values in zip(u.subfunctions, problem.u.dat.data_ro.T, strict=True):
        field.dat.data[:] = values
    return dataclasses.replace(problem, u=u)


def in_irksome(problem: Problem, dt: float, order: int, choice: str) -> Any:
    u, V = problem.u, problem.u.function_space()
    v, (method, _, choice) = TestFunction(V), choice.rpartition(": ")
    F = inner(irksome.Dt(u), v) * dx - variation(problem.hamiltonian, V, u, perp(v))
    options = {"stage_type": "value"} if method else {"splitting": irksome.tools.IA}
    parameters = {"mat_type": "aij", **FOR_GRADIENTS[choice]}
    return irksome.TimeStepper(
        F,
        irksome.GaussLegendre(order // 2),
        Constant(0),
        Constant(dt),
        u,
        bcs=[DirichletBC(V.sub(i), 0, "on_boundary") for i in range(2)]
        if problem.dirichlet
        else [],
        solver_parameters=parameters,
        **options,
    )


def timed(function: Any, *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result


def gradient(name: str, problem: Problem, start: Any, steps: int, rounds: int = 2) -> Gradient:
    """`start` makes a stepper for a problem."""
    initial, (problem, m) = problem.u, controlled(name, problem)

    def recorded() -> ReducedFunctional:
        continue_annotation()
        problem.u.assign(initial)
        stepper, x = start(problem), SpatialCoordinate(m.function_space().mesh())
        for _ in range(steps):
            stepper.advance()
        J = assemble((problem.u[0] - exp(-dot(x, x))) ** 2 * dx(degree=4))
        pause_annotation()
        reduced = ReducedFunctional(J, [Control(initial), Control(m)])
        reduced.derivative()
        return reduced

    with set_working_tape():
        (first, reduced), values, derivatives = timed(recorded), [], []
        for nudge in NUDGES[:rounds]:
            values.append(timed(reduced, [initial, m.copy(deepcopy=True).assign(nudge)])[0])
            seconds, found = timed(reduced.derivative)
            derivatives.append(seconds)
    return Gradient(first, min(values), min(derivatives), found[1].dat.data_ro.copy())


def plain_run(name: str, problem: Problem, start: Any, steps: int) -> tuple[float, float]:
    """Seconds with the set-up, and the least of further runs with the same stepper."""
    initial, (problem, m) = problem.u, controlled(name, problem)

    def run(stepper: Any, nudge: float = 0) -> Any:
        m.assign(nudge)
        problem.u.assign(initial)
        for _ in range(steps):
            stepper.advance()
        return stepper

    first, stepper = timed(lambda: run(start(problem)))
    return first, min(timed(run, stepper, nudge)[0] for nudge in NUDGES)


def own(order: int, dt: float, inexact: bool) -> Any:
    return lambda problem: ours(problem, dt, scheme_of(order), restore_invariant=inexact).stepper


def theirs(order: int, dt: float, choice: str) -> Any:
    return lambda problem: in_irksome(problem, dt, order, choice)


def compare(name: str, orders: list[int], with_irksome: bool) -> None:
    case = CASES[name]
    problem, small = case.build(), case.build_small()
    reference = own(6, case.end / case.reference_steps, True)
    exact = gradient(name, problem, reference, case.reference_steps, 1).found

    def report(method: str, steps: int, found: Gradient, *more: float) -> None:
        error = np.linalg.norm(found.found - exact) / np.linalg.norm(exact)
        cells = " | ".join(f"{x:.3g}" for x in (found.value, found.derivative, *more))
        print(f"| {method} | {steps} | {error:.1e} | {cells} |", flush=True)

    print(f"\n## {name}: {case.title}\n")
    print("| method | steps | error | value s | derivative s | run s | / run | first / first run |")
    print("| --- " * 8 + "|")
    for order in orders or (1, 4, 6):
        steps = case.steps[0][order]
        dt, label = case.end / steps, "PAVF" if order == 1 else f"AVF({order})"
        for mode in ("exact", "inexact"):
            start = own(order, dt, mode == "inexact")
            gradient(name, small, start, 3, 1)
            first, run = plain_run(name, problem, start, steps)
            found = gradient(name, problem, start, steps)
            report(f"{label}, {mode}", steps, found, run, found.seconds / run, found.first / first)
        if choice := with_irksome and TUNED_GRADIENTS[name].get(order):
            found = gradient(name, mixed(problem), theirs(order, dt, choice), steps, 1)
            report(f"Irksome, order {order}", steps, found)


def tune(name: str, orders: list[int]) -> None:
    """On the first steps of each run."""
    case = CASES[name]
    problem, small = case.build(), case.build_small()
    for order in orders or [order for order in case.steps[0] if order > 1]:
        steps, dt = TUNING_STEPS, case.end / case.steps[0][order]
        ours_found = gradient(name, problem, own(order, dt, False), steps, 1).found
        for choice in (f"{method}{x}" for x in FOR_GRADIENTS for method in METHODS):
            try:
                gradient(name, mixed(small), theirs(order, dt, choice), 2, 1)
                found = gradient(name, mixed(problem), theirs(order, dt, choice), steps, 1)
            except Exception as error:
                pause_annotation()
                print(name, order, choice, "fails:", str(error)[:60].strip(), flush=True)
                continue
            misfit = np.linalg.norm(found.found - ours_found) / np.linalg.norm(ours_found)
            print(name, order, choice, f"{found.seconds:.2f} s, off by {misfit:.0e}", flush=True)


if __name__ == "__main__":
    words = sys.argv[1:]
    numbers = [int(word) for word in words if word.isdigit()]
    for letter in [word for word in words if word in TERMS] or TERMS:
        tune(letter, numbers) if "tune" in words else compare(letter, numbers, "alone" not in words)
