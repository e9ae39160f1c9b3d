"""Each demo, run small, on one rank and on two."""

import importlib
import runpy
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from equations import MESHES, ROOT, run_python
from firedrake import *
from scipy.optimize import brentq

from firedrake_pavf import PAVFWarning, read_mesh

DEMOS = sorted(path.stem for path in (ROOT / "demos").glob("*.py"))
everywhere = pytest.mark.parallel([1, 2])
pytestmark = pytest.mark.sweep(only=["nprocs=2"], but=["gross_pitaevskii"])


@pytest.fixture
def demo(tmp_path):
    folder = COMM_WORLD.bcast(tmp_path / "new folder")

    def run(name, *arguments, **options):
        result = importlib.import_module(name).main(*arguments, output=folder, **options)
        COMM_WORLD.barrier()
        assert plt.imread(folder / f"{name}.png").std() > 0.05
        plt.close("all")
        return result

    return run


def assert_conserves(history, energy):
    assert history.drift().max() < 1e-12
    assert history.drift("energy").max() < energy


@everywhere
def test_gross_pitaevskii(demo):
    history = demo("gross_pitaevskii", read_mesh(MESHES / "disc.msh"), t_end=0.1)
    assert_conserves(history, 1e-5)
    assert history["mass"] == pytest.approx(2 * pi, rel=1e-3)


@everywhere
def test_rotating_condensate(demo):
    history, psi = demo("rotating_condensate", read_mesh(MESHES / "disc.msh"), t_end=0.2)
    assert_conserves(history, 1e-12)
    assert history.drift("mass").max() < 1e-12
    angles = np.linspace(0, 2 * pi, 200)
    ring = 3 * np.column_stack([np.cos(angles), np.sin(angles)])
    real, imaginary = PointEvaluator(psi.function_space().mesh(), ring).evaluate(psi).T
    phase = np.unwrap(np.arctan2(imaginary, real))
    assert (phase[-1] - phase[0]) / (2 * pi) == pytest.approx(7)


@everywhere
def test_orszag_tang(demo):
    history = demo("orszag_tang", read_mesh(MESHES / "periodic_square.msh"), t_end=0.04)
    exact = {"energy": 4, "cross helicity": 2, "mean square potential": 2.5}
    for name, value in exact.items():
        assert history[name][0] == pytest.approx(value * pi**2, rel=1e-4)
        assert history.drift(name).max() < 1e-12


@everywhere
def test_klein_gordon(demo):
    history = demo("klein_gordon", read_mesh(MESHES / "holes.msh"), t_end=0.4)
    assert_conserves(history, 1e-3)
    # For u = 2 exp(−r²), the three terms of H are 2π, π and π.
    assert history.energy[0] == pytest.approx(4 * pi, rel=5e-3)


@everywhere
@pytest.mark.parametrize("power", [3, 4])
def test_kdv(demo, power):
    history, u = demo("kdv", power=power, t_end=2, dt=0.01)
    assert_conserves(history, 1e-3)
    assert history.drift("∫u").max() < 1e-12
    (x,) = SpatialCoordinate(u.function_space().mesh())
    tall = conditional(x < 24, u**2, 0)
    assert assemble(x * tall * dx) / assemble(tall * dx) == pytest.approx(15 + 2 * 1.5, abs=0.02)


@everywhere
def test_zakharov_kuznetsov(demo):
    history, u = demo("zakharov_kuznetsov", cells=24, t_end=1)
    assert_conserves(history, 1e-3)
    assert history.drift("∫u").max() < 1e-12
    x, _ = SpatialCoordinate(u.function_space().mesh())
    fast = conditional(x < 12, u**4, 0)
    assert assemble(x * fast * dx) / assemble(fast * dx) == pytest.approx(7 + 1.2, abs=0.2)


@everywhere
def test_sine_gordon(demo):
    history = demo("sine_gordon", cells=16, t_end=0.5)
    assert_conserves(history, 1e-12)
    assert history.energy[0] == pytest.approx(8 * pi * np.log(1 + np.exp(6)), rel=1e-3)


@everywhere
def test_bbm(demo):
    history, error = demo("bbm", cells=100, t_end=3)
    assert_conserves(history, 1e-5)
    assert history.energy[0] == pytest.approx(152 / 45, rel=1e-5)
    assert error < 1e-3


@everywhere
@pytest.mark.sweep
def test_williamsons_steady_flow_in_si_units(demo):
    changes = []
    for refinements in (1, 2):
        history, change = demo("shallow_water", refinements, days=0.25, steady=True)
        assert_conserves(history, 1e-6)
        assert history.drift("mass").max() < 1e-12
        changes.append(change)
    assert changes[1] < 5e-3
    assert np.log2(changes[0] / changes[1]) == pytest.approx(2, abs=0.3)


@everywhere
@pytest.mark.sweep
def test_turek_and_hrons_beam(demo):
    with pytest.warns(PAVFWarning, match="goes on with Furihata"):
        history, found = demo("elastic_beam", cells=24, t_end=1.3)
    assert np.ptp(history.invariant) < 1e-10
    assert list(found.values()) == pytest.approx([-63.607, 65.160, 1.0995], rel=0.02)


@everywhere
def test_spinodal_decomposition(demo):
    first, second = demo("spinodal", cells=32, t_end=25)
    assert first.energy[0] == pytest.approx(319.043, rel=1e-5)
    assert 206 < first.energy[-1] < 216  # The uploads have 206 to 212, on finer meshes.
    for history in (first, second):
        assert max(history.drift().max(), history.drift("mass").max()) < 1e-12
        assert (np.diff(history.energy) < 0).all()


@everywhere
@pytest.mark.parametrize("tolerance", [None, 1e-3])
@pytest.mark.sweep(but=["nprocs=1-None"])
def test_point_source(demo, tolerance):
    history, misfits = demo("point_source", t_end=12, tolerance=tolerance)
    assert max(misfits) < 0.02
    assert history.drift().max() < 1e-12
    assert history["dissipated"][-1] > 0.5 * history["supplied"][-1]


@everywhere
@pytest.mark.sweep
def test_inclusion(demo):
    values, error = demo("inclusion", least_gain=0.02)
    assert min(values) < 0.2
    assert error < 0.9


@everywhere
def test_merging_vortices(demo):
    history, z = demo("merging_vortices", read_mesh(MESHES / "disc.msh"), t_end=0.5)
    for name in ("energy", "enstrophy", "circulation"):
        assert history.drift(name).max() < 1e-12
    # Two point vortices of circulation Γ each, 2a apart, turn at Γ/(4πa²).
    (x, y), omega = SpatialCoordinate(z.function_space().mesh().unique()), z.sub(0)
    right = conditional(x > 0, omega, 0)
    angle = np.arctan2(assemble(y * right * dx), assemble(x * right * dx))
    assert angle / 0.5 == pytest.approx(assemble(right * dx) / (4 * pi * 1.7**2), rel=0.1)


@everywhere
def test_solver_tuning(demo):
    fresh, kept, iterative, loose, failed, corrected = demo("solver_tuning", cells=16, steps=4)
    assert max(trial.drift for trial in (fresh, kept, iterative, corrected)) < 1e-12 < loose.drift
    assert failed.failure


@pytest.mark.parametrize("name", DEMOS)
def test_help(name, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [name, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
    assert "--output" in capsys.readouterr().out


def test_help_gets_past_petsc():
    assert "--output" in run_python(ROOT / "demos" / "kdv.py", "--help").stdout


def test_main_demo_from_the_command_line_on_another_mesh(tmp_path):
    arguments = ["--mesh", ROOT / "tests" / "data" / "square.msh", "--t-end", "0.1"]
    result = run_python(ROOT / "demos" / "gross_pitaevskii.py", *arguments, ranks=2, cwd=tmp_path)
    drift, _ = (float(line.split()[-1]) for line in result.stdout.splitlines() if "Drift" in line)
    assert drift < 1e-12
    assert "20/20" in result.stderr
    assert (tmp_path / "output" / "gross_pitaevskii.pvd").exists()


@everywhere
def test_cylinder(demo):
    """At first the drag is that of an accelerating potential flow, and a little more."""
    history, _ = demo("cylinder", read_mesh(MESHES / "cylinder.msh"), t_end=0.01, tolerance=0.1)
    assert history.drift().max() < 1e-12
    acceleration = 1.5 * pi / 8
    assert history["drag"][0] == pytest.approx(20 * 2 * pi * 0.05**2 * acceleration, rel=0.3)


@pytest.mark.sweep
def test_cylinder_meets_the_published_values(demo):
    _, found = demo("cylinder", read_mesh(MESHES / "cylinder.msh"))
    for value, published, share in zip(
        found.values(), (2.9509, 0.478, -0.1116), (0.01, 0.03, 0.02), strict=True
    ):
        assert value == pytest.approx(published, rel=share)


@everywhere
def test_ground_state(demo):
    mesh = UnitDiskMesh(3)
    mesh.coordinates.dat.data[:] *= 6
    descent, history, _ = demo("ground_state", mesh, relaxation=3, t_end=0.08)
    assert (np.diff(descent.energy) < 0).all()
    assert descent.drift("mass").max() < 1e-13
    assert descent["chemical potential"][-1] == pytest.approx(6.39, rel=0.03)
    assert_conserves(history, 1e-12)


@everywhere
def test_sloshing(demo):
    """The wall's motion is a sum of modes, whose frequencies follow from its added mass."""
    history = demo("sloshing", read_mesh(MESHES / "tank.msh"), t_end=15)
    assert_conserves(history, 1e-12)
    k = pi / 2 * np.arange(1, 5000)

    def impedance(omega):
        K, tanh = omega**2 / 9.81, np.tanh(k)
        along_the_wall = 1 / (2 * K) - 1 / 6 - (1 + K * tanh / k / (k * tanh - K)) @ k**-2.0
        return 283e3 - omega**2 * (20e3 - 1000 * along_the_wall)

    poles = np.sqrt(9.81 * k[:8] * np.tanh(k[:8]))
    omegas = [brentq(impedance, a + 1e-9, b - 1e-9) for a, b in pairwise([1, *poles])]
    modes = np.cos(np.outer(history.time, omegas))
    misfit = modes @ np.linalg.lstsq(modes, history["X"])[0] - history["X"]
    assert abs(misfit).max() < 1e-3 * history["X"][0]
    assert history["wall"].min() < 0.1 * history.energy[0]
