"""The odd orders against Irksome's L-stable schemes: python -m benchmarks.stiff [tune] [CASE]."""

import math
import sys
from functools import partial
from typing import Any

import numpy as np
from firedrake import *

# isort: split
import irksome

from benchmarks import kinds
from benchmarks.cases import Case, on_a_disc
from benchmarks.compare import HEADER, row
from benchmarks.contenders import Run, ours
from benchmarks.irksome_options import CHOICES
from benchmarks.kinds import Equation, WeakForm
from benchmarks.measure import Entry, Yardstick, race
from benchmarks.report import publish, table
from firedrake_pavf import AVF, HamiltonianSystem


def hot_spot(mesh: Any) -> Equation:
    """A hot disc cools."""
    V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    u = Function(V).interpolate(conditional((x - 1) ** 2 + y**2 < 4, 1, 0))
    mu, v, wall = TrialFunction(V), TestFunction(V), DirichletBC(V, 0, "on_boundary")

    def system(u: Function) -> HamiltonianSystem:
        diffusion = inner(grad(mu), grad(v)) * dx
        return HamiltonianSystem(u**2 / 2 * dx, u, dissipation=diffusion, bcs=wall)

    def first_order(u: Function) -> WeakForm:
        return WeakForm((irksome.Dt(u) * v + inner(grad(u), grad(v))) * dx, (u,), bcs=[wall])

    return Equation(u, system, first_order)


def quench(mesh: Any) -> Equation:
    """Cahn-Hilliard, from noise at the nodes."""
    equation = kinds.unsmoothed_cahn_hilliard(mesh)
    nodes = equation.u.dat.data
    nodes[:] = np.random.default_rng(0).uniform(-0.1, 0.1, len(nodes))
    return equation


def _case(title: str, build: Any, end: float, error: float, finest: int, **steps: int) -> Case:
    guesses = {int(name[-1]): count for name, count in steps.items()}
    builds = on_a_disc(build, 0.133), on_a_disc(build, 2)
    return Case(title, *builds, end, (error,), finest, (guesses,), reference_order=7)


CASES = {
    "M": _case("heat from rough data", hot_spot, 1, 1e-7, 40, order5=9, order7=5),
    "N": _case("Cahn-Hilliard from random data", quench, 3, 1e-3, 40, order3=18, order5=6),
}
TABLEAUX = {
    **{f"Radau IIA({s})": irksome.RadauIIA(s) for s in (2, 3, 4)},
    "Alexander": irksome.Alexander(),
    **{f"WSODIRK{x}": irksome.WSODIRK(*x) for x in ((4, 3, 2), (6, 4, 3), (12, 5, 4))},
}
# The options need not conserve here, so Newton's method stops well before round-off.
LOOSE = {"snes_stol": 1e-6}
# From the argument `tune`: those that come near the best, with their options and steps.
TUNED = {
    "M": {
        "Radau IIA(3)": ("kept LU", 9),
        "Radau IIA(4)": ("kept LU", 5),
        "Alexander": ("kept LU", 75),
    },
    "N": {"Alexander": ("LU every 100", 22), "Radau IIA(2)": ("Newton-Krylov, kept LU", 17)},
}


def in_irksome(equation: Equation, dt: float, scheme: str, choice: str) -> Run:
    tableau, weak = TABLEAUX[scheme], equation.first_order(equation.u)
    parameters = {"mat_type": "aij", **CHOICES[choice], **LOOSE}
    # The stages of a DIRK share one matrix only if its diagonal is constant.
    has_one_matrix = not (tableau.is_diagonally_implicit and np.ptp(np.diag(tableau.A)))
    if weak.degree == 2 and has_one_matrix and "Rana" not in choice:
        parameters["snes_type"] = "ksponly"
    count = len(weak.unknowns[0].function_space())
    for stage in range(tableau.num_stages if "Rana" in choice else 0):
        fields = range(count * stage, count * (stage + 1))
        parameters[f"aux_pc_fieldsplit_{stage}_fields"] = ",".join(map(str, fields))
    options = {"solver_parameters": parameters, "bcs": list(weak.bcs)}
    options["stage_type"] = "dirk" if tableau.is_diagonally_implicit else "value"
    stepper = irksome.TimeStepper(
        weak.F, tableau, Constant(0), Constant(dt), *weak.unknowns, **options
    )

    def solution() -> Function:
        weak.copy_back()
        return equation.u

    return Run(stepper, solution, lambda: math.nan)


def compare(name: str) -> list[str]:
    case = CASES[name]
    problem, entries = case.build(), []
    yardstick, (error,) = Yardstick(case, problem), case.errors
    for order, guess in case.steps[0].items():
        steps = yardstick.steps_for(order, error, guess)
        for mode in ("exact", "inexact"):
            start = partial(ours, scheme=AVF(order=order), restore_invariant=mode == "inexact")
            entries.append(Entry(f"AVF({order}), {mode}", start, steps, order))
    for scheme, (choice, steps) in TUNED[name].items():
        start = partial(in_irksome, scheme=scheme, choice=choice)
        entries.append(Entry(f"Irksome, {scheme}", start, steps))
    race(case, problem, entries, yardstick)
    size = f"{problem.u.function_space().dim()} unknowns, to t = {case.end:g}."
    text = f"## {name}: {case.title}\n\n{size}\n\n{table(HEADER, map(row, entries))}"
    publish(f"benchmark_{name}.md", text)
    theirs, exact, inexact = (
        min(entry.seconds for entry in entries if word in entry.name)
        for word in ("Irksome", ", exact", ", inexact")
    )
    ratios = [f"{theirs / seconds:.1f}" for seconds in (exact, inexact)]
    return [f"{name}: {case.title}", f"{error:.0e}", *ratios]


def tune(name: str) -> None:
    """Print the time of each scheme and choice, scaled by its order to the error of the case."""
    case = CASES[name]
    problem = case.build()
    yardstick, (error,) = Yardstick(case, problem), case.errors
    for scheme, tableau in TABLEAUX.items():
        steps = case.steps[0].get(tableau.order, 20)
        choices = ["kept LU", "kept MUMPS"]
        if "WSO" in scheme:
            choices = ["Newton-Krylov, kept LU"]
        elif name == "N":
            choices = ["LU every 10", "LU every 30", "LU every 100", "Newton-Krylov, kept LU"]
        for choice in choices + ["kept Rana"] * (not tableau.is_diagonally_implicit):
            entries = [Entry(scheme, partial(in_irksome, scheme=scheme, choice=choice), steps)]
            try:
                race(case, problem, entries, yardstick)
            except (ConvergenceError, PETSc.Error):
                print(f"{scheme}, {choice}: failed", flush=True)
                continue
            (entry,) = entries
            factor = (entry.error / error) ** (1 / tableau.order)
            needs = f"{factor * steps:.0f} steps, {factor * entry.seconds:.3g} s"
            print(f"{scheme}, {choice}: {needs}; error {entry.error:.1e} in {steps}", flush=True)


if __name__ == "__main__":
    names = [name for name in CASES if name in sys.argv] or list(CASES)
    if "tune" in sys.argv:
        for chosen in names:
            tune(chosen)
    else:
        header = ["problem", "error", "exact", "inexact"]
        for chosen in names:
            publish(f"summary_{chosen}.md", table(header, [compare(chosen)]))
