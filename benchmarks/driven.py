"""Driven and non-polynomial problems against Irksome: python -m benchmarks.driven [tune] [CASE]."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from types import SimpleNamespace
from typing import Any

from firedrake import *

# isort: split
from irksome import Dt

from benchmarks.cases import Case, on_a_disc
from benchmarks.compare import HEADER, SUMMARY, row, summary
from benchmarks.contenders import Run, irksome_stepper
from benchmarks.kinds import WeakForm
from benchmarks.measure import Entry, Yardstick, race
from benchmarks.report import publish, table
from firedrake_pavf import AVF, HamiltonianSystem, TimeStepper


@dataclass(frozen=True)
class Driven:
    """Each builder takes u, t and a load. If that `is_assigned`, it is so before each step."""

    u: Function
    system_of: Callable[..., HamiltonianSystem]
    first_order: Callable[..., WeakForm]
    second_order: Callable[..., WeakForm] | None = None
    is_assigned: bool = field(default=False, kw_only=True)


def _spot(mesh: Any) -> Any:
    x, y = SpatialCoordinate(mesh)
    return exp(-((x - 1) ** 2 + y**2) / 2)


def _wave(mesh: Any, potential: Any, force: Any, is_open: bool, is_assigned: bool) -> Driven:
    V = FunctionSpace(mesh, "CG", 2)
    z = Function(V * V)

    def source(t: Any, load: Any) -> Any:
        return (load if is_assigned else sin(t) ** 5) * _spot(mesh)

    def forces(q: Any, rate: Any, v: Any, t: Any, load: Any) -> Any:
        inner_ones = (inner(grad(q), grad(v)) + force(q) * v) * dx(degree=4)
        return (
            inner_ones + rate * v * ds - source(t, load) * v * dx(degree=4)
            if is_open
            else inner_ones
        )

    def system(z: Function, t: Any, load: Any) -> HamiltonianSystem:
        (q, p), mu, v = split(z), TrialFunction(V * V), TestFunction(V * V)
        H = ((p**2 + inner(grad(q), grad(q))) / 2 + potential(q)) * dx(degree=4)
        more = {"dissipation": mu[1] * v[1] * ds, "source": source(t, load) * v[1] * dx(degree=4)}
        return HamiltonianSystem(
            H, z, (mu[1] * v[0] - mu[0] * v[1]) * dx, **more if is_open else {}
        )

    def first_order(z: Function, t: Any, load: Any) -> WeakForm:
        (q, p), (v, w) = split(z), TestFunctions(V * V)
        F = ((Dt(q) - p) * v + Dt(p) * w) * dx + forces(q, p, w, t, load)
        return WeakForm(F, (z,), degree=2 if is_open else 6)

    def second_order(z: Function, t: Any, load: Any) -> WeakForm:
        (q, p), v = (Function(V).assign(x) for x in z.subfunctions), TestFunction(V)
        F = Dt(q, 2) * v * dx + forces(q, Dt(q), v, t, load)
        return WeakForm(F, (q, p), lambda: (z.sub(0).assign(q), z.sub(1).assign(p)))

    return Driven(z, system, first_order, second_order, is_assigned=is_assigned)


def open_wave(mesh: Any, is_assigned: bool = False) -> Driven:
    """A source radiates through an absorbing boundary."""
    return _wave(mesh, lambda q: 0, lambda q: 0, True, is_assigned)


def sine_gordon(mesh: Any) -> Driven:
    wave = _wave(mesh, lambda q: 1 - cos(q), sin, False, False)
    wave.u.sub(0).interpolate(4 * _spot(mesh) ** 2)
    return wave


def heat(mesh: Any) -> Driven:
    """A temperature wave runs along the boundary, and a wind in the source carries it in."""
    V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    mu, v = TrialFunction(V), TestFunction(V)

    def wall(t: Any) -> DirichletBC:
        return DirichletBC(V, sin(t) ** 4 * cos(x / 3 + y / 2 - t), "on_boundary")

    def system(u: Function, t: Any, load: Any) -> HamiltonianSystem:
        more = {"dissipation": inner(grad(mu), grad(v)) * dx, "source": -u.dx(0) * v * dx}
        return HamiltonianSystem(u**2 / 2 * dx, u, bcs=wall(t), **more)

    def first_order(u: Function, t: Any, load: Any) -> WeakForm:
        F = ((Dt(u) + u.dx(0)) * v + inner(grad(u), grad(v))) * dx
        return WeakForm(F, (u,), bcs=[wall(t)])

    return Driven(Function(V), system, first_order)


def fisher(mesh: Any) -> Driven:
    """A population grows, and spreads faster where it is dense."""
    V = FunctionSpace(mesh, "CG", 2)
    mu, v = TrialFunction(V), TestFunction(V)

    def system(u: Function, t: Any, load: Any) -> HamiltonianSystem:
        r = (0.1 + u**2) * inner(grad(mu), grad(v)) * dx
        return HamiltonianSystem(u**2 / 2 * dx, u, dissipation=r, source=u * (1 - u) * v * dx)

    def first_order(u: Function, t: Any, load: Any) -> WeakForm:
        F = ((Dt(u) - u * (1 - u)) * v + (0.1 + u**2) * inner(grad(u), grad(v))) * dx
        return WeakForm(F, (u,), degree=3)

    return Driven(Function(V).interpolate(_spot(mesh) ** 2 / 2), system, first_order)


def _moving(stepper: Any, problem: Driven, t: Constant, dt: float, load: Constant) -> Any:
    """The user's loop around a stepper."""

    times = count(0, dt)

    def advance() -> None:
        now = next(times)
        if problem.is_assigned:
            load.assign(math.sin(now + dt / 2) ** 5)
        stepper.advance()
        t.assign(now + dt)

    return SimpleNamespace(advance=advance, solver_stats=stepper.solver_stats, inner=stepper)


def ours(problem: Driven, dt: float, scheme: Any, **options: Any) -> Run:
    t, load = Constant(0), Constant(0)
    stepper = TimeStepper(problem.system_of(problem.u, t, load), scheme, t, dt, **options)
    return Run(_moving(stepper, problem, t, dt, load), lambda: problem.u, lambda: math.nan)


def theirs(problem: Driven, dt: float, degree: int, choice: str) -> Run:
    t, load = Constant(0), Constant(0)
    weak = (problem.second_order if "Nyström" in choice else problem.first_order)(
        problem.u, t, load
    )
    stepper = irksome_stepper(weak, t, dt, degree, choice)

    def solution() -> Function:
        weak.copy_back()
        return problem.u

    return Run(_moving(stepper, problem, t, dt, load), solution, lambda: math.nan)


def _case(title: str, build: Any, spacing: float, end: float, *steps: int) -> Case:
    guesses = {2 * (i + 1): count for i, count in enumerate(steps)}
    builds = on_a_disc(build, spacing), on_a_disc(build, 2)
    return Case(title, *builds, end, (1e-3,), 200, (guesses,), reference_order=4)


CASES = {
    "O": _case("wave with a source and an absorbing boundary", open_wave, 0.188, 8, 200, 24, 12),
    "P": _case("heat with moving data and a linear source", heat, 0.133, 5, 60, 16, 8),
    "Q": _case(
        "O, with a load assigned before each step",
        partial(open_wave, is_assigned=True),
        0.188,
        8,
        200,
        100,
    ),
    "R": _case("sine-Gordon", sine_gordon, 0.188, 4, 200),
    "S": _case("Fisher, with nonlinear diffusion", fisher, 0.133, 3, 30),
}
LINEAR = [f"{x}: kept LU" for x in ("Gauss", "Gauss with the data's rates", "Nyström")]
NONLINEAR = ["LU every 10", "LU every 30", "Newton-Krylov, kept LU", "kept LU", "kept ILU(1)"]
# From the argument `tune`. On S, factors that are kept for good do not converge.
TUNED = {
    "O": LINEAR[::2],
    "P": LINEAR[:2],
    "Q": LINEAR[::2],
    "R": ["kept LU", "kept ILU(1)"],
    "S": ["LU every 30"],
}


def compare(name: str, choices: list[str]) -> list[str]:
    case = CASES[name]
    problem, entries = case.build(), []
    yardstick = Yardstick(case, problem, ours)
    for order, guess in case.steps[0].items():
        # An assigned load makes every scheme one of order 2.
        steps = guess if problem.is_assigned else yardstick.steps_for(order, 1e-3, guess)
        for mode in ("exact", "inexact"):
            start = partial(ours, scheme=AVF(order=order), restore_invariant=mode == "inexact")
            entries.append(Entry(f"AVF({order}), {mode}", start, steps, order))
        for choice in choices:
            start = partial(theirs, degree=order // 2, choice=choice)
            # It treats moving data otherwise than we do, so its error differs.
            own = yardstick.steps_for(order, 1e-3, steps, start) if name == "P" else steps
            entries.append(Entry(f"Irksome, order {order}, {choice}", start, own, order))
    race(case, problem, entries, yardstick)
    size = f"{problem.u.function_space().dim()} unknowns, to t = {case.end:g}."
    text = f"## {name}: {case.title}\n\n{size}\n\n{table(HEADER, map(row, entries))}"
    publish(f"benchmark_{name}.md", text)
    return [f"{name}: {case.title}", "1e-03", *summary(entries)]


if __name__ == "__main__":
    for chosen in [name for name in CASES if name in sys.argv] or CASES:
        tried = {"P": LINEAR[:2], "R": NONLINEAR, "S": NONLINEAR[:3]}.get(chosen, LINEAR[::2])
        found = compare(chosen, tried if "tune" in sys.argv else TUNED[chosen])
        publish(f"summary_{chosen}.md", table(SUMMARY, [found]))
