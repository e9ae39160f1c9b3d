"""An option changes only what it names, and the stepper says what it has come to."""

import logging
import re
from functools import cache

import numpy as np
import pytest
from equations import *
from firedrake import *
from hard_problems import cantilever
from open_equations import schroedinger_poisson

from firedrake_pavf import *
from firedrake_pavf.solvers.factors import choices

SCHEMES = {"PAVF": PAVF(), "AVF": AVF(), "order 4": AVF(order=4)}
RESTATED = {
    **presets.KEPT_LU,
    **{"mat_type": "baij", "pc_factor_mat_ordering_type": "metisnd", "mat_mumps_icntl_14": 200},
    **{"ksp_max_it": "60", "ksp_atol": 1e-50, "ksp_divtol": 1e4, "ksp_gmres_restart": 30},
    **{"ksp_pc_side": "right", "ksp_norm_type": "unpreconditioned"},
    **{"snes_max_it": 50, "snes_lag_jacobian": 1, "snes_lag_preconditioner": 1},
    **{"snes_linesearch_type": "basic", "snes_max_funcs": 10000},
}
LINEAR = {"snes_type": "ksponly", "ksp_initial_guess_nonzero": None}
NONLINEAR = {"snes_type": "newtonls"}
REPORTS = [
    *("ksp_monitor", "ksp_monitor_true_residual", "ksp_converged_reason", "ksp_view"),
    *("snes_monitor", "snes_converged_reason", "snes_view"),
]
NEVER_REACHED = {"ksp_max_it": 500, "snes_max_it": 200, "ksp_divtol": 1e8, "ksp_gmres_restart": 50}


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(choices, "FEW_UNKNOWNS", 1)
    return request.param


@cache
def interval():
    return IntervalMesh(40, -15, 15)


def stepped(scheme, options=None, steps=10, **arguments):
    case = nls_soliton(mesh=interval())
    stepper = case.stepper(scheme, 0.02, solver_parameters=options, **arguments)
    take_steps(stepper, steps)
    return stepper, (values(case.u).tobytes(), stepper.solver_stats())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.grid
@pytest.mark.sweep(but=["nprocs=1-AVF-True", "small-nprocs=2-PAVF-False"])
def test_restated_defaults_change_nothing(name, matched, size):
    restated = RESTATED | (LINEAR if name == "PAVF" else NONLINEAR)
    if not matched:
        rtol = 1e-4 if name != "PAVF" else {"small": 1e-14, "large": 1e-13}[size]
        restated |= {"ksp_rtol": rtol, "snes_rtol": 0, "snes_atol": 0, "snes_stol": 0}
    default, expected = stepped(SCHEMES[name], restore_invariant=matched)
    singly = [{key: value} for key, value in restated.items()] if COMM_WORLD.size == 1 else []
    for options in [restated, *singly]:
        stepper, found = stepped(SCHEMES[name], options, restore_invariant=matched)
        assert found == expected, options
        assert stepper.explain() == default.explain(), options


@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.sweep(only=["small-AVF", "large-PAVF-False", "small-order 4"])
@pytest.mark.grid(most=2)
def test_monitors_and_limits_that_are_not_reached_change_nothing(name, matched, size, capfd):
    expected = stepped(SCHEMES[name], restore_invariant=matched)[1]
    for key in REPORTS:
        assert stepped(SCHEMES[name], {key: None}, restore_invariant=matched)[1] == expected, key
        assert capfd.readouterr().out, key
    assert stepped(SCHEMES[name], NEVER_REACHED, restore_invariant=matched)[1] == expected


@pytest.mark.parametrize("preset", ["FRESH_LU", "ITERATIVE"])
@pytest.mark.parametrize("fast_path", [True, False])
@pytest.mark.grid
@pytest.mark.sweep(only=["False"])
def test_monitors_leave_other_solvers_alone_too(preset, fast_path):
    options = getattr(presets, preset)
    watched = options | dict.fromkeys(REPORTS)
    assert (
        stepped(AVF(), watched, 3, fast_path=fast_path)[1]
        == (stepped(AVF(), options, 3, fast_path=fast_path)[1])
    )


@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("scheme", [Kahan(), AVF(), AVF(order=4)], ids=repr)
def test_monitors_show_every_iteration(scheme, matched, capfd):
    options = {"ksp_monitor": None, "snes_monitor": None}
    matched &= scheme != Kahan()
    stats = stepped(scheme, options, 3, restore_invariant=matched)[0].solver_stats()
    output = capfd.readouterr().out
    for kind, count in (("SNES", stats.nonlinear_iterations), ("KSP", stats.linear_iterations)):
        assert len(re.findall(rf"^ *[1-9]\d* {kind} ", output, re.MULTILINE)) == count


def test_another_krylov_method_keeps_our_factorisation_unless_it_needs_the_transpose(monkeypatch):
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", 1)
    assert "multifrontal" in stepped(PAVF(), {"ksp_type": "gmres", "mat_type": "aij"})[0].explain()
    assert "bicg needs its transpose" in stepped(PAVF(), {"ksp_type": "bicg"}, 0)[0].explain()


@pytest.mark.parametrize("limit", [{"snes_max_it": 40}, {"ksp_max_it": 50}], ids=str)
def test_a_limit_leaves_pavf_its_fallback(limit, monkeypatch):
    case = gkdv()
    stepper = case.stepper(PAVF(), 0.02, solver_parameters=limit)
    take_steps(stepper, 3)
    stepper.snes.setConvergenceTest(lambda *_: PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT)
    stepper.snes.ksp.setConvergenceTest(lambda *_: PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT)
    with pytest.warns(PAVFWarning, match="goes on with Furihata"):
        take_steps(stepper, 2)
    assert case.error(0.1) < 1e-3
    assert "PAVF has given up" in stepper.explain()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "arguments", [{}, {"fast_path": False}, {"restore_invariant": True}], ids=str
)
@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=["PAVF", "AVF"])
@pytest.mark.grid
def test_unused_options_warn_once(scheme, arguments):
    unused = {"algebraic_ksp_type": "cg", "kps_rtol": 1e-3, "ksp_monitr": None, "pc_mg_levels": 2}
    with pytest.warns(PAVFWarning) as caught:
        stepper, _ = stepped(scheme, presets.ITERATIVE | unused, **arguments)
    (warning,) = caught
    assert f"options: {', '.join(unused)}. Check" in str(warning.message)
    assert "kps_rtol" in stepper.explain()


def test_options_that_only_some_solver_reads_are_used():
    options = {"snes_linesearch_type": "bt", "startup": {"snes_max_it": 30}}
    options["algebraic"] = {"pc_factor_mat_ordering_type": "rcm"}
    stepper = schroedinger_poisson().stepper(PAVF(), 0.01, solver_parameters=options)
    take_steps(stepper, 4)
    assert "Unused" not in stepper.explain()


@pytest.mark.parametrize(
    ("scheme", "arguments", "phrases"),
    [
        (PAVF(), {}, ["322: the increment δ alone", "PETSc's LU"]),
        (PAVF(), {"solver_parameters": {"ksp_type": "gmres"}}, ["ksponly", "ksp_rtol 1e-14"]),
        (AVF(), {"auxiliary": True}, ["644: δ and μ", "(auxiliary=True)", "newtonls"]),
        (AVF(), {"fast_path": False}, ["Firedrake's own solver", "(fast_path=False)", "MUMPS"]),
        (
            AVF(order=4),
            {"restore_invariant": True},
            ["2 stages", "simplified Newton", "each eigenvalue"],
        ),
        (PAVF(), {"solver_parameters": presets.FRESH_LU}, ["each solve", "(ksp_type preonly)"]),
        (PAVF(), {"solver_parameters": {"pc_type": "ilu"}}, ["pc_type ilu", "(pc_type)"]),
        (AVF(), {"solver_parameters": {"snes_stol": 1e-14}}, ["snes_stol 1e-14", "(snes_stol)"]),
    ],
)
def test_explanations_before_and_after_steps(scheme, arguments, phrases):
    stepper = nls_soliton(mesh=interval()).stepper(scheme, 0.02, **arguments)
    before = stepper.explain()
    take_steps(stepper, 3)
    after = stepper.explain()
    for text in before, after:
        assert all(phrase in text for phrase in phrases), text
        assert 10 <= len(text.splitlines()) <= 18
    assert "no memory yet" in before and re.search(r"in [\d.]+ MB", after)


def test_the_memory_is_that_of_the_factors(monkeypatch):
    monkeypatch.setattr(choices, "FEW_UNKNOWNS", 1)
    stepper = stepped(PAVF())[0]
    held = stepper.snes.ksp.pc.getPythonContext().factors.panels.nbytes
    assert f"our multifrontal LU, in {held / 1e6:.3g} MB" in stepper.explain()


def test_what_is_given_up_is_logged_and_explained(caplog):
    options = {"mat_type": "aij", "pc_factor_zeropivot": 1e3}
    with caplog.at_level(logging.INFO, "firedrake_pavf"):
        stepper, _ = stepped(AVF(), options, 2)
    assert "MUMPS' LU takes over from PETSc's LU" in caplog.text
    assert re.search(r"Given up +PETSc's LU\n.*ZEROPIVOT", stepper.explain(), re.DOTALL)


@coarse_steps
def test_the_ladder_of_several_stages_is_climbed_and_comes_down_again(caplog):
    stepper = cantilever().stepper(AVF(order=4), 0.1)
    with caplog.at_level(logging.INFO, "firedrake_pavf"):
        take_steps(stepper, 3)
        assert "under a Krylov method takes over" in caplog.text
        stepper.dt.assign(1e-4)
        take_steps(stepper, 20)
    assert "Krylov" not in stepper.explain().split("Preconditioner")[1].split("Rebuilt")[0]


def test_a_comparison_says_what_each_candidate_came_to():
    candidates = {"kept": {}, "fresh": presets.FRESH_LU, "slip": {"pc_tpye": "ilu"}}
    system = nls_soliton(mesh=interval()).system
    trials = compare_solvers(system, PAVF(), Constant(0), 0.02, candidates, steps=2)
    _, kept, fresh, slip = str(trials).splitlines()
    assert "PETSc's LU" in kept and "MUMPS" in fresh and "unused: pc_tpye" in slip
    assert len(trials[0]) == 5 and "Tolerance" in trials[0].explanation
    assert np.isfinite([trial.drift for trial in trials]).all()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["AVF", "order 4"])
@pytest.mark.sweep(but=["large-nprocs=1", "small-nprocs=2-order 4"])
def test_to_take_the_snes_changes_nothing(name, size):
    """Until it is taken, an iteration with no Krylov method goes round it."""
    untouched, expected = stepped(SCHEMES[name])
    case, shown = nls_soliton(mesh=interval()), []
    stepper = case.stepper(SCHEMES[name], 0.02)
    take_steps(stepper, 5)
    if COMM_WORLD.rank == 0:
        assert stepper.snes.its > 0
    take_steps(stepper, 2)
    stepper.snes.setMonitor(lambda snes, number, norm: shown.append(number))
    take_steps(stepper, 3)
    assert (values(case.u).tobytes(), stepper.solver_stats()) == expected
    assert shown.count(0) == 3
    ours, theirs = untouched.snes, stepper.snes
    assert (ours.its, ours.reason) == (theirs.its, theirs.reason) and ours.its == shown[-1]
    assert ours.getLinearSolveIterations() == theirs.getLinearSolveIterations() > 0
    assert ours.getSolution().equal(theirs.getSolution())
    assert ours.norm == pytest.approx(theirs.norm, rel=1e-12, abs=0)
