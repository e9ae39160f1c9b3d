"""Regenerate every figure of the paper: python -m experiments.figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.report import OUTPUT, publish
from experiments import paper as experiments


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5 * count, 3.6), layout="constrained")
    return figure, figure.subplots(1, count)


def save(figure: Figure, name: str) -> None:
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"paper_{name}.png")


def second_order_line(axes: Any, dt: np.ndarray, error: np.ndarray) -> None:
    axes.loglog(dt, error[-1] / 2 * (dt / dt[-1]) ** 2, "k:", label="$dt^2$")


def global_error() -> Iterator[str]:
    results = experiments.global_errors([16 * 2**n for n in range(6)])
    figure, (cost, order) = panels(2)
    for index, (name, rows) in enumerate(results.items()):
        dt, error, solves = rows.T
        order.loglog(dt, error, "o-", color=f"C{index}", markersize=3, label=name)
        if name not in ("FI", "LI"):
            cost.loglog(solves, error, "o-", color=f"C{index}", markersize=3, label=name)
        yield (
            f"{name}: order {np.log2(error[2] / error[4]) / 2:.2f} for dt {dt[2]:g}-{dt[4]:g};"
            f" error relative to FI cons "
            f"{error[3] / results['FI cons'][3, 1]:.2f} at dt = {dt[3]:g} and "
            f"{error[0] / results['FI cons'][0, 1]:.2f} at dt = {dt[0]:g}; solves a step "
            f"{solves[-1] * dt[-1] / 8:.1f} and {solves[0] * dt[0] / 8:.1f}; solves for an "
            f"error of 1e-2: {np.exp(np.interp(-np.log(1e-2), -np.log(error), np.log(solves))):.0f}"
        )
    second_order_line(order, *results["default PAVF"].T[:2])
    cost.set(xlabel="linear solves", ylabel="error at t = 8")
    order.set(xlabel="dt", ylabel="error at t = 8")
    save(figure, "global_error")


def energy() -> Iterator[str]:
    figure, (whole, late, order) = panels(3)
    time, error, drift = experiments.energy_error(0.1, 1000)
    whole.plot(time, error, linewidth=0.3)
    late.plot(time[time >= 980], error[time >= 980], linewidth=1)
    late.set_xticks(range(980, 1001, 5))
    for axes in whole, late:
        axes.set(xlabel="t", ylabel="H − H(0)")
    yield (
        f"largest energy error {abs(error[time <= 100]).max():.1e} up to t = 100 and "
        f"{abs(error[time >= 900]).max():.1e} after t = 900; invariant drift {drift:.0e}"
    )
    steps = 0.1 / 2.0 ** np.arange(8)
    errors = [abs(experiments.energy_error(dt, 8)[1]) for dt in steps]
    largest = np.array([error.max() for error in errors])
    order.loglog(steps, largest, "o-", label="largest up to t = 8")
    order.loglog(steps, [error[-1] for error in errors], "s-", label="at t = 8")
    second_order_line(order, steps, largest)
    order.set(xlabel="dt", ylabel="|H − H(0)|")
    slope = np.polyfit(np.log(steps), np.log(largest), 1)[0]
    yield f"fitted order of the largest energy error: {slope:.2f}"
    save(figure, "energy")


def airy() -> Iterator[str]:
    figure, axes = panels(1)
    for theta in (0.49, 0.5):
        x, u, steps = experiments.airy(theta, 10**6)
        axes.plot(x, u, linewidth=1, label=f"θ = {theta}, n = {steps}")
        grown = np.flatnonzero(abs(np.fft.rfft(u)) > 1e-6)
        yield f"Airy, θ = {theta}: max |u| = {abs(u).max():.4f} at n = {steps}; modes {grown}"
    axes.set(xlabel="x", ylabel="u")
    save(figure, "airy")


def soliton() -> Iterator[str]:
    figure, (shape, distance) = panels(2)
    for name, scheme in experiments.SCHEMES.items():
        time, shape_error, distance_error = experiments.soliton_errors(scheme, 1000).T
        # The error swings tenfold within a few time units, which would hide the differences.
        means = [column.reshape(-1, 100).mean(axis=1) for column in (time, shape_error)]
        shape.plot(*means, "o-", markersize=3, linewidth=1, label=name)
        distance.plot(time, distance_error, linewidth=1, label=name)
        yield (
            f"{name}: mean shape error after t = 900 {shape_error[-100:].mean():.2e}, "
            f"distance error at t = 1000 {distance_error[-1]:.2f}"
        )
    shape.set(xlabel="t", ylabel="shape error, mean over 100 time units")
    distance.set(xlabel="t", ylabel="distance error")
    save(figure, "soliton")


if __name__ == "__main__":
    for experiment in global_error, energy, soliton, airy:
        publish(f"paper_{experiment.__name__}.md", "".join(f"- {line}\n" for line in experiment()))
