import io
import os
import signal
import sys

import numpy as np
import pytest
from equations import *
from firedrake import *
from matplotlib.figure import Figure

from firedrake_pavf import PAVF, load_mesh, plot_field


@pytest.fixture
def case():
    return gkdv()


def test_run_is_the_hand_written_loop(case):
    by_hand = gkdv()
    take_steps(by_hand.stepper(PAVF(), 0.1), 30)
    history = case.stepper(PAVF(), 0.1).run(3)
    assert distance(case.u, by_hand.u) == 0
    assert history.time == pytest.approx(np.linspace(0, 3, 31))
    assert history.time[-1] == 3


@pytest.mark.parametrize(
    ("end", "steps"), [(0, 0), (0.3, 3), (0.1 + 0.2, 3), (0.04, 1), (0.3001, 4)]
)
def test_finishes_exactly(case, end, steps):
    stepper = case.stepper(PAVF(), 0.1)
    assert len(stepper.run(end)) == steps + 1
    assert (float(stepper.t), stepper.solver_stats().steps) == (end, steps)


def test_callbacks_functionals_and_records(case, tmp_path):
    times = []
    history = case.stepper(PAVF(), 0.1).run(
        1,
        callback=lambda stepper: times.append(float(stepper.t)),
        callback_every=3,
        functionals={"mass": case.u * dx, "peak": lambda: case.u.dat.data_ro.max()},
        record_every=4,
    )
    assert times == pytest.approx([0.3, 0.6, 0.9])
    assert history.time == pytest.approx([0, 0.4, 0.8, 1])
    assert history["mass"] == pytest.approx(6, rel=1e-6)
    assert history["peak"][-1] == case.u.dat.data_ro.max()
    history.write_csv(tmp_path / "history.csv")
    table = np.genfromtxt(tmp_path / "history.csv", delimiter=",", names=True)
    assert table.dtype.names == history.names == ("time", "invariant", "energy", "mass", "peak")
    assert np.array_equal(table["energy"], history.energy)
    lines = history.plot(Figure().subplots()).lines
    assert [line.get_label() for line in lines] == list(history.names[1:])
    assert np.array_equal(lines[1].get_ydata()[1:], history.drift("energy")[2:])
    with pytest.raises(KeyError, match="It has time"):
        history["momentum"]


def test_a_callback_may_change_dt(case):
    stepper = case.stepper(PAVF(), 0.1)
    history = stepper.run(0.62, callback=lambda s: s.dt.assign(0.05), callback_every=4)
    assert history.time == pytest.approx([0, 0.1, 0.2, 0.3, 0.4, 0.45, 0.5, 0.55, 0.6, 0.62])
    assert case.error(0.62) < 3e-3


def test_paraview_output_and_periodic_checkpoints(tmp_path):
    stepper, saved = klein_gordon_soliton().stepper(PAVF(), 0.1), []
    stepper.run(
        0.7,
        output=tmp_path / "out" / "z.pvd",
        output_every=3,
        checkpoint=tmp_path / "state.h5",
        checkpoint_every=2,
        callback=lambda _: saved.append((tmp_path / "state.h5").exists()),
    )
    assert (tmp_path / "out" / "z.pvd").read_text().count("<DataSet") == 4
    assert saved == [False, False] + [True] * 5
    resumed = klein_gordon_soliton(mesh=load_mesh(tmp_path / "state.h5")).stepper(PAVF(), 0.1)
    resumed.load(tmp_path / "state.h5")
    assert float(resumed.t) == 0.7


@pytest.mark.parallel([1, 2])
def test_ctrl_c_in_mid_solve_leaves_a_whole_step(case):
    stepper = case.stepper(PAVF(), 0.1)

    def interrupt(ksp, iteration, norm):
        if stepper.solver_stats().steps == 4 and iteration == 0 and COMM_WORLD.rank == 0:
            os.kill(os.getpid(), signal.SIGINT)

    stepper.snes.ksp.setMonitor(interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        stepper.run(1, record_every=2)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert stepper.history.time == pytest.approx([0, 0.2, 0.4, 0.5])
    stepper.run(1)
    unbroken = gkdv(mesh=case.u.function_space().mesh())
    unbroken.stepper(PAVF(), 0.1).run(1)
    assert distance(case.u, unbroken.u) < 1e-14


@pytest.mark.parallel([1, 2])
def test_progress_in_a_log_file(case, capsys):
    case.stepper(PAVF(), 0.02).run(1, progress=True)
    text = capsys.readouterr().err
    assert len(text.splitlines()) == (0 if COMM_WORLD.rank else 10)
    assert "\r" not in text
    assert "\x1b" not in text


def test_progress_on_a_terminal(case, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    case.stepper(PAVF(), 0.1).run(1, progress=True)
    assert "\r" in terminal.getvalue()
    assert "10/10" in terminal.getvalue()


WITHOUT_EXTRAS = """
import sys
sys.modules.update(matplotlib=None, vtkmodules=None, vtk=None)
from equations import *
from firedrake_pavf import PAVF

stepper = gkdv().stepper(PAVF(), 0.1)
for action in stepper.run(0.2).plot, lambda: stepper.run(0.4, output="u.pvd"):
    try:
        action()
    except ImportError as error:
        print(error)
"""


def test_missing_extras_are_named(tmp_path):
    plot, vtk = run_python("-c", WITHOUT_EXTRAS, cwd=tmp_path).stdout.splitlines()
    assert "firedrake_pavf[plot]" in plot
    assert "firedrake_pavf[vtk]" in vtk


@pytest.mark.parallel([1, 2])
def test_every_rank_plots_the_whole_field():
    (x,) = SpatialCoordinate(IntervalMesh(8, 2))
    curve = plot_field(x**2, Figure().subplots())
    assert curve.get_xdata()[[0, -1]] == pytest.approx([0, 2])
    assert curve.get_ydata() == pytest.approx(curve.get_xdata() ** 2)
    for mesh, low in (UnitSquareMesh(6, 6), 0), (UnitOctahedralSphereMesh(2), -1):
        colours = plot_field(SpatialCoordinate(mesh)[0], Figure().subplots()).get_array()
        assert (colours.min(), colours.max()) == pytest.approx((low, 1))
