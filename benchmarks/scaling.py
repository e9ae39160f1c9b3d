"""Large problems: [mpiexec -n 2] python -m benchmarks.scaling NAME ...

On one rank it measures set-up and memory. On several it compares them with one.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

from firedrake import *

from benchmarks.contenders import ours
from benchmarks.problems import Problem, box, disc, gross_pitaevskii, zakharov_kuznetsov
from benchmarks.report import publish, table
from firedrake_pavf import PAVF, presets

TWO_LEVEL = {"solver_parameters": presets.TWO_LEVEL}
TURNS = 10


def in_a_box(*cells: int) -> Callable[[Any], Problem]:
    return lambda comm: gross_pitaevskii(box(*cells, comm=comm))


# The problem on a communicator, dt, the steps in a turn, and the options.
RUNS = {
    "B": (lambda comm: zakharov_kuznetsov(64, comm), 0.03, 20, {}),
    "A120k": (lambda comm: gross_pitaevskii(disc(6, 0.094, comm)), 0.01, 20, {}),
    "A300k": (lambda comm: gross_pitaevskii(disc(6, 0.0592, comm)), 0.01, 10, {}),
    "A1M": (in_a_box(354, 354), 0.01, 2, {}),
    **{f"square{n}": (in_a_box(n, n), 0.01, 2, TWO_LEVEL) for n in (44, 177, 354)},
    **{f"cube{n}": (in_a_box(n, n, n), 0.01, 2, TWO_LEVEL) for n in (12, 18)},
}


class Timed:
    """One of the `RUNS`, after its set-up and three steps."""

    def __init__(self, name: str, comm: Any) -> None:
        build, dt, self._steps_in_turn, options = RUNS[name]
        problem = build(comm)
        began = time.perf_counter()
        self._stepper = ours(problem, dt, PAVF(), **options).stepper
        self._invariant = self._stepper.invariant()
        for _ in range(3):
            self._stepper.advance()
        self.set_up, self.unknowns = time.perf_counter() - began, problem.u.function_space().dim()
        self._before, self.seconds = self._stepper.solver_stats(), 0.0

    def take_turn(self) -> None:
        began = time.perf_counter()
        for _ in range(self._steps_in_turn):
            self._stepper.advance()
        self.seconds += time.perf_counter() - began

    def figures(self) -> list[str]:
        """Iterations and milliseconds in a step, and the drift."""
        now = self._stepper.solver_stats()
        steps = now.steps - self._before.steps
        return [
            f"{(now.linear_iterations - self._before.linear_iterations) / steps:.1f}",
            f"{1e3 * self.seconds / steps:.0f}",
            f"{abs(self._stepper.invariant() / self._invariant - 1):.0e}",
        ]


def alone(name: str) -> list[object]:
    """The peak memory is that of the process so far."""
    run = Timed(name, COMM_WORLD)
    for _ in range(TURNS):
        run.take_turn()
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return [name, run.unknowns, *run.figures(), f"{run.set_up:.1f}", peak // 1024]


def against_one_rank(name: str) -> list[object]:
    """The two take turns, so that they meet the same load on the machine."""
    shared = Timed(name, COMM_WORLD)
    single = Timed(name, COMM_SELF) if COMM_WORLD.rank == 0 else None
    for _ in range(TURNS):
        if single:
            single.take_turn()
        _wait_asleep()
        shared.take_turn()
    figures = shared.figures()
    if not single:
        return []
    gain = single.seconds / shared.seconds
    return [name, shared.unknowns, *single.figures(), *figures, f"{gain:.2f}"]


def _wait_asleep() -> None:
    """A rank that spins in a barrier could slow down the one that works."""
    arrived = COMM_WORLD.Ibarrier()
    while not arrived.Test():
        time.sleep(1e-3)


if __name__ == "__main__":
    ranks, each = COMM_WORLD.size, ["iterations", "ms/step", "drift"]
    if ranks == 1:
        measure, header = alone, [*each, "set-up s", "MB"]
    else:
        measure = against_one_rank
        header = [*(f"{figure}, {count}" for count in (1, ranks) for figure in each), "gain"]
    rows = [measure(name) for name in sys.argv[1:] or RUNS]
    if COMM_WORLD.rank == 0:
        publish(f"scaling_{ranks}.md", table(["run", "unknowns", *header], rows))
