"""Errors and times of runs of one problem."""

import dataclasses
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from firedrake import *

from benchmarks.cases import Case
from benchmarks.contenders import Run, ours
from benchmarks.problems import Problem
from firedrake_pavf import AVF, PAVF

Start = Callable[[Problem, float], Run]
ROUNDS = 6
HEATS = 5  # of brief runs
FLOOR = ("MatLUFactorNum", "MatSolve", "PAVFAssembly")  # the events of solves and of our kernels


def fresh(problem: Problem) -> Problem:
    """The same problem, with a u of its own."""
    return dataclasses.replace(problem, u=problem.u.copy(deepcopy=True))


def scheme_of(order: int) -> object:
    """Order 1 stands for PAVF."""
    return PAVF() if order == 1 else AVF(order=order)


class Yardstick:
    """Measures the error of the time stepping alone, against order 6 or 8 on the same mesh."""

    def __init__(self, case: Case, problem: Problem, start: Callable[..., Run] = ours) -> None:
        self._case, self._problem, self._start = case, problem, start
        self._exact = self._solution(case.reference_order, case.reference_steps)

    def _solution(self, order: int, steps: int, start: Start | None = None) -> Function:
        start = start or partial(self._start, scheme=scheme_of(order), restore_invariant=True)
        run = start(fresh(self._problem), self._case.end / steps)
        for _ in range(steps):
            run.stepper.advance()
        return run.solution()

    def error(self, solution: Function) -> float:
        return errornorm(self._exact, solution) / norm(self._exact)

    def steps_for(self, order: int, error: float, steps: int, start: Start | None = None) -> int:
        """The steps that reach `error` to within a tenth, from a first guess. cPG(s) is AVF(2s)."""
        rate, last = max(order, 2), None
        for _ in range(4):
            found = self.error(self._solution(order, steps, start))
            if abs(found / error - 1) < 0.1:
                break
            if last and last[0] != steps:
                rate = np.clip(np.log(last[1] / found) / np.log(steps / last[0]), 1, max(order, 2))
            last, steps = (steps, found), max(round(steps * (found / error) ** (1 / rate)), 3)
            if steps == last[0]:
                break
        return steps


def _floor_seconds() -> float:
    return sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in FLOOR)


@dataclass
class Entry:
    """One run in a race. Its first step counts as set-up, and the others stand for all."""

    name: str
    start: Start
    steps: int
    order: int = 2
    set_up: float = 0
    seconds: float = 0
    floor: float = 0
    error: float = np.nan
    drift: float = np.nan
    iterations: float = np.nan
    run: Run = field(init=False, repr=False)

    def take(self, count: int) -> None:
        floor, began = _floor_seconds(), time.perf_counter()
        for _ in range(count):
            self.run.stepper.advance()
        share = self.steps / (self.steps - 1)
        self.seconds += share * (time.perf_counter() - began)
        self.floor += share * (_floor_seconds() - floor)


def race(case: Case, problem: Problem, entries: list[Entry], yardstick: Yardstick) -> None:
    """Run all entries in turns, so that they meet the same load on the machine.

    A part of a brief run would be timed on caches that the others have emptied. So such runs take
    their turns whole, and the median counts.
    """
    PETSc.Log.begin()
    if not case.is_brief:
        _heat(case, problem, entries, yardstick, ROUNDS)
        return
    heats = [[dataclasses.replace(entry) for entry in entries] for _ in range(HEATS)]
    for heat in heats:
        _heat(case, problem, heat, yardstick, 1)
    for number, runs in enumerate(zip(*heats, strict=True)):
        entries[number] = sorted(runs, key=lambda run: run.seconds)[HEATS // 2]


def _heat(
    case: Case, problem: Problem, entries: list[Entry], yardstick: Yardstick, rounds: int
) -> None:
    small, first = case.build_small(), []
    for entry in entries:
        warm_up = entry.start(fresh(small), 1e-3)
        for _ in range(6):
            warm_up.stepper.advance()
        began = time.perf_counter()
        entry.run = entry.start(fresh(problem), case.end / entry.steps)
        first.append(entry.run.invariant())
        entry.run.stepper.advance()
        entry.set_up = time.perf_counter() - began
    for turn in range(rounds):
        for entry in entries:
            entry.take(len(range(turn, entry.steps - 1, rounds)))
    for entry, invariant in zip(entries, first, strict=True):
        entry.error = yardstick.error(entry.run.solution())
        entry.drift = abs(entry.run.invariant() / invariant - 1)
        entry.iterations = entry.run.stepper.solver_stats()[2] / entry.steps
        del entry.run
