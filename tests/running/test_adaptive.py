import matplotlib.pyplot as plt
import numpy as np
import pytest
from equations import *
from firedrake import *
from hard_problems import spinning_bar
from open_equations import *
from scipy.integrate import solve_ivp

from firedrake_pavf import *


def particle(potential, q, p, t=None, force=None):
    V = VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=2)
    z = set_fields(Function(V * V), Constant(q), Constant(p))
    (q, p), (mu_q, mu_p), (v_q, v_p) = split(z), TrialFunctions(V * V), TestFunctions(V * V)
    operator = (inner(mu_p, v_q) - inner(mu_q, v_p)) * dx
    source = None if force is None else force * v_p[0] * dx
    H = (inner(p, p) / 2 + potential(q)) * dx
    return Case(HamiltonianSystem(H, z, operator, source=source), t=t)


def comet():
    """An orbit of eccentricity 0.8 and period 2π, from its farthest point."""
    return particle(lambda q: -1 / sqrt(inner(q, q)), [1.8, 0], [0, 1 / 3])


@pytest.mark.parametrize(
    ("scheme", "tolerances"),
    [
        (AVF(), (1e-3, 1e-5, 1e-7)),
        (Furihata(order=4), (1e-3, 1e-6, 1e-9)),
        (AVF(order=6), (1e-3, 1e-6, 1e-9)),
        (AVF(order=8), (1e-3, 1e-6, 1e-9)),
    ],
)
@pytest.mark.parametrize("options", [{}, {"restore_invariant": True}], ids=str)
@pytest.mark.grid(most=2)
@pytest.mark.sweep(only=["{}-scheme0"])
def test_the_error_follows_the_tolerance(scheme, tolerances, options):
    def rate(_, z):
        return [z[2], z[3], -z[0] - 2 * z[0] * z[1], -z[1] - z[0] ** 2 + z[1] ** 2]

    exact = solve_ivp(rate, (0, 5), [0.1, 0, 0, 0.5], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    for tolerance in tolerances:
        case = henon_heiles()
        history = case.stepper(scheme, 0.5, **options).run(5, tolerance=tolerance)
        assert history.drift().max() < 1e-12
        assert history.time[-1] == 5
        assert (
            0.02 < np.linalg.norm(values(case.u) - exact) / np.linalg.norm(exact) / tolerance < 10
        )


@pytest.mark.parametrize("scheme", [AVF(order=4), Furihata(order=6)], ids=scheme_name)
@pytest.mark.grid(most=1)
def test_steps_follow_an_orbit_and_each_meets_the_tolerance(scheme):
    case = comet()
    start, stepper = values(case.u), case.stepper(scheme, 10.0)
    errors = []
    history = stepper.run(2 * pi, 1e-6, callback=lambda s: errors.append(s.error_estimate()))
    assert values(case.u) == pytest.approx(start, abs=2e-5)
    assert history.drift().max() < 1e-12
    assert max(errors) < 1e-6
    assert history["dt"][1:] == pytest.approx(np.diff(history.time))
    assert history["dt"].max() > 15 * history["dt"][1:].min()
    assert history.time[history["dt"][1:].argmin()] == pytest.approx(pi, abs=0.2)
    assert stepper.solver_stats().steps == len(history) - 1
    assert "dt" in [text.get_text() for text in history.plot().get_legend().get_texts()]
    plt.close("all")


def test_a_load_that_sets_in_from_rest():
    t = Constant(0)
    force = conditional(t > 1, (t - 1) ** 2, 0)
    case = particle(lambda q: inner(q, q) / 2, [0, 0], [0, 0], t, force)
    history = case.stepper(AVF(order=4), 0.3).run(5, tolerance=1e-6)
    assert values(case.u)[0] == pytest.approx(14 + 2 * np.cos(4), rel=1e-5)
    assert history.drift().max() < 1e-12
    assert len(history) < 300


def test_a_blow_up_raises_with_its_time():
    case = particle(lambda q: -(q[0] ** 4) / 2, [1, 0], [1, 0])  # q = 1/(1 − t)
    stepper = case.stepper(AVF(order=4), 0.1)
    with pytest.raises(ConvergenceError, match=r"nothing at t = (1\.000|0\.999).*may blow up"):
        stepper.run(2, tolerance=1e-5)
    assert float(stepper.t) == stepper.history.time[-1] == pytest.approx(1, abs=1e-4)
    assert 1e4 < values(case.u)[0] < np.inf


@pytest.mark.sweep
def test_the_spinning_bar_turns():
    case, reference = spinning_bar(), spinning_bar()
    case.stepper(AVF(), 0.1).run(0.2, tolerance=1e-2)
    reference.stepper(Furihata(), 0.01).run(0.2)
    assert distance(case.u.sub(0), reference.u.sub(0)) < 2e-2


@pytest.mark.parametrize(
    ("make_case", "scheme", "options"),
    [
        (gkdv, AVF(order=4), {}),
        (gkdv, AVF(), {"restore_invariant": True}),
        (gross_pitaevskii, AVF(), {"fast_path": False}),
        (gross_pitaevskii, Furihata(order=4), {"solver_parameters": presets.ITERATIVE}),
        (gross_pitaevskii, AVF(), {"solver_parameters": presets.FRESH_LU}),
        (lambda: oscillating_string(0.3, 1, 1, unit=1e-30), AVF(order=4), {}),
        (schroedinger_poisson, AVF(order=4), {}),
        (cahn_hilliard, AVF(order=4), {}),
    ],
)
@pytest.mark.sweep(but=["scheme0", "scheme3", "scheme5", "scheme6", "scheme7"])
@pytest.mark.grid(most=3)
def test_partial_differential_equations(make_case, scheme, options):
    case, reference = make_case(), make_case()
    history = case.stepper(scheme, 1.0, **options).run(1, tolerance=1e-3)
    reference.stepper(AVF(order=4), 0.01).run(1)
    assert history.drift().max() < 1e-12
    assert len(history) < 200
    for found, expected in zip(case.u.subfunctions, reference.u.subfunctions, strict=True):
        assert np.linalg.norm(values(found) - values(expected)) < 1e-2 * np.linalg.norm(
            values(expected)
        )


def test_units_do_not_change_the_steps():
    times = [
        oscillating_string(0.3, 1, 1, unit=unit).stepper(AVF(order=4), 1.0).run(5, 1e-5).time
        for unit in (1, 1e-30, 1e20)
    ]
    assert times[1] == pytest.approx(times[0])
    assert times[2] == pytest.approx(times[0])


def test_backwards():
    case = henon_heiles()
    start, stepper = values(case.u), case.stepper(AVF(order=4), 0.1)
    stepper.run(3, tolerance=1e-7)
    stepper.dt.assign(-float(stepper.dt))
    stepper.run(0, tolerance=1e-7)
    assert values(case.u) == pytest.approx(start, abs=1e-6)


def test_further_calls_and_checkpoints_go_on_from_dt(tmp_path):
    case = gross_pitaevskii()
    stepper = case.stepper(AVF(order=4), 1e-3)
    stepper.run(0.5, tolerance=1e-3, checkpoint=tmp_path / "state.h5")
    proposed = float(stepper.dt)
    resumed = gross_pitaevskii(mesh=load_mesh(tmp_path / "state.h5")).stepper(AVF(order=4), 1.0)
    resumed.load(tmp_path / "state.h5")
    assert float(resumed.dt) == proposed > 0.01
    first, second = (each.run(2, tolerance=1e-3) for each in (stepper, resumed))
    assert second.time == pytest.approx(first.time, rel=1e-12)
    assert first["dt"][1] == proposed
    expected = gross_pitaevskii()
    expected.u.dat.data[:] = case.u.dat.data_ro
    expected.stepper(AVF(order=4), float(stepper.dt)).advance()
    stepper.advance()
    assert distance(case.u, expected.u) < 1e-12


@pytest.mark.parametrize("scheme", [AVF(), AVF(order=4)], ids=scheme_name)
def test_small_changes_of_dt_cost_no_factorisation(scheme):
    PETSc.Log.begin()
    stepper, event = gross_pitaevskii().stepper(scheme, 0.02), PETSc.Log.Event("MatLUFactorNum")
    take_steps(stepper, 1)
    counts = [event.getPerfInfo()["count"]]
    for dt in (0.021, 0.0195, 0.022, 0.02, 0.06):
        stepper.dt.assign(dt)
        take_steps(stepper, 1)
        counts.append(event.getPerfInfo()["count"])
    assert np.diff(counts).tolist() == [0, 0, 0, 0, 1]


def test_matched_solves_take_fewer_iterations():
    counts = []
    for restore in (False, True):
        stepper = nls_soliton().stepper(AVF(order=4), 0.1, restore_invariant=restore)
        stepper.run(5, tolerance=1e-4)
        counts.append(stepper.solver_stats().linear_iterations)
    assert counts[1] < counts[0] / 2


def test_progress_follows_time(capsys):
    comet().stepper(AVF(order=4), 0.1).run(2 * pi, tolerance=1e-6)  # This compiles the kernels.
    comet().stepper(AVF(order=4), 0.1).run(2 * pi, tolerance=1e-6, progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 10
    assert "t = 6.28319 (100%)" in lines[-1]


@pytest.mark.parallel(2)
@pytest.mark.parametrize("make_case", [cahn_hilliard, gross_pitaevskii])
@pytest.mark.sweep(but=["cahn"])
def test_two_ranks_take_the_same_steps(make_case):
    # Error estimates differ by some percent between solvers, so no decision here may be that close.
    path = str(ROOT / "tests" / "data" / "square.msh")
    one, two = (
        make_case(mesh=Mesh(path, comm=comm)).stepper(AVF(order=4), 0.7).run(2, tolerance=1e-3)
        for comm in (COMM_SELF, COMM_WORLD)
    )
    assert two.time == pytest.approx(one.time, rel=1e-12)


def test_refusals():
    with pytest.raises(ValueError, match=r"multistep.*AVF\(\) or Furihata\(\)"):
        henon_heiles().stepper(PAVF(), 0.1).run(1, tolerance=1e-6)
    stepper = henon_heiles().stepper(AVF(), 0.1)
    for tolerance in (0, -1e-3, 1, 1e-16, np.nan):
        with pytest.raises(ValueError, match="tolerance is a relative error"):
            stepper.run(1, tolerance=tolerance)
    with pytest.raises(TypeError, match="must be a number"):
        stepper.run(1, tolerance="tight")
    with pytest.raises(ValueError, match="cannot be reached"):
        stepper.run(-1, tolerance=1e-3)
