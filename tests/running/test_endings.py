"""However a run ends, its last good state is recorded, written and saved."""

import re
from contextlib import nullcontext

import numpy as np
import pytest
from equations import *
from firedrake import *

from firedrake_pavf import *


def fail(stepper, case):
    raise KeyError("in the callback")


def fail_on_one_rank(stepper, case):
    if COMM_WORLD.rank == 0:
        raise RuntimeError("in the callback")


def leave(stepper, case):
    raise SystemExit


ENDINGS = {
    "an error": (fail, KeyError),
    "an error on one rank": (fail_on_one_rank, RuntimeError),
    "an exit": (leave, SystemExit),
    "a spoilt u": (lambda stepper, case: case.u.assign(np.nan), ValueError),
    "a spoilt dt": (lambda stepper, case: stepper.dt.assign(-1), ValueError),
    "a step that fails": (
        lambda stepper, case: stepper.snes.setTolerances(max_it=0),
        ConvergenceError,
    ),
    "t at the end": (lambda stepper, case: stepper.t.assign(1), None),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ENDINGS)
def test_the_last_good_state_is_kept(tmp_path, name):
    (ending, error), folder, case = ENDINGS[name], COMM_WORLD.bcast(tmp_path), gkdv()
    stepper, good = case.stepper(AVF(), 0.1), case.u.copy(deepcopy=True)

    def callback(stepper):
        good.assign(case.u)
        ending(stepper, case)

    files = {"output": folder / "u.pvd", "checkpoint": folder / "u.h5"}
    with pytest.raises(error) if error else nullcontext():
        stepper.run(1, callback=callback, callback_every=3, record_every=9, output_every=9, **files)
    times = pytest.approx([0, 0.3 if error else 1])
    assert stepper.history.time == times
    assert list(map(float, re.findall(r'timestep="(.*?)"', files["output"].read_text()))) == times
    stepper.load(files["checkpoint"])
    assert [0, float(stepper.t)] == times
    assert distance(case.u, good) == 0


def test_with_save_at_a_failure_adds_the_last_state():
    stepper = gkdv().stepper(PAVF(), 0.1)
    with pytest.raises(KeyError):
        stepper.run(1, save_at=[0.15, 0.9], callback=lambda s: fail(s, None), callback_every=3)
    assert stepper.history.time == pytest.approx([0.15, 0.3])


def test_a_run_of_no_steps_is_saved_but_one_that_cannot_begin_is_not(tmp_path):
    stepper, path = gkdv().stepper(PAVF(), 0.1), tmp_path / "u.h5"
    with pytest.raises(ZeroDivisionError):
        stepper.run(1, functionals={"bad": lambda: 1 / 0}, checkpoint=path)
    assert not path.exists()
    assert len(stepper.run(0, checkpoint=path)) == 1
    assert path.exists()
