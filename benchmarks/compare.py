"""firedrake_pavf against Irksome: python -m benchmarks.compare [CASE ...]."""

import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

from . import measure
from .contenders import BEST, CONTENDERS, DEMOS, ITERATIVE, LOOSE, OURS
from .measure import Point
from .problems import CASES
from .report import OUTPUT, publish, table

Points = dict[str, list[Point]]


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def add_errors(name: str, points: Points) -> None:
    """The relative L² error of the time stepping alone: the reference is on the same mesh."""
    exact = CASES[name].build().u
    exact.dat.data[:] = in_new_process(measure.reference, name)
    difference = exact.copy(deepcopy=True)
    for series in points.values():
        for point in series:
            if point.solution is not None:
                difference.dat.data[:] = point.solution - exact.dat.data_ro
                point.error = norm(difference) / norm(exact)
    # Where the slow options stopped early, the error is that of the same scheme, tuned.
    errors = {point.steps: point.error for point in points[BEST]}
    for point in points[DEMOS]:
        if point.solution is None:
            point.error = errors.get(point.steps, np.nan)


def steps_for(error: float, series: list[Point]) -> int:
    """The steps that reach `error`, by a power law through the two nearest points."""
    known = [point for point in series if np.isfinite(point.error)]
    a, b = sorted(known, key=lambda point: abs(np.log(point.error / error)))[:2]
    order = np.log(a.error / b.error) / np.log(b.steps / a.steps)
    return max(measure.FIRST_STEPS + 1, round(a.steps * (a.error / error) ** (1 / order)))


def plot(name: str, points: Points) -> None:
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    for (contender, series), marker in zip(points.items(), "osDv^<>px", strict=False):
        x, y = [p.seconds for p in series], [p.error for p in series]
        (line,) = axes.loglog(x, y, marker=marker, markersize=4, label=contender)
        for point in series:
            label = f" {max(point.drift, 1e-16):.0e}"
            axes.annotate(label, (point.seconds, point.error), size=6, color=line.get_color())
    axes.set(xlabel="stepping time (s)", ylabel="relative L² error")
    axes.set_title(f"{name}: {CASES[name].title}. Labels give the drift of the invariant.")
    axes.legend(fontsize=8)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"benchmark_{name}.png")


def compare(name: str) -> str:
    case = CASES[name]
    per_step = len(case.steps) == 1
    points, memory = {}, {}
    for who, contender in CONTENDERS.items():
        if name in contender.cases:
            print(f"{name}: {who}", file=sys.stderr, flush=True)
            counts = [steps // contender.coarser for steps in case.steps]
            points[who], memory[who] = in_new_process(measure.measure, name, who, counts)
    if per_step:
        counts, aim = dict.fromkeys(points, case.steps[0]), "the same dt"
    else:
        add_errors(name, points)
        plot(name, points)
        error = points[OURS][-1].error
        counts = {who: steps_for(error, series) for who, series in points.items()}
        aim = f"a relative error of {error:.1e}"
    seconds = in_new_process(measure.head_to_head, name, counts)

    rows = []
    for who, series in points.items():
        near = min(series, key=lambda point: abs(np.log(point.steps / counts[who])))
        rows.append(
            [
                who,
                counts[who],
                f"{float(f'{1e3 * seconds[who] / counts[who]:.3g}'):g}",
                f"{seconds[who] / seconds[OURS]:.2f}",
                f"{near.iterations:.1f}",
                f"{near.drift:.0e}",
                f"{near.set_up:.1f}",
                f"{memory[who]:.0f}",
            ]
        )
    header = ["method", "steps", "ms/step", "time / PAVF", "iterations", "drift", "set-up s", "MB"]
    unknowns = case.build().u.function_space().dim()
    text = f"### {name}: {case.title}\n\n{unknowns} unknowns, to t = {case.end:g}, at {aim}.\n\n"
    text += table(header, rows) + "\n"
    for who in (OURS, LOOSE, ITERATIVE) if ITERATIVE in points else (OURS, LOOSE):
        ratios = (f"{seconds[peer] / seconds[who]:.1f}× {peer}" for peer in (DEMOS, BEST))
        text += f"- {who}: {' and '.join(ratios)}.\n"
    shares = in_new_process(measure.profile, name, OURS, counts[OURS])
    return text + f"- Profile: {', '.join(f'{part} {x:.1%}' for part, x in shares.items())}.\n"


if __name__ == "__main__":
    for chosen in sys.argv[1:] or CASES:
        publish(f"benchmark_{chosen}.md", compare(chosen))
