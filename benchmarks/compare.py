"""firedrake_pavf against Irksome: python -m benchmarks.compare [CASE ...]."""

import sys
import time
from functools import partial

from benchmarks.cases import CASES
from benchmarks.contenders import in_irksome, ours
from benchmarks.irksome_options import TUNED
from benchmarks.measure import Entry, Yardstick, race, scheme_of
from benchmarks.report import publish, table

SUMMARY = ["problem", "error", "exact", "inexact", "exact, by order", "inexact, by order"]
HEADER = ["method", "steps", "error", "drift", "iterations", "s", "set-up s", "/ floor"]


def entries_for(name: str, which: int, yardstick: Yardstick) -> list[Entry]:
    case, entries = CASES[name], []
    for order, guess in case.steps[which].items():
        steps = yardstick.steps_for(order, case.errors[which], guess)
        if order != 2 or 1 not in case.steps[which]:
            label = "PAVF" if order == 1 else f"AVF({order})"
            for mode in ("exact", "inexact"):
                start = partial(ours, scheme=scheme_of(order), restore_invariant=mode == "inexact")
                entries.append(Entry(f"{label}, {mode}", start, steps, max(order, 2)))
        if choice := TUNED[name].get(order / 2):
            start = partial(in_irksome, degree=order // 2, choice=choice)
            entries.append(Entry(f"Irksome, order {order}", start, steps, order))
    return entries


def summary(entries: list[Entry]) -> list[str]:
    """For exact and for inexact solves: the best beside Irksome's best, and then order by order."""
    slowest_first = sorted(entries, key=lambda entry: -entry.seconds)
    theirs = {entry.order: entry.seconds for entry in slowest_first if "Irksome" in entry.name}
    best, by_order = [], []
    for mode in ("exact", "inexact"):
        ours = [entry for entry in entries if entry.name.endswith(f", {mode}")]
        fastest = min(ours, key=lambda entry: entry.seconds)
        best.append(f"{min(theirs.values()) / fastest.seconds:.1f} ({fastest.name.split(',')[0]})")
        by_order.append(", ".join(f"{e.order}: {theirs[e.order] / e.seconds:.1f}" for e in ours))
    return best + by_order


def row(entry: Entry) -> list[object]:
    figures = [f"{entry.error:.1e}", f"{entry.drift:.0e}", f"{entry.iterations:.1f}"]
    is_ours = entry.floor and "Irksome" not in entry.name
    overhead = f"{entry.seconds / entry.floor:.1f}" if is_ours else ""
    times = [f"{entry.seconds:.3g}", f"{entry.set_up:.1f}", overhead]
    return [entry.name, entry.steps, *figures, *times]


def compare(name: str) -> list[list[str]]:
    """Publishes all its runs, and returns its rows of the summary."""
    case, rows, began = CASES[name], [], time.perf_counter()
    problem = case.build()
    yardstick, unknowns = Yardstick(case, problem), problem.u.function_space().dim()
    text = f"## {name}: {case.title}\n\n{unknowns} unknowns, to t = {case.end:g}.\n"
    for which, error in enumerate(case.errors):
        print(f"{name}: error {error:.0e}", file=sys.stderr, flush=True)
        entries = entries_for(name, which, yardstick)
        race(case, problem, entries, yardstick)
        rows.append([f"{name}: {case.title}", f"{error:.0e}", *summary(entries)])
        text += f"\n{table(HEADER, map(row, entries))}"
    publish(f"benchmark_{name}.md", f"{text}\nAll this took {time.perf_counter() - began:.0f} s.\n")
    return rows


if __name__ == "__main__":
    for chosen in sys.argv[1:] or CASES:
        publish(f"summary_{chosen}.md", table(SUMMARY, compare(chosen)))
