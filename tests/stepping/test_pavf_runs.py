"""What a run of PAVF leaves behind after a fallback, and what it reads near its end."""

from contextlib import nullcontext
from xml.etree import ElementTree

import numpy as np
import pytest
from equations import *
from firedrake import *
from point_masses import point_mass, whirled_mass

from firedrake_pavf import PAVF, Furihata, PAVFWarning


def gives_up():
    return pytest.warns(PAVFWarning, match="PAVF gave up")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "options",
    [{}, {"record_every": 3}, {"save_at": np.linspace(0, 2, 31)}],
    ids=lambda x: str([*x]),
)
@pytest.mark.grid
def test_records_are_those_of_the_steps_that_were_taken_again(tmp_path, options):
    path, histories = COMM_WORLD.bcast(tmp_path) / "u.pvd", []
    for scheme in (Furihata(), PAVF()):
        case = whirled_mass(3e3)
        stepper = case.stepper(scheme, 0.05)
        with gives_up() if histories else nullcontext():
            x = {"x": case.u[0] * dx}
            output = path if histories else None
            histories.append(stepper.run(2, functionals=x, output=output, **options))
    exact, found = histories
    assert found.time == pytest.approx(exact.time)
    assert found["x"] == pytest.approx(exact["x"], abs=2e-3 if "save_at" in options else 1e-12)
    assert found.drift().max() < 1e-11
    times = [float(x.get("timestep")) for x in ElementTree.parse(path).iter("DataSet")]
    assert times == pytest.approx(options.get("save_at", np.linspace(0, 2, 41)))


def test_an_earlier_run_loses_its_discarded_records():
    stepper = whirled_mass(3e3).stepper(PAVF(), 0.05)
    first = stepper.run(0.1)
    with gives_up():
        second = stepper.run(2)
    assert first.time.tolist() == [0]
    assert second.time == pytest.approx(np.linspace(0.1, 2, 39))
    assert second.energy == pytest.approx(0.5)


@pytest.mark.parametrize("forcing", [None, 1e-12, 0.1])
def test_the_true_energy_is_checked_whatever_the_forcing(forcing):
    energies = []
    for scheme in (Furihata(), PAVF()):
        with gives_up() if energies else nullcontext():
            energies.append(whirled_mass(1e3, forcing).stepper(scheme, 0.1).run(1.1).energy)
    assert energies[1] == pytest.approx(energies[0], abs=1e-10)


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("end", [0.01, 0.03, 0.1, 1])
def test_no_load_is_read_outside_a_run(levels, end):
    results = []
    for beyond in (0, np.nan):
        last, other = Constant(end), Constant(beyond)
        case = point_mass(force=lambda t, a=last, b=other: conditional(abs(2 * t - a) > a, b, 1))
        stepper = case.stepper(PAVF(levels=levels), 0.03)
        history = stepper.run(end)
        results.append([case.q, case.p, stepper.invariant(), *history["supplied"]])
    assert results[1] == results[0]
    assert case.q == pytest.approx(1 - np.cos(end), rel=2e-3)


@pytest.mark.parametrize("levels", [2, 3])
def test_a_run_goes_on_as_after_a_stop_and_so_does_its_checkpoint(tmp_path, levels):
    cases = [point_mass(damping=0.1, force=lambda t: cos(3 * t)).place(1, 0) for _ in range(3)]
    whole, split, loaded = (case.stepper(PAVF(levels=levels), 0.03) for case in cases)
    expected = whole.run(2, stops=[1]).invariant[0]
    split.run(1, checkpoint=tmp_path / "u.h5")
    loaded.load(tmp_path / "u.h5")
    for stepper in (split, loaded):
        assert stepper.run(2).invariant == pytest.approx(expected, rel=1e-12)
    assert cases[2].q == pytest.approx(cases[1].q, abs=1e-13)
    assert cases[1].q == pytest.approx(cases[0].q, abs=1e-4)
