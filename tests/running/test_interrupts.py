"""Ctrl-C at any moment arrives as KeyboardInterrupt, and the stepper can go on."""

import os
import signal
import sys
from contextlib import suppress

import pytest
from equations import *
from firedrake import *

from firedrake_pavf import AVF, PAVF
from firedrake_pavf.solvers.driving.checked import CheckedSolver


@pytest.fixture(autouse=True)
def default_handler():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def ctrl_c(times=1):
    for _ in range(times):
        signal.raise_signal(signal.SIGINT)


def raise_at_once():
    raise KeyboardInterrupt


def assert_goes_on(case, stepper, scheme):
    stepper.run(1)
    unbroken = gkdv(mesh=case.u.function_space().mesh())
    unbroken.stepper(scheme, 0.1).run(1)
    assert distance(case.u, unbroken.u) < 1e-12


@pytest.mark.parametrize("fast_path", [True, False])
@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=["PAVF", "AVF"])
@pytest.mark.parametrize("call", ["advance", "run"])
@pytest.mark.parametrize("interrupt", [ctrl_c, lambda: ctrl_c(2), raise_at_once])
@pytest.mark.grid
def test_inside_a_solve(interrupt, call, scheme, fast_path):
    case, pending = gkdv(), [interrupt]
    stepper = case.stepper(scheme, 0.1, fast_path=fast_path)
    stepper.run(0.3)
    stepper.snes.ksp.setMonitor(lambda *_: pending and pending.pop()())
    with pytest.raises(KeyboardInterrupt):
        stepper.advance() if call == "advance" else stepper.run(1)
    assert float(stepper.t) == pytest.approx(0.1 * stepper.solver_stats().steps)
    assert_goes_on(case, stepper, scheme)


@pytest.mark.parallel([1, 2])
def test_on_one_rank_during_a_step(monkeypatch):
    case, solve = gkdv(), CheckedSolver.solve
    stepper = case.stepper(PAVF(), 0.1)
    stepper.run(0.3)

    def interrupted(*arguments, **keywords):
        monkeypatch.undo()
        if COMM_WORLD.rank == 0:
            os.kill(os.getpid(), signal.SIGINT)
        return solve(*arguments, **keywords)

    monkeypatch.setattr(CheckedSolver, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        stepper.advance()
    assert stepper.solver_stats().steps == 3
    assert_goes_on(case, stepper, PAVF())


def test_during_the_last_record():
    stepper = gkdv().stepper(PAVF(), 0.1)
    functionals = {"late": lambda: float(stepper.t) == 0.2 and (ctrl_c() or 0)}
    with pytest.raises(KeyboardInterrupt):
        stepper.run(0.2, functionals=functionals)
    assert len(stepper.history) == 3


@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.grid(most=1)
def test_at_any_line_of_a_step(times):
    case = gkdv()
    stepper, start = case.stepper(PAVF(), 0.1), case.u.copy(deepcopy=True)
    stepper.run(1)
    expected = case.u.copy(deepcopy=True)

    def run_until(count):
        lines = 0

        def trace(frame, event, _):
            nonlocal lines
            if not frame.f_code.co_filename.startswith(str(ROOT / "firedrake_pavf")):
                return None
            lines += event == "line"
            if lines == count and event == "line":
                ctrl_c(times)
            return trace

        case.u.assign(start)
        stepper.t.assign(0)
        stepper.run(0.3)
        sys.settrace(trace)
        try:
            stepper.run(0.4)
        finally:
            sys.settrace(None)
        return lines

    total = run_until(-1)
    for count in range(1, total, total // (60 if times == 1 else 15)):
        with suppress(KeyboardInterrupt):
            # The number of lines varies with the solver's iterations.
            assert run_until(count) < count, "the interrupt was lost"
        stepper.run(1)
        assert distance(case.u, expected) < 1e-12, count
