"""firedrake_pavf against Irksome: python -m benchmarks.compare [CASE ...]."""

import sys
from functools import partial

from matplotlib.figure import Figure

from benchmarks.cases import CASES, Case
from benchmarks.contenders import in_irksome, ours
from benchmarks.irksome_options import TUNED
from benchmarks.measure import Entry, Yardstick, race, scheme_of
from benchmarks.report import OUTPUT, publish, table

COLOURS = {"Irksome": "0.6", "exact": "C0", "matched": "C1"}
HEADER = ["method", "steps", "error", "drift", "iterations", "s", "set-up s", "/ floor"]


def entries_for(name: str, which: int, yardstick: Yardstick) -> list[Entry]:
    case, entries = CASES[name], []
    for order, guess in case.steps[which].items():
        steps = yardstick.steps_for(order, case.errors[which], guess)
        if order in (1, 4, 6, 8):
            label = "PAVF" if order == 1 else f"AVF({order})"
            for mode in ("exact", "matched"):
                start = partial(ours, scheme=scheme_of(order), restore_invariant=mode == "matched")
                entries.append(Entry(f"{label}, {mode}", start, steps))
        if choice := TUNED[name].get(order / 2):
            start = partial(in_irksome, degree=order // 2, choice=choice)
            entries.append(Entry(f"Irksome cPG({order // 2})", start, steps))
    return entries


def summary(entries: list[Entry]) -> str:
    def fastest(word: str) -> Entry:
        return min((entry for entry in entries if word in entry.name), key=lambda e: e.seconds)

    pairs = [(fastest(mode), fastest("Irksome")) for mode in ("exact", "matched")]
    if any("PAVF" in entry.name for entry in entries):
        pairs.append((fastest("PAVF, exact"), fastest("cPG(1)")))
    return "".join(f"- {a.name}: {b.seconds / a.seconds:.1f}× {b.name}\n" for a, b in pairs)


def row(entry: Entry) -> list[object]:
    figures = [f"{entry.error:.1e}", f"{entry.drift:.0e}", f"{entry.iterations:.1f}"]
    is_ours = entry.floor and "Irksome" not in entry.name
    overhead = f"{entry.seconds / entry.floor:.1f}" if is_ours else ""
    times = [f"{entry.seconds:.3g}", f"{entry.set_up:.1f}", overhead]
    return [entry.name, entry.steps, *figures, *times]


def plot(name: str, case: Case, results: list[list[Entry]]) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, error, entries in zip(figure.subplots(1, 2), case.errors, results, strict=True):
        entries = sorted(entries, key=lambda entry: -entry.seconds)
        colours = [next(c for word, c in COLOURS.items() if word in e.name) for e in entries]
        bars = axes.barh([e.name for e in entries], [e.seconds for e in entries], color=colours)
        axes.bar_label(bars, fmt="%.2g", padding=2)
        axes.set(xlabel="stepping time (s)", title=f"{name}: {case.title}, error {error:.0e}")
        axes.margins(x=0.12)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"benchmark_{name}.png")


def compare(name: str) -> str:
    case = CASES[name]
    problem = case.build()
    yardstick, results = Yardstick(case, problem), []
    unknowns = problem.u.function_space().dim()
    text = f"## {name}: {case.title}\n\n{unknowns} unknowns, to t = {case.end:g}.\n"
    for which, error in enumerate(case.errors):
        print(f"{name}: error {error:.0e}", file=sys.stderr, flush=True)
        entries = entries_for(name, which, yardstick)
        race(case, problem, entries, yardstick)
        results.append(entries)
        text += f"\n{table(HEADER, map(row, entries))}\n{summary(entries)}"
    plot(name, case, results)
    return text


if __name__ == "__main__":
    for chosen in sys.argv[1:] or CASES:
        publish(f"benchmark_{chosen}.md", compare(chosen))
