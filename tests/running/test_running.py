import io
import os
import re
import signal
import sys

import numpy as np
import pytest
from equations import *
from firedrake import *
from matplotlib.figure import Figure

from firedrake_pavf import AVF, PAVF, load_mesh, plot_field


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


def frames(path):
    found = re.findall(r'timestep="(.*?)" file="(.*?)"', path.read_text())
    assert len({name for _, name in found if (path.parent / name).exists()}) == len(found)
    return [round(float(time), 9) for time, _ in found]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dt", [0.1, -0.1])
def test_paraview_output_is_continued_or_replaced(case, tmp_path, dt):
    folder = COMM_WORLD.bcast(tmp_path)
    path, stepper = folder / "u.pvd", case.stepper(PAVF(), dt)

    def assert_frames(count):
        assert frames(path) == [round(n * dt, 9) for n in range(count)]
        COMM_WORLD.barrier()

    stepper.run(2 * dt, output=path, checkpoint=folder / "state.h5")
    stepper.run(5 * dt, output=path)
    assert_frames(6)
    resumed = case.stepper(PAVF(), dt)
    resumed.load(folder / "state.h5")
    resumed.run(3 * dt, output=path)
    assert_frames(4)
    case.stepper(PAVF(), dt).run(dt, output=path)
    assert_frames(2)


@pytest.mark.parallel([1, 2])
def test_a_bad_output_path_raises_on_every_rank(case, tmp_path):
    folder, stepper = COMM_WORLD.bcast(tmp_path), case.stepper(PAVF(), 0.1)
    with pytest.raises(NotADirectoryError):
        stepper.run(0.1, output=__file__ + "/u.pvd")

    def block_the_next_frame(_):
        if COMM_WORLD.rank == COMM_WORLD.size - 1:
            (folder / "u" / ("u_1.vtu" if COMM_WORLD.size == 1 else "u_1_1.vtu")).mkdir()

    with pytest.raises(IsADirectoryError):
        stepper.run(0.1, output=folder / "u.pvd", callback=block_the_next_frame)


@pytest.mark.parametrize("moves_t", [True, False])
def test_a_checkpoint_from_before_t_has_moved(case, tmp_path, moves_t):
    stepper = case.stepper(PAVF(), 0.1)
    take_steps(stepper, 3)
    stepper.advance()
    stepper.save(tmp_path / "state.h5")
    stepper.t.assign(0.4)
    stepper.run(1)
    resumed_case = gkdv()
    resumed = resumed_case.stepper(PAVF(), 0.1)
    resumed.load(tmp_path / "state.h5")
    if moves_t:
        resumed.t.assign(float(resumed.t) + 0.1)
    assert resumed.run(1).time[0] == pytest.approx(0.4)
    assert distance(resumed_case.u, case.u) < 1e-12


def test_a_mixed_space_of_one_field():
    expected = gkdv()
    W = MixedFunctionSpace([expected.u.function_space()])
    z = set_fields(Function(W), expected.u)
    (u,), (mu,), (v,) = split(z), TrialFunctions(W), TestFunctions(W)
    H, start = (u.dx(0) ** 2 / 2 - u**3 / 3) * dx, z.copy(deepcopy=True)
    expected.stepper(PAVF(), 0.1).run(0.35)
    for options in {}, {"fast_path": False}:
        system = HamiltonianSystem(H, z.assign(start), mu.dx(0) * v * dx)
        Case(system).stepper(PAVF(), 0.1, **options).run(0.35)
        assert distance(z, expected.u) < 1e-12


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
    case.stepper(PAVF(), 0.02).run(0.1)  # so that there is nothing to compile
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


def test_a_return_to_rest_is_no_drift():
    """A weight on a spring. All terms of H vanish after each period, and only round-off is left."""
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    z, dt = Function(V), 2 * np.tan(np.pi / 50)  # This scheme's period is then 50 steps.
    H = (inner(z, z) / 2 + z[0]) * dx
    history = Case(HamiltonianSystem(H, z, canonical(V))).stepper(AVF(), dt).run(200 * dt)
    assert abs(values(z)).max() < 1e-13
    assert 0 < abs(history.invariant).max() < 1e-14
