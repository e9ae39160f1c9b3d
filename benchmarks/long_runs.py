"""How long the bare scheme lasts, and what the guard does over ten times as long."""

import warnings

from firedrake import *

from benchmarks.parasitic_problems import LOST_RUNS, LostRun, focusing_nls_on, nls_on
from benchmarks.problems import disc
from benchmarks.report import publish, table
from firedrake_pavf import PAVF, PAVFWarning, TimeStepper

LOST = 0.1  # the relative error in the true energy at which a run counts as lost


def on_a_disc(power: int, theta: float, noise: float) -> LostRun:
    return LostRun(lambda: nls_on(disc(pi, 0.2), power, noise), theta, 0.01)


RUNS = LOST_RUNS | {
    f"{name}, disc, noise {noise:g}": on_a_disc(power, theta, noise)
    for name, power, theta in (("cubic NLS, θ = 1", 4, 1), ("quintic NLS, θ = ½", 6, 0.5))
    for noise in (0, 0.001, 0.003)
}
RUNS["focusing NLS, θ = ½, disc"] = LostRun(
    lambda: focusing_nls_on(disc(0.7, 0.05), 0.7), 0.5, 0.01
)


def lifetime(run: LostRun) -> float:
    """The time at which the bare scheme is lost."""
    stepper = TimeStepper(run.build(), PAVF(theta=run.theta, restart=False), Constant(0), run.dt)
    energy = stepper.energy()
    with warnings.catch_warnings(action="ignore", category=PAVFWarning):
        while abs(stepper.energy() / energy - 1) < LOST and float(stepper.t) < 2000:
            stepper.run(float(stepper.t) + 10 * run.dt, record_every=10)
    return float(stepper.t)


def measure(name: str, run: LostRun) -> list[str]:
    lost = lifetime(run)
    stepper = TimeStepper(run.build(), PAVF(theta=run.theta), Constant(0), run.dt)
    history = stepper.run(10 * lost, progress=True)
    drifts = f"{history.drift('energy').max():.1e}", f"{history.drift().max():.0e}"
    return [name, f"{lost:.1f}", *drifts, f"{stepper.restarts / (len(history) - 1):.2%}"]


if __name__ == "__main__":
    header = ["run", "bare scheme lost at t", "true energy", "invariant", "restarts"]
    publish("long_runs.md", table(header, (measure(*item) for item in RUNS.items())))
