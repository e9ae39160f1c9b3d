import warnings
from functools import cache

import numpy as np
import pytest
from equations import *
from firedrake import *
from hard_problems import spinning_bar

from firedrake_pavf import *


def solution(make_case, scheme=None, steps=12, **options):
    case = make_case()
    stepper = case.stepper(scheme or PAVF(), 0.02, **options)
    assert stepper.run(0.02 * steps).drift().max() < 1e-12
    return case.u, stepper


@cache
def default_solution(make_case):
    return solution(make_case)[0]


def count(event, action):
    PETSc.Log.begin()
    before = PETSc.Log.Event(event).getPerfInfo()["count"]
    action()
    return PETSc.Log.Event(event).getPerfInfo()["count"] - before


LU = {"ksp_type": "preonly", "pc_type": "lu"}
OPTIONS = {
    "fresh LU": presets.FRESH_LU,
    "kept LU": presets.KEPT_LU,
    "iterative": presets.ITERATIVE,
    "two levels": presets.TWO_LEVEL,
    "kept MUMPS": {"pc_factor_mat_solver_type": "mumps"},
    "kept UMFPACK": {"pc_factor_mat_solver_type": "umfpack"},
    "ILU each step": {"ksp_type": "gmres", "pc_type": "ilu", "mat_type": "aij"},
    "ksponly": {"snes_type": "ksponly"},
    "line search": {"snes_type": "newtonls", "snes_linesearch_type": "bt"},
    "Irksome's lagged Jacobian": LU | {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True},
    "fieldsplit": {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_0": LU,
        "fieldsplit_1": {"ksp_type": "gmres", "pc_type": "lu", "ksp_rtol": 1e-10},
    },
    "matrix-free": {
        "mat_type": "matfree",
        "pc_type": "python",
        "pc_python_type": "firedrake.AssembledPC",
        "assembled_pc_type": "lu",
    },
}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("make_case", [gross_pitaevskii, lambda: gkdv(cells=40, degree=2)])
@pytest.mark.grid(most=3)
def test_options_give_the_same_solution(make_case, name):
    found, _ = solution(make_case, solver_parameters=OPTIONS[name])
    assert distance(found, default_solution(make_case)) < 1e-11


def test_fieldsplit_numbers_increments_before_mu():
    parameters = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_0_fields": "0,2",
        "pc_fieldsplit_1_fields": "1,3",
        "fieldsplit_0": LU,
        "fieldsplit_1": LU,
    }
    _, stepper = solution(lambda: acoustics(unstructured_square()), solver_parameters=parameters)
    sizes = [ksp.getOperators()[0].size[0] for ksp in stepper.snes.ksp.pc.getFieldSplitSubKSP()]
    assert sizes == [2 * V.dim() for V in stepper.levels()[0].function_space()]


def test_geometric_multigrid():
    def make_case():
        return gross_pitaevskii(1, MeshHierarchy(SquareMesh(4, 4, 2 * pi), 1)[-1])

    found, _ = solution(make_case, solver_parameters={"pc_type": "mg"})
    assert distance(found, solution(make_case)[0]) < 1e-11


class RecordingPC(PCBase):
    def initialize(self, pc):
        self.get_appctx(pc)["seen"].append(pc.getOptionsPrefix())

    def update(self, pc):
        pass

    def apply(self, pc, x, y):
        x.copy(y)

    applyTranspose = apply


def test_appctx_preconditioning_form_and_near_nullspace():
    def mass_only(J):
        return inner(*J.arguments()[::-1]) * dx

    def constants(W):
        basis = VectorSpaceBasis([Function(W).interpolate(Constant(e)) for e in np.eye(2)])
        basis.orthonormalize()
        return basis

    found, stepper = solution(gross_pitaevskii, Jp=mass_only, near_nullspace=constants)
    assert distance(found, solution(gross_pitaevskii)[0]) < 1e-11
    A, P, _ = stepper.snes.getJacobian()
    assert P.isSymmetric(1e-14)
    assert not A.isSymmetric(1e-14)
    assert len(A.getNearNullSpace().getVecs()) == 2
    seen, parameters = [], {"pc_type": "python", "pc_python_type": f"{__name__}.RecordingPC"}
    solution(
        gross_pitaevskii, solver_parameters=parameters, appctx={"seen": seen}, options_prefix="a"
    )
    assert seen == ["a_startup_", "a_"]


@pytest.mark.parametrize("scheme", [PAVF(), AVF()], ids=["PAVF", "AVF"])
def test_the_factorisation_is_kept_unless_a_fresh_one_is_asked_for(scheme):
    _, kept = solution(gross_pitaevskii, scheme)
    _, fresh = solution(gross_pitaevskii, scheme, solver_parameters=LU)
    assert count("MatLUFactorNum", lambda: take_steps(kept, 20)) <= 2
    assert count("MatLUFactorNum", lambda: take_steps(fresh, 20)) >= 20


def test_the_guard_needs_no_factorisation_of_its_own():
    stepper = gross_pitaevskii().stepper(PAVF(), 0.02)
    assert count("MatLUFactorSym", lambda: stepper.run(1.01)) == 1


@pytest.mark.parametrize("name", ["fieldsplit", "two levels"])
@pytest.mark.sweep(only=["fieldsplit"])
def test_preconditioners_that_firedrake_sets_up_are_kept_too(name):
    _, stepper = solution(gross_pitaevskii, solver_parameters=OPTIONS[name])
    assert count("MatLUFactorNum", lambda: take_steps(stepper, 20)) <= 4


@pytest.mark.parallel([1, 2])
@pytest.mark.grid(most=1)
@pytest.mark.sweep
def test_the_coarse_level_keeps_the_iterations_flat():
    def iterations(cells, preset):
        case = gross_pitaevskii(mesh=SquareMesh(cells, cells, 2 * pi))
        stepper = case.stepper(Kahan(), 0.2, solver_parameters=preset | {"ksp_rtol": 1e-10})
        stepper.advance()
        return stepper.solver_stats().linear_iterations

    # On two ranks the counts vary by one or two with the partition, which differs from run to run.
    assert max(iterations(cells, presets.TWO_LEVEL) for cells in (24, 96)) <= 8
    assert iterations(96, presets.ITERATIVE) > 2 * iterations(24, presets.ITERATIVE) > 8


def test_a_stale_factorisation_is_replaced():
    stepper = gkdv().stepper(PAVF(), 0.1, solver_parameters={"ksp_type": "gmres"})
    take_steps(stepper, 2)
    assert 1 < count("MatLUFactorNum", lambda: take_steps(stepper, 100)) < 50


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore::firedrake_pavf.PAVFWarning")
@pytest.mark.parametrize("dt", [0.05, 0.1])
def test_stale_factors_leave_no_error_in_the_soft_modes_of_a_stiff_body(dt):
    stepper = spinning_bar().stepper(Furihata(), dt)
    assert stepper.run(80 * dt).drift().max() < 1e-13


def test_lu_without_pivoting_falls_back_to_mumps():
    """Calling every pivot zero makes PETSc's own LU fail, as a matrix that needs pivoting does."""
    found, stepper = solution(
        gkdv, solver_parameters={"mat_type": "aij", "pc_factor_zeropivot": 1e3}
    )
    assert stepper.snes.ksp.pc.getFactorSolverType() == "mumps"
    assert distance(found, solution(gkdv)[0]) < 1e-11


def test_start_up_options(capfd):
    parameters = {"snes_converged_reason": None, "startup": {"snes_monitor": None}}
    solution(gkdv, steps=3, solver_parameters=parameters, options_prefix="kdv")
    output = capfd.readouterr().out
    assert output.count("Nonlinear kdv_ solve converged") == 2
    assert "Nonlinear kdv_startup_ solve converged" in output
    assert "SNES Function norm" in output


COMMAND_LINE = """
from equations import *
from firedrake_pavf import PAVF

gkdv().stepper(PAVF(), 0.02, options_prefix="kdv", solver_parameters={"ksp_type": "gmres"}).run(0.1)
"""


def test_command_line_log_and_citations(tmp_path):
    (tmp_path / "run.py").write_text(COMMAND_LINE)
    options = "-kdv_ksp_type bcgs -kdv_startup_ksp_type cgs -kdv_ksp_view -log_view -citations"
    output = run_python(tmp_path / "run.py", *options.split()).stdout
    assert "(kdv_) 1 MPI process\n  type: bcgs" in output
    assert "(kdv_startup_) 1 MPI process\n  type: cgs" in output
    for name in ("PAVFStartUp", "PAVFAssembly", "PAVFSolve", "PAVFGuard", "Dahlby"):
        assert name in output


def canonical_variants(V):
    mu, v = TrialFunction(V), TestFunction(V)
    x, _ = SpatialCoordinate(V.mesh())
    return [
        (inner(perp(mu), v) * dx, True),
        (inner(dot(Constant([[0, 0.3], [-0.3, 0]]), mu), v) / 7 * dx, True),
        (mu[1] * v[0] * dx(1) + mu[1] * v[0] * dx(2) - mu[0] * v[1] * dx, True),
        ((1 + 1e-9 * x) * inner(perp(mu), v) * dx, False),
        (inner(perp(mu), v) * dx(1), False),
        (inner(perp(mu), v) * dx(degree=2), False),
    ]


@pytest.mark.parametrize("index", range(6))
@pytest.mark.grid(most=3)
def test_canonical_operators_are_recognised(index):
    def make_case():
        old = gross_pitaevskii().system
        operator, _ = canonical_variants(old.u.function_space())[index]
        return Case(HamiltonianSystem(old.H, old.u, operator, bcs=old.bcs))

    found, stepper = solution(make_case)
    assert stepper.auxiliary != canonical_variants(found.function_space())[index][1]
    assert distance(found, solution(make_case, auxiliary=True)[0]) < 1e-12


@pytest.mark.parametrize("preset", [presets.KEPT_LU, presets.ITERATIVE], ids=["LU", "iterative"])
@pytest.mark.parametrize("make_case", [gkdv, lambda: gross_pitaevskii(degree=5)], ids=["KdV", "GP"])
@pytest.mark.grid(most=1)
def test_loose_solves_with_the_correction(make_case, preset):
    errors, parameters = [], preset | {"ksp_rtol": 1e-6}
    for steps in (10, 20, 40):
        case = make_case()
        stepper = case.stepper(
            PAVF(), 1 / steps, solver_parameters=parameters, restore_invariant=True
        )
        history = stepper.run(1, functionals={} if case.system.bcs else {"integral": case.u * dx})
        assert history.drift().max() < 1e-12
        for bc in case.system.bcs:
            assert not case.u.dat.data_ro[bc.nodes].any()
        assert case.system.bcs or history.drift("integral").max() < 1e-13
        errors.append(case.error(1))
    assert orders(errors) == pytest.approx(2, abs=0.2)


def test_the_correction_is_what_conserves():
    parameters = {"pc_type": "sor", "ksp_rtol": 1e-6}
    for restore in True, False:
        case = gkdv(cells=60, degree=1)
        stepper = case.stepper(
            PAVF(), 0.05, solver_parameters=parameters, restore_invariant=restore
        )
        with warnings.catch_warnings(action="ignore"):
            history = stepper.run(10, functionals={"integral": case.u * dx})
        assert (history.drift().max() < 1e-12) == restore
        assert (history.drift("integral").max() < 1e-12) == restore


def test_compare_solvers():
    case, t = gross_pitaevskii(), Constant(0.5)
    before = values(case.u)
    candidates = {
        "kept": presets.KEPT_LU,
        "misspelt": {"pc_type": "ilu0"},
        "fresh": presets.FRESH_LU,
        "short": {"pc_type": "none", "ksp_max_it": 1},
        "loose": {"pc_type": "jacobi", "ksp_rtol": 1e-3},
    }
    trials = compare_solvers(case.system, PAVF(), t, 0.02, candidates, steps=5)
    kept, misspelt, fresh, short, loose = trials
    assert np.array_equal(values(case.u), before)
    assert float(t) == 0.5
    assert max(kept.drift, fresh.drift) < 1e-13 < loose.drift
    assert fresh.linear_iterations_per_step == 1
    assert kept.seconds_per_step > 0
    assert "ilu0" in misspelt.failure
    assert "DIVERGED_MAX_IT" in short.failure
    assert [line.split()[0] for line in str(trials).splitlines()] == ["options", *candidates]
